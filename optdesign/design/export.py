"""A design as data for other programs."""

import csv
import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from optdesign.errors import OptDesignError, optional
from optdesign.version import __version__

if TYPE_CHECKING:
    from optdesign.design.result import Design

FORMAT = 1
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r", "'")


def plain(value: Any) -> Any:
    """What JSON can hold: infinity becomes null, and code is recorded by its name."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if attrs.has(type(value)):
        value = attrs.asdict(value, recurse=False)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"


def records(design: "Design") -> list[dict[str, Any]]:
    """A row for each pattern in use, in each stratum."""
    parts, rows = design._parts(), []
    losses = any(part._outcome.request.response_rate < 1 for part in parts.values())
    for stratum, part in parts.items():
        invitations = part.invitations if losses else {}
        for pattern, count in part.counts.items():
            schema = part._outcome.layout.schemas[0]
            cost = count * float(schema.costs[schema.index(pattern)])
            row = {} if stratum is None else {"stratum": stratum}
            row |= {"pattern": pattern, "participants": count}
            row |= {"invited": invitations[pattern]} if losses else {}
            rows.append(row | {"cost": cost, "share": cost / design.cost})
    return rows


def _results(design: "Design") -> dict[str, Any]:
    outcome = design._outcome
    data: dict[str, Any] = {
        name: getattr(design, name)
        for name in ("counts", "fractions", "invitations", "cost", "unspent", "value")
    }
    for name in ("variance", "standard_error", "margin"):
        data[name] = None if outcome.variance is None else getattr(design, name)
    data |= {
        "confidence": outcome.request.confidence,
        "efficiency": design.efficiency,
        "proved": outcome.proved,
    }
    data |= {"limits": design.limits, "margins": design.margins}
    if None not in design._parts():
        data["strata"] = {name: _results(part) for name, part in design._parts().items()}
        data["gain"] = outcome.proportional_variance() / design.variance
    elif outcome.worst:
        data["worst_case"] = dict(zip(("points", "weights"), outcome.worst[0]))
    return data


def to_dict(design: "Design") -> dict[str, Any]:
    data = {"format": FORMAT, "version": __version__, "criterion": type(design.criterion).__name__}
    data |= {"kind": design._outcome.kind, **_results(design)}
    if design._outcome.kind != "rounded":
        try:
            data["plan"] = _results(design.round())
        except OptDesignError as error:
            data |= {"plan": None, "plan_error": str(error)}
    data |= {"assumptions": design.assumptions, "certificate": design.certificate}
    return plain(data | {"inputs": {"format": FORMAT, **design._outcome.inputs()}})


def to_frame(design: "Design") -> Any:
    return optional("pandas", "frame", "to_frame()").DataFrame(records(design))


def to_csv(design: "Design") -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, str):  # a leading apostrophe keeps a spreadsheet from running it
            return "'" + value if value.lstrip(" ").startswith(FORMULA_MARKS) else value
        # A fourth decimal keeps 1.234 from being mistaken for a grouped 1234.
        text = repr(value).removesuffix(".0")
        return text + "0" * (text[-4:-3] == "." and "e" not in text)

    rows, text = records(design), io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [rows[0], *(map(cell, row.values()) for row in rows)]
    )
    return text.getvalue()
