"""A titled table with facts beneath it, as text, HTML or LaTeX. A user's text stays text."""

import html
import math
import re
import textwrap

import attrs

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX reads these two as options
    "*": "{*}",
    "±": r"$\pm$",
}


def number(value: float, decimals: int = 0) -> str:
    """Grouped in thousands, with more decimals where a small value needs them."""
    if value and abs(value) < 1 + 99 * (decimals == 0) and value != round(value):
        return f"{value:.4g}"
    return f"{value:,.{decimals}f}" if abs(value) < 1e15 else f"{value:.6g}"


def percent_at_least(share: float) -> str:
    """Rounded down, as it is a guarantee; but not for rounding error alone."""
    return f"{min(math.floor(share * 1e6 + 1e-5), 999_999) / 1e4:.4f}%"


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


@attrs.frozen
class Sheet:
    title: str
    header: list[str]
    rows: list[list[str]]
    facts: list[tuple[str, str]]
    labels: int = 1
    """How many columns hold text, and are aligned left."""
    total: list[str] | None = None

    def text(self) -> str:
        table = [[_plain(c) for c in row] for row in (self.header, *self.rows, self.total) if row]
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = [
            "  ".join(
                c.ljust(w) if i < self.labels else c.rjust(w)
                for i, (c, w) in enumerate(zip(row, widths))
            ).rstrip()
            for row in table
        ]
        width = max((len(name) for name, _ in self.facts), default=0) + 2
        facts = [
            textwrap.fill(
                _plain(text),
                100,
                initial_indent=name.ljust(width),
                subsequent_indent=" " * width,
                break_on_hyphens=False,
            )
            for name, text in self.facts
        ]
        return "\n\n".join(filter(None, [_plain(self.title), "\n".join(lines), "\n".join(facts)]))

    def html(self) -> str:
        def row(cells: list[str], tag: str, labels: int = self.labels) -> str:
            sides = ["left"] * labels + ["right"] * len(cells)
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>'
                    for c, s in zip(cells, sides)
                )
                + "</tr>"
            )

        body = "".join(row(cells, "td") for cells in self.rows)
        foot = f"<tfoot>{row(self.total, 'th')}</tfoot>" if self.total else ""
        facts = "".join(row(list(fact), "td", 2) for fact in self.facts)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>"
            f"<thead>{row(self.header, 'th')}</thead>"
            f"<tbody>{body}</tbody>{foot}</table><table>{facts}</table>"
        )

    def latex(self) -> str:
        def row(cells: list[str]) -> str:
            return (
                " & ".join("".join(_LATEX.get(c, c) for c in _plain(cell)) for cell in cells)
                + r" \\"
            )

        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        total = [r"\midrule", row(self.total)] if self.total else []
        head = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", row(self.header), r"\midrule"]
        return (
            "\n".join([*head, *map(row, self.rows), *total, r"\bottomrule", r"\end{tabular}"])
            + "\n"
        )
