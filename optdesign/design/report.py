"""A design in words that an epidemiologist can read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from optdesign.design.export import records
from optdesign.display import Sheet, number, percent_at_least

if TYPE_CHECKING:
    from optdesign.design.result import Design

_MOST = 8  # lines about limits, margins or worst points


def describe(design: "Design") -> Sheet:
    outcome, parts, rows = design._outcome, design._parts(), records(design)
    decimals, stratified = 0 if outcome.whole else 2, None not in parts
    amounts = ["participants", "invited"] if "invited" in rows[0] else ["participants"]

    def cells(row: dict[str, Any]) -> list[str]:
        share = f"{row['share']:.1%}" if row["share"] >= 0.0005 else "<0.1%"
        return [
            row["pattern"],
            *(number(row[a], decimals) for a in amounts),
            number(row["cost"]),
            share,
        ]

    header = ["pattern", *amounts, "cost", "share"]
    sums = {key: sum(row[key] for row in rows) for key in header[1:]}
    table, total = [cells(row) for row in rows], cells({"pattern": "total", **sums})
    header[1] = outcome.unit
    if stratified:
        header, total = ["stratum", *header, "budget", "margin"], ["total", "", *total[1:], "", ""]
        previous = None
        for row, line in zip(rows, table):
            name, part = row["stratum"], parts[row["stratum"]]
            own = [
                name,
                number(part.cost),
                f"±{part.margin:.4f}" if 0.01 <= part.margin < 10 else f"±{part.margin:.3g}",
            ]
            own = own if name != previous else [""] * 3
            line[:], previous = [own[0], *line, *own[1:]], name
    kind = {"solved": "Design", "rounded": "Whole-number plan", "given": "Given design"}[
        outcome.kind
    ]
    title = f"{kind}: {design.criterion._title()}"
    return Sheet(title, header, table, list(_facts(design)), 1 + stratified, total)


def _facts(design: "Design") -> Iterator[tuple[str, str]]:
    outcome, request = design._outcome, design._outcome.request
    if name := design.criterion._value_name():
        yield name, f"{design.value:.7g}"
    confidence = f"{100 * request.confidence:.6g}% confidence"
    if outcome.variance == float("inf"):
        yield "standard error", "none: the margins asked for leave this target out"
    elif outcome.variance is not None:
        yield "standard error", f"{design.standard_error:.4g}"
        yield "margin of error", f"±{design.margin:.4g} (absolute, {confidence})"
    if request.design_effect != 1:
        yield "design effect", f"{request.design_effect:g} (included)"
    if request.response_rate != 1:
        yield "response rate", f"{100 * request.response_rate:.4g}%"
    goals = [str(g) for g in sorted(design.margins, key=lambda g: -round(g.achieved / g.wanted, 6))]
    yield from _some("margins", goals, "no closer to what was asked")

    proved = outcome.proved
    basis = "certified" if proved else "the worst case was searched, not proved"
    against = "the optimum at equal cost" if outcome.kind == "given" else "the optimum"
    against = "the fractional optimum" if outcome.kind == "rounded" else against
    yield "efficiency", f"at least {percent_at_least(design.efficiency)} of {against} ({basis})"
    if request.max_patterns is not None:
        how = "the best such choice" if outcome.best_subset else "searched, not proved best"
        yield (
            "patterns",
            f"at most {request.max_patterns} ({how}); efficiency is against any number",
        )
    if None in design._parts():
        for points, weights in outcome.worst.values():
            describe = outcome.layout.schemas[0].domain.describe
            lines = [
                describe(p.round(12) + 0) + (f" (weight {w:.3g})" if len(points) > 1 else "")
                for p, w in zip(points, weights)
            ]
            yield from _some("worst case", lines, "points")
    elif outcome.variance != float("inf"):
        ratio = outcome.proportional_variance() / design.variance
        aside = ", limits aside," if design.limits else ""
        yield (
            "gain",
            f"budgets in proportion to population{aside} would give {ratio:.4f} times the variance",
        )

    limits = []
    saved = "cost" if request.budget is None else name or "variance"
    for report in sorted(design.limits, key=lambda report: not report.binds):
        verdict = (
            f"binds; one unit looser would lower the {saved} by {report.gain:.3g}"
            if report.binds
            else "does not bind"
        )
        limits.append(
            f"{report.limit}: {number(report.used, 0 if outcome.whole else 2)} used, {verdict}"
        )
    yield from _some("limits", limits, f"({sum(r.binds for r in design.limits)} of all bind)")
    if design.unspent:
        why = "the limits leave no use for it" if outcome.idle else "left over by whole numbers"
        yield (
            "unspent",
            f"{number(design.unspent)} of {number(design.cost + design.unspent)}: {why}",
        )
    elif not request.margins and design.cost > (request.budget or 0) * (1 + 1e-12):
        yield (
            "over budget",
            f"by {number(design.cost - (request.budget or 0))}, from rounding at random",
        )
    for key, assumption in design.assumptions.items():
        yield (
            f"assumption {key}",
            assumption._verdict()
            + ("" if assumption else ". The efficiency does not depend on it"),
        )
    yield from outcome.notes
    yield from (("warning", sentence) for sentence in outcome.warnings)


def _some(name: str, lines: list[str], rest: str) -> Iterator[tuple[str, str]]:
    if len(lines) > _MOST + 1:
        lines = [*lines[:_MOST], f"and {len(lines) - _MOST} more {rest}"]
    return (("" if i else name, line) for i, line in enumerate(lines))
