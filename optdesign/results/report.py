"""A design in words that an epidemiologist can read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from optdesign.display import Grid, Sheet, number, percent_at_least
from optdesign.errors import listed
from optdesign.results.export import records
from optdesign.tables import review

if TYPE_CHECKING:
    from optdesign.results.result import Design

Facts = Iterator[tuple[str, str]]

_MOST = 8  # lines about limits, margins or worst points
_KINDS = {"solved": "Design", "rounded": "Whole-number plan", "given": "Given design"}


def describe(design: "Design", brief: bool = False) -> Sheet:
    """`brief` leaves out what a plan that is printed next to it repeats."""
    grids = [_by_pattern(design)]
    if None not in design._parts() and not brief:
        grids.append(_by_stratum(design))
    facts = [*_precision(design), *_optimality(design), *_spending(design)]
    if not brief:
        facts += _background(design)
    return Sheet(_title(design), grids, facts)


def latex(design: "Design") -> str:
    shown = ["standard error", "margin of error", "design effect", "response rate"]
    shown += ["resources", "warning"]
    return describe(design).latex(1, [*shown, design.criterion._value_name() or "margins"])


def _title(design: "Design") -> str:
    outcome, aim = design._outcome, design.criterion._title()
    if outcome.kind == "given":
        aim = aim.replace("least", "judged by the", 1)
    elif design.margins and outcome.request.budget is None:
        names = listed(dict.fromkeys(margin.target for margin in design.margins), 4)
        aim = f"least cost for the margin{'s' if design.margins[1:] else ''} on {names}"
        if outcome.layout.stratified:
            aim += f", in {len(outcome.layout.parts):,} strata"
    return f"{_KINDS[outcome.kind]}: {aim}"


def _amount(design: "Design", value: float) -> str:
    return number(value, 0 if design._outcome.whole and value == round(value) else 2)


def _margin(design: "Design") -> str:
    if design.margin == float("inf"):
        return "none"
    return f"±{design.margin:.4f}" if 0.01 <= design.margin < 10 else f"±{design.margin:.3g}"


def _by_pattern(design: "Design") -> Grid:
    parts, rows = design._parts(), records(design)
    amounts = ["participants", "invited"] if "invited" in rows[0] else ["participants"]

    def cells(row: dict[str, Any]) -> list[str]:
        share = f"{row['share']:.1%}" if row["share"] >= 0.0005 else "<0.1%"
        return [*(_amount(design, row[name]) for name in amounts), number(row["cost"]), share]

    header = ["pattern", design._outcome.unit, *amounts[1:], "cost", "share"]
    total = cells({key: sum(row[key] for row in rows) for key in (*amounts, "cost", "share")})
    if None in parts:
        return Grid(header, [[row["pattern"], *cells(row)] for row in rows], 1, ["total", *total])
    table, previous = [], None
    for row in rows:
        name = row["stratum"]
        first, last = (name, _margin(parts[name])) if name != previous else ("", "")
        table.append([first, row["pattern"], *cells(row), last])
        previous = name
    return Grid(["stratum", *header, "margin"], table, 2, ["total", "", *total, _margin(design)])


def _by_stratum(design: "Design") -> Grid:
    """What each stratum needs: people, money, and each resource."""
    resources = list(design.resources)

    def cells(own: "Design") -> list[str]:
        used = own.resources
        kits = (_amount(design, used.get(name, 0)) for name in resources)
        return [_amount(design, sum(own.counts.values())), number(own.cost), *kits]

    rows = [[name, *cells(part)] for name, part in design._parts().items()]
    header = ["stratum", design._outcome.unit, "cost", *resources]
    return Grid(header, rows, 1, ["total", *cells(design)])


def _precision(design: "Design") -> Facts:
    outcome, request = design._outcome, design._outcome.request
    if name := design.criterion._value_name():
        yield name, f"{design.value:.7g}"
    confidence = f"{100 * request.confidence:.6g}% confidence"
    if outcome.variance == float("inf"):
        yield "standard error", "none: the margins asked for leave this target out"
    elif outcome.variance is not None:
        yield "standard error", f"{design.standard_error:.4g}"
        yield "margin of error", f"±{design.margin:.4g} (absolute, {confidence})"
    parts = outcome.layout.parts
    if effect := _applied(request.design_effect, [part.design_effect for part in parts], "{:g}"):
        yield "design effect", f"{effect} (included)"
    if rate := _applied(
        request.response_rate, [part.response_rate for part in parts], "{:.4g}%", 100
    ):
        yield "response rate", rate
    goals = [str(g) for g in sorted(design.margins, key=lambda g: -round(g.achieved / g.wanted, 6))]
    yield from _some("margins", goals, "that have at least as much to spare")


def _applied(overall: float, own: list[float], form: str, scale: float = 1) -> str:
    """A factor as it is applied, which is the study's times each stratum's; empty if all are 1."""

    def span(factor: float) -> str:
        ends = (form.format(scale * factor * end) for end in (min(own), max(own)))
        return " to ".join(dict.fromkeys(ends))

    if set(own) == {1}:
        return "" if overall == 1 else span(overall)
    applied = span(overall) + (" by stratum" if len(set(own)) > 1 else "")
    if overall == 1:
        return applied
    return f"{applied}: the study's {form.format(scale * overall)} times each stratum's {span(1)}"


def _optimality(design: "Design") -> Facts:
    outcome, request = design._outcome, design._outcome.request
    basis = "certified" if outcome.proved else "the worst case was searched, not proved"
    against = {"given": "the optimum at equal cost", "rounded": "the fractional optimum"}
    if outcome.broken:
        yield "efficiency", "none, as the counts break a limit"
    else:
        share = percent_at_least(design.efficiency)
        yield (
            "efficiency",
            f"at least {share} of {against.get(outcome.kind, 'the optimum')} ({basis})",
        )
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
        yield "allocation", _against_proportional(design)


def _against_proportional(design: "Design") -> str:
    change = design.variance / design._outcome.proportional_variance() - 1
    rival = "with the same money split in proportion to population"
    if abs(change) < 5e-4:
        return f"the variance is the same as {rival}"
    if change < 0:
        return f"the variance is {-change:.1%} lower than {rival}"
    if design._outcome.kind == "given":
        return f"the variance is {change:.1%} higher than {rival}, on the best patterns"
    needs = [name for name in ("margins", "limits") if getattr(design, name)]
    if design._outcome.request.max_patterns:
        needs.append("cap on patterns")
    if design._outcome.whole:
        needs.append("whole numbers")
    return (
        f"keeping to the {listed(needs, separator=' and ')} makes the variance {change:.1%} higher "
        f"than {rival}, which ignores them"
    )


def _spending(design: "Design") -> Facts:
    outcome, request = design._outcome, design._outcome.request
    if resources := design.resources:
        yield (
            "resources",
            "; ".join(f"{name} {_amount(design, n)}" for name, n in resources.items()),
        )
    limits, saved = [], "cost"
    if request.budget is not None:
        saved = design.criterion._value_name() or "variance"
    for report in sorted(design.limits, key=lambda report: not report.binds):
        line = f"{report.limit}: {number(report.used, 0 if outcome.whole else 2)} used"
        if report.binds:
            line += f", binds; one unit looser would lower the {saved} by {report.gain:.3g}"
        elif not outcome.broken:
            line += ", does not bind"
        limits.append(line)
    yield from _some("limits", limits, f"({sum(r.binds for r in design.limits)} of all bind)")
    if design.unspent:
        why = "the limits leave no use for it" if outcome.idle else "left over by whole numbers"
        yield (
            "unspent",
            f"{number(design.unspent)} of {number(design.cost + design.unspent)}: {why}",
        )
    elif not request.margins and design.cost > (request.budget or 0) * (1 + 1e-12):
        excess = number(design.cost - (request.budget or 0))
        yield "over budget", f"by {excess}, from rounding at random"


def _background(design: "Design") -> Facts:
    for key, assumption in design.assumptions.items():
        aside = "" if assumption else ". The efficiency does not depend on it"
        yield f"assumption {key}", assumption._verdict() + aside
    yield from design._outcome.notes
    yield from review.facts(design._outcome.readings)
    yield from (("warning", sentence) for sentence in design._outcome.warnings)


def _some(name: str, lines: list[str], rest: str) -> Facts:
    if len(lines) > _MOST + 1:
        lines = [*lines[:_MOST], f"and {len(lines) - _MOST} more {rest}"]
    return (("" if i else name, line) for i, line in enumerate(lines))
