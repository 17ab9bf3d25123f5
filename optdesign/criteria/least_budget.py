"""The least budget at which a relative minimax design meets a margin.

That design minimises a ratio, not the margin. Under limits its mix changes with the budget, and
its margin need not even fall, so the budget is searched for and the design says so.
"""

import itertools
from functools import cache

import attrs

from optdesign.criteria import runs
from optdesign.criteria.base import Criterion
from optdesign.display import number
from optdesign.errors import InfeasibleError, SearchError, listed
from optdesign.planning.request import Request
from optdesign.results.result import Design

_STRIDES = 1.02, 1.15  # the least and the greatest factor between budgets that are tried in turn
_PRECISION = 1e-7  # relative, of the budget


def search(relative: Criterion, absolute: Criterion, request: Request) -> Design:
    """`absolute` minimises the worst-case variance on the same region."""
    width = request.margins[0].width

    def solve(budget: float) -> Design:
        return runs.solve(relative, attrs.evolve(request, budget=budget))

    if not request.limits:  # the mix is fixed, and the margin falls as the root of the budget
        budget = (solve(1.0).margin / width) ** 2
        while (design := solve(budget * (1 + 1e-10))).margin > width:
            budget *= (design.margin / width) ** 2 * (1 + _PRECISION)
        return design

    from scipy.optimize import brentq, minimize_scalar

    floor = runs.solve(absolute, request).cost  # raises if no design at all meets the margin
    designs: dict[float, Design] = {}

    @cache
    def excess(budget: float) -> float:
        try:
            designs[budget] = solve(budget)
        except InfeasibleError:  # the floors cost a rounding error more than this
            return 1.0
        return designs[budget].margin / width - 1

    tried = [floor]
    while excess(budget := tried[-1]) > 0 and len(tried) < 200:
        if budget in designs and designs[budget]._outcome.idle:  # more money changes nothing
            break
        tried.append(budget * min(max((1 + excess(budget)) ** 2, _STRIDES[0]), _STRIDES[1]))
    if excess(tried[-1]) > 0 and len(tried) > 1:  # the margin may dip between two budgets
        best = tried.index(min(tried, key=excess))
        around = tried[max(best - 1, 0) : best + 2]
        dip = minimize_scalar(excess, bounds=(around[0], around[-1]), options={"maxiter": 20})
        tried = sorted([*tried, dip.x])
    for low, high in itertools.pairwise(tried):
        if excess(low) > 0 >= excess(high):
            brentq(excess, low, high, rtol=_PRECISION)
            break
    enough = [budget for budget in designs if excess(budget) <= 0]
    if not enough:
        raise SearchError(
            f"The search failed: no budget was found whose relative minimax design meets the "
            f"margin {width:g} within: {listed(request.limits)}. With relative=False, a design "
            f"meets it for {number(floor, 2)}, which is the least that any can."
        )
    note = (
        "the least found whose design meets the margin (searched, not proved); no design of any "
        f"kind meets it for less than {number(floor)}"
    )
    return attrs.evolve(designs[min(enough)]._outcome, notes=(("budget", note),)).design()
