"""What the figures share: axes, labels, and each pattern's colour."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from optdesign.display import printable
from optdesign.results.design import Design, outcome_of
from optdesign.validate import Array

# The palette of Okabe and Ito.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]
INK, REST = "#333333", "#999999"  # for what is not a pattern, and for "other patterns"
_HATCHES = ["", "////", "....", "\\\\\\\\", "xxxx", "||||", "----", "++"]
ROWS = 60  # labelled rows that still fit a page
PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def axes(ax: Axes | None, rows: int = 0) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, height(rows) if rows else 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def height(rows: int) -> float:
    return max(3, 1.3 + 0.2 * rows) if rows <= ROWS else 5


def text(name: object, most: int = 32) -> str:
    """Short enough for a label, and never read as a formula."""
    words = printable(str(name))
    return (words if len(words) <= most else words[: most - 1] + "…").replace("$", r"\$")


def label_rows(ax: Axes, names: Sequence[object], order: str = "") -> None:
    """Name every row; or, of too many, the first and the last and say what `order` they are in."""
    if len(names) <= ROWS:
        size = 8 if len(names) > 15 else None
        ax.set_yticks(range(len(names)), [text(name) for name in names], fontsize=size)
        ax.set_ylim(len(names) - 0.4, -0.6)
        return
    ax.set_yticks([0, len(names) - 1], [text(names[0], 20), text(names[-1], 20)], fontsize=8)
    ax.set_ylim(1.02 * len(names), -0.02 * len(names))
    ax.set_ylabel(f"{len(names):,} {order}")


def legend(ax: Axes, handles: list[Any], names: Iterable[object]) -> None:
    labels = [text(name) for name in names]
    ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def series(rows: Sequence[Mapping[str, float]]) -> dict[str | None, Array]:
    """A series for each pattern, the largest first; past eight, the smallest are pooled as None."""
    totals: Counter[str] = Counter()
    for row in rows:
        totals.update(row)
    top = [name for name, _ in totals.most_common(7 if len(totals) > 8 else 8)]
    found: dict[str | None, Array] = {t: np.array([row.get(t, 0) for row in rows]) for t in top}
    if len(top) < len(totals):
        found[None] = np.array([sum(row.values()) for row in rows]) - sum(found.values())
    return found


def fill(pattern: str | None, designs: Iterable[Design]) -> dict[str, Any]:
    """A pattern's colour and hatching, which follow from its place among its model's patterns."""
    edges = {"edgecolor": "white", "linewidth": 0.3}
    candidates = (own for design in designs for own in outcome_of(design).layout.candidates)
    places = (own.schema.find(pattern) for own in candidates)
    place = next((place for place in places if place is not None), None)
    if place is None:
        return {"facecolor": REST, **edges}
    turn, colour = divmod(place, len(COLOURS))
    return {
        "facecolor": COLOURS[colour],
        "hatch": _HATCHES[(colour + turn) % len(_HATCHES)],
        **edges,
    }
