"""A design as data for other programs."""

from typing import TYPE_CHECKING, Any

from optdesign.errors import OptDesignError, optional
from optdesign.models.base import ParametricModel
from optdesign.models.registry import describe
from optdesign.plain import plain
from optdesign.version import FORMAT, __version__

if TYPE_CHECKING:
    from optdesign.results.result import Design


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
        for name in ("counts", "fractions", "invitations", "resources", "cost", "unspent", "value")
    }
    for name in ("variance", "standard_error", "margin"):
        data[name] = None if outcome.variance is None else getattr(design, name)
    data |= {
        "confidence": outcome.request.confidence,
        "design_effect": outcome.request.design_effect,
        "efficiency": None if outcome.broken else design.efficiency,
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
    if design._outcome.broken:
        data["certificate"] = None
    data["tables"] = [reading.to_dict() for reading in design._outcome.readings]
    data |= {"notes": dict(design._outcome.notes), "warnings": design._outcome.warnings}
    return plain(data | {"inputs": {"format": FORMAT, **_described(design._outcome.inputs())}})


def _described(inputs: dict[str, Any]) -> dict[str, Any]:
    """The inputs, with each model's description in its place."""
    known: dict[int, dict[str, Any]] = {}
    for entry in [inputs, *inputs.get("strata", ())]:
        if isinstance(model := entry.get("model"), ParametricModel):
            if id(model) not in known:
                known[id(model)] = describe(model)
            entry["model"] = known[id(model)]
    return inputs


def to_frame(design: "Design") -> Any:
    return optional("pandas", "frame", "to_frame()").DataFrame(records(design))


def table(design: "Design") -> list[dict[str, Any]]:
    """The records for a file that people read: costs and shares without idle digits."""
    return [
        row | {"cost": float(f"{row['cost']:.10g}"), "share": float(f"{row['share']:.4g}")}
        for row in records(design)
    ]
