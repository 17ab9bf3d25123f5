"""Figures for papers and reports. Each draws on an `Axes` and returns it. Needs the extra `plot`.

Colours suit colour-blind readers, and hatching or markers repeat them for print in grey.
"""

import io
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optdesign import validate
from optdesign.criteria.curves import margins, surface
from optdesign.design.result import Design
from optdesign.errors import InputError, optional
from optdesign.models.domain import Point
from optdesign.validate import Array

optional("matplotlib", "plot", "optdesign.plots")

from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import FuncFormatter, PercentFormatter  # noqa: E402

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["allocation", "certificate", "margin", "mix", "region"]

# The palette of Okabe and Ito.
_COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999"]
_HATCHES = ["", "////", "....", "\\\\\\\\", "xxxx", "||||", "----", "++"]
_ROWS = 60  # labelled rows that still fit a page
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def _axes(ax: "Axes | None", rows: int = 0) -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, _height(rows) if rows else 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _height(rows: int) -> float:
    return max(3, 1.3 + 0.2 * min(rows, _ROWS))


def _text(name: object) -> str:
    """Short enough for a label, and never read as a formula."""
    text = str(name)
    return (text if len(text) <= 32 else text[:31] + "…").replace("$", r"\$")


def _label_rows(ax: "Axes", names: Sequence[object]) -> None:
    step = -(-len(names) // _ROWS)
    ax.set_yticks(
        range(0, len(names), step),
        [_text(name) for name in names[::step]],
        fontsize=8 if len(names) > 15 else None,
    )
    ax.set_ylim(len(names) - 0.4, -0.6)


def _legend(ax: "Axes", handles: list[Any], names: Iterable[object]) -> None:
    ax.legend(
        handles,
        [_text(name) for name in names],
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
    )


def _series(rows: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    """A series for each pattern; past the palette, the smallest are pooled."""
    totals: Counter[str] = Counter()
    for row in rows:
        totals.update(row)
    top = [name for name, _ in totals.most_common(len(_COLOURS) - (len(totals) > len(_COLOURS)))]
    series = {name: np.array([row.get(name, 0) for row in rows]) for name in top}
    if len(top) < len(totals):
        series["other patterns"] = np.array([sum(row.values()) for row in rows]) - sum(
            series.values()
        )
    return series


def _fill(i: int) -> dict[str, Any]:
    return {"facecolor": _COLOURS[i], "hatch": _HATCHES[i], "edgecolor": "white", "linewidth": 0.3}


def allocation(design: Design, ax: "Axes | None" = None) -> "Axes":
    """The counts by pattern; with strata, a stacked bar for each."""
    parts = validate.instance("design", design, Design)._parts()
    names = list(design.counts if None in parts else parts)
    ax = _axes(ax, len(names))
    if None in parts:
        bars = ax.barh(
            range(len(names)), list(design.counts.values()), color=_COLOURS[0], height=0.6
        )
        ax.bar_label(
            bars,
            [f"{n:,.0f}" if n >= 100 else f"{n:.3g}" for n in design.counts.values()],
            padding=3,
        )
        ax.margins(x=0.18)
    else:
        series, left, handles = (
            _series([part.counts for part in parts.values()]),
            np.zeros(len(names)),
            [],
        )
        for i, counts in enumerate(series.values()):
            handles.append(ax.barh(range(len(names)), counts, left=left, **_fill(i)))
            left = left + counts
        ax.set_xlim(0, 1.04 * left.max())
        _legend(ax, handles, series)
    _label_rows(ax, names)
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=5)
    ax.set_xlabel(_text(design._outcome.unit))
    ax.set_title("Allocation", loc="left")
    return ax


def certificate(design: Design, ax: "Axes | None" = None) -> "Axes":
    """Each pattern's value for money against the optimum's line: those below it go unused.

    With strata, each stratum has a mark in every pattern's row. Limits count as extra costs.
    """
    outcome = validate.instance("design", design, Design)._outcome
    marks = [
        (name, ratio, name in part.counts)
        for ratios, part in zip(outcome.value_for_money(), design._parts().values())
        for name, ratio in ratios.items()
    ]
    rows = {name: row for row, name in enumerate(dict.fromkeys(name for name, _, _ in marks))}
    ax = _axes(ax, min(len(rows), 20))
    x, y, used = np.array([(ratio, rows[name], flag) for name, ratio, flag in marks]).T
    spare, dense = used == 0, len(marks) > 5000
    handles: list[Any] = [
        ax.scatter(x[~spare], y[~spare], 45, color=_COLOURS[0], zorder=3, rasterized=dense),
        ax.scatter(
            x[spare],
            y[spare],
            45 if len(rows) < 30 else 10,
            facecolors="none",
            edgecolors="0.35",
            rasterized=dense,
        ),
    ]
    handles.append(ax.axvline(1, color=_COLOURS[5], linestyle="--"))
    step = -(-len(rows) // 20)
    ax.set_yticks(range(0, len(rows), step), [_text(name) for name in list(rows)[::step]])
    ax.set_ylim(len(rows) - 1 + 0.6 * step, -0.6 * step)
    ax.set_xlim(-0.04, 1.08)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("value for money, against the optimum's")
    ax.set_title("Certificate" + " (searched, not proved)" * (not outcome.proved), loc="left")
    _legend(ax, handles, ["used", "unused", "optimum"])
    return ax


def margin(
    design: Design, ax: "Axes | None" = None, *, budgets: Iterable[float] | None = None
) -> "Axes":
    """The least margin of error against the budget, with the design marked.

    Args:
        design: Gives the criterion, the limits and the other settings.
        ax: Where to draw; a new figure by default.
        budgets: From a quarter to three times the design's cost by default.
    """
    own, outcome = validate.instance("design", design, Design).margin, design._outcome
    amounts = (
        design.cost * np.geomspace(0.25, 3, 25)
        if budgets is None
        else validate.several("budgets", budgets)
    )
    curve = margins(
        design, sorted(validate.positive("Each of budgets", amount) for amount in amounts)
    )
    ax = _axes(ax)
    ax.plot(list(curve), list(curve.values()), color=_COLOURS[0], label="best for the budget")
    ax.plot(design.cost, own, "o", color=_COLOURS[5], label="this design")
    ax.set(
        xlabel="budget",
        ylabel=f"absolute margin of error ({100 * outcome.request.confidence:g}% confidence)",
        ylim=(0, None),
    )
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.locator_params(axis="x", nbins=5)
    ax.legend(frameon=False)
    return ax


def mix(
    designs: Mapping[float, Design], ax: "Axes | None" = None, *, label: str = "input"
) -> "Axes":
    """Each pattern's share of the budget as one input varies.

    Args:
        designs: A design for each value, as `optdesign.sweep` gives.
        ax: Where to draw; a new figure by default.
        label: The input's name, for the horizontal axis.
    """
    given = validate.mapping("designs", designs)
    values = sorted(given, key=lambda value: validate.real("Each value in designs", value))
    if len(values) < 2:
        raise InputError("designs needs at least two values.")
    series = _series(
        [validate.instance("Each of designs", given[v], Design).fractions for v in values]
    )
    ax, below, handles = _axes(ax), np.zeros(len(values)), []
    for i, shares in enumerate(series.values()):
        handles.append(ax.fill_between(values, below, below + shares, **_fill(i)))
        below = below + shares
    ax.set(xlabel=label, ylabel="share of the budget", xlim=(values[0], values[-1]), ylim=(0, 1))
    ax.xaxis.set_major_formatter(_PLAIN)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _legend(ax, handles[::-1], list(series)[::-1])
    return ax


def region(
    design: Design,
    ranges: Mapping[str, Sequence[float]],
    ax: "Axes | None" = None,
    *,
    show: str = "efficiency",
    at: Point | None = None,
) -> "Axes":
    """The design's efficiency or variance as two parameters vary, with the worst grid point marked.

    Args:
        design: For one target in one population.
        ranges: `(low, high)` for each of two parameters, by name.
        ax: Where to draw; a new figure by default.
        show: "efficiency", against the local optimum at equal cost, or "variance".
        at: Holds the other parameters. The guess, or the mean prior or worst point, by default.
    """
    names, (x, y), values, others = surface(
        validate.instance("design", design, Design), ranges, show, at
    )
    ax, efficiency = _axes(ax), show == "efficiency"
    finite = np.ma.masked_invalid(values)
    levels = np.linspace(min(finite.min(), 0.999 * finite.max()), finite.max() * (1 + 1e-9), 11)
    filled = ax.contourf(x, y, finite, levels=levels, cmap="cividis" if efficiency else "cividis_r")
    ax.figure.colorbar(
        filled,
        ax=ax,
        label=show,
        format=FuncFormatter(lambda v, _: f"{100 * v:.4g}%" if efficiency else f"{v:.4g}"),
    )
    row, column = np.unravel_index(
        (np.nanargmin if efficiency else np.nanargmax)(values), values.shape
    )
    worst = f"{values[row, column]:.2%}" if efficiency else f"{values[row, column]:.4g}"
    ax.plot(
        x[column],
        y[row],
        "X",
        color="white",
        markeredgecolor="black",
        markersize=12,
        clip_on=False,
        zorder=5,
    )
    ax.set_title(f"cross: worst on the grid, {worst}", loc="right", fontsize="medium", pad=10)
    ax.set(xlabel=_text(names[0]), ylabel=_text(names[1]))
    ax.set_title(_text(others), loc="left", fontsize="medium", pad=10)
    return ax


def _overview(design: Design, suffix: str) -> bytes:
    """The allocation above the certificate, as the content of a file."""
    parts = design._parts()
    heights = [
        _height(len(design.counts if None in parts else parts)),
        _height(min(max(np.diff(design._outcome.layout.offsets)), 20)),
    ]
    figure = Figure(figsize=(8, sum(heights)), layout="constrained")
    kinds = figure.canvas.get_supported_filetypes()
    if suffix[1:].lower() not in kinds or suffix.lower() == ".pgf":
        raise InputError(f"A plot's file must end in .png, .pdf or .svg, not {suffix!r}.")
    top, bottom = figure.subplots(2, height_ratios=heights)
    allocation(design, top)
    certificate(design, bottom)
    content = io.BytesIO()
    figure.savefig(content, format=suffix[1:].lower(), dpi=150)
    return content.getvalue()
