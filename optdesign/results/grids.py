"""The tables of a design's report."""

import math
from collections import defaultdict
from typing import Any

from optdesign.display import Grid, number
from optdesign.planning import apart
from optdesign.planning.outcome import Outcome
from optdesign.planning.request import quantile
from optdesign.results import figures, protocols
from optdesign.results.export import records

INVISIBLE = 0.0005  # a share that prints as 0.0%
_PLAIN_MARGINS = 0.01, 10  # between these, a margin has four decimals


def amount(outcome: Outcome, value: float) -> str:
    return number(value, 0 if outcome.whole and value == round(value) else 2)


def _margin(margin: float) -> str:
    if margin == math.inf:
        return "none"
    return f"±{margin:.4f}" if _PLAIN_MARGINS[0] <= margin < _PLAIN_MARGINS[1] else f"±{margin:.3g}"


def by_pattern(outcome: Outcome) -> Grid:
    rows = records(outcome)
    amounts = ["participants", *(["invited"] if rows and "invited" in rows[0] else [])]
    people = figures.participants(outcome)
    if any(row["pattern"] not in people for row in rows):
        amounts.append("controls")
    for row in rows:
        if row["pattern"] not in people:
            row["controls"] = row.pop("participants")
            row.pop("invited", None)
    labels = protocols.labels(outcome)
    for row in rows:
        row["pattern"] = labels.get(row["pattern"], row["pattern"])
    names = [own.name for own in outcome.layout.strata]
    for i, (name, cost) in enumerate(zip(names, outcome.spent_on_clusters.tolist())):
        if cost:
            label = f"{amount(outcome, outcome.clusters[i].item())} clusters"
            rows.append(
                {"stratum": name, "pattern": label, "cost": cost, "share": cost / outcome.cost}
            )

    def cells(row: dict[str, Any]) -> list[str]:
        share = "<0.1%" if 0 < row["share"] < INVISIBLE else f"{row['share']:.1%}"
        units = [amount(outcome, row[name]) if name in row else "" for name in amounts]
        return [*units, number(row["cost"]), share]

    header = ["pattern", figures.unit(outcome), *amounts[1:], "cost", "share"]
    sums = {key: sum(row.get(key, 0) for row in rows) for key in (*amounts, "cost", "share")}
    total = cells(sums)
    if not outcome.layout.stratified:
        return Grid(header, [[row["pattern"], *cells(row)] for row in rows], 1, ["total", *total])
    nothing = {"pattern": "nothing more", "participants": 0, "cost": 0, "share": 0}
    of_stratum = defaultdict(list)
    for row in rows:
        of_stratum[row["stratum"]].append(row)
    table = []
    z = quantile(outcome.request.confidence)
    for name, variance in zip(names, apart.variances(outcome)):
        first, *others = of_stratum.get(name, [nothing])
        table.append([str(name), first["pattern"], *cells(first), _margin(z * math.sqrt(variance))])
        table += [["", row["pattern"], *cells(row), ""] for row in others]
    last = ["total", "", *total, _margin(outcome.margin)]
    return Grid(["stratum", *header, "margin"], table, 2, last)


def by_stratum(outcome: Outcome) -> Grid:
    """What each stratum needs: people, money, and each resource."""
    people = figures.participants_by_stratum(outcome)
    kits = outcome.resources
    all_kits = figures.summed(kits)
    pairs = zip(outcome.subtotals, outcome.spent_on_clusters.tolist())
    costs = [sum(spent.values(), on_clusters) for (_, spent), on_clusters in pairs]

    def cells(counts: dict[str, float], cost: float, used: dict[str, float]) -> list[str]:
        resources = [amount(outcome, used.get(name, 0)) for name in all_kits]
        return [amount(outcome, sum(counts.values())), number(cost), *resources]

    each = zip(outcome.layout.strata, map(cells, people, costs, kits))
    rows = [[str(stratum.name), *own] for stratum, own in each]
    total = cells(figures.participants(outcome), outcome.cost, all_kits)
    return Grid(["stratum", figures.unit(outcome), "cost", *all_kits], rows, 1, ["total", *total])


def by_criterion(outcome: Outcome) -> Grid:
    members = outcome.layout.strata[0].members
    names = [type(member.evaluator.model).__name__ for member in members]
    rows = []
    for i, (member, efficiency) in enumerate(zip(members, figures.efficiencies(outcome))):
        model = f", in {names[i]}" if len(set(names)) > 1 else ""
        rows.append([f"{i + 1}. {member.belief.words(member.measure)}{model}", f"{efficiency:.2%}"])
    return Grid(["criterion", "efficiency"], rows)
