"""The statements of Athreya et al. as properties. None reads a design's certificate."""

from typing import Any

import numpy as np
from hypothesis import strategies as st

from optdesign.criteria.assumptions import check_a1, check_a2
from optdesign.criteria.local import COptimal
from optdesign.criteria.minimax import Minimax
from optdesign.criteria.stratified import Stratified, Stratum
from optdesign.errors import InfiniteInformationError
from optdesign.models import targets as targeting
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.mixture import is_mixture
from optdesign.models.parts import Pattern
from optdesign.models.regions import within
from optdesign.numerics.convex import ConvexSet
from optdesign.testing.reference import Reference
from optdesign.testing.running import Draw, PremiseError, Property, require, show
from optdesign.testing.strategies import designs, grid, points, regions, targets
from optdesign.validate import Array

RTOL = 1e-5  # ten times the certified gap
CONCAVITY = "the variance is not concave in p"


def _at(model: ParametricModel, p: Array, u: Array) -> Reference:
    try:
        return Reference(model, p, u)
    except InfiniteInformationError as error:
        raise PremiseError("the information is infinite", str(error)) from None


def _target(model: ParametricModel, draw: Draw) -> Array:
    named = [targeting.resolve(model, name) for name in model.targets]
    own = [st.just(target.u) for target in named if isinstance(target, targeting.Target)]
    return draw(st.one_of(*own[:3], targets(model)))


def _fractions(reference: Reference, model: ParametricModel, draw: Draw) -> Array:
    """A random design, often blended with the even one so that it can estimate anything."""
    even = draw(st.sampled_from([0.1, 0.0]))
    return (1 - even) * reference.fractions(draw(designs(model))) + even / len(reference.matrices)


def _needs_a1(model: ParametricModel, *where: Array) -> None:
    """Called last: the library claims these results without A1, so they are tested either way."""
    for p in where:
        if not check_a1(model, p).holds:
            raise PremiseError(
                "A1 fails, though the conclusion held all the same",
                schema_of(model).domain.describe(p),
            )


def theorem_1(model: ParametricModel, draw: Draw) -> None:
    """The design spends the budget, has variance a* / budget, and no other beats it."""
    p, u, budget = (
        draw(points(model, interior=True)),
        _target(model, draw),
        draw(st.sampled_from([1, 1e3, 1e7])),
    )
    reference, criterion, where = (
        _at(model, p, u),
        COptimal(model, p, u),
        f"p = {show(p)}, u = {show(u)}",
    )
    design = criterion.solve(budget)
    best = reference.fractions(design.counts)
    a, spent = (
        reference.a(best),
        sum(
            n * schema_of(model).costs[schema_of(model).index(t)] for t, n in design.counts.items()
        ),
    )
    require(
        np.isclose(spent, budget, 1e-9, 0), f"the design costs {spent}, not {budget}, at {where}"
    )
    require(
        np.isclose(design.variance * budget, a, RTOL, 0),
        f"the variance is {a / budget}, not {design.variance}, at {where}",
    )
    require(
        a <= reference.optimum() * (1 + RTOL),
        f"a = {a} is above the optimum {reference.optimum()} at {where}",
    )
    rival = _fractions(reference, model, draw)
    require(
        a <= reference.a(rival) * (1 + RTOL), f"the fractions {show(rival)} do better at {where}"
    )
    require(
        np.allclose(reference.fractions(criterion.solve(7).counts), best, 0, 1e-9),
        f"the fractions depend on the budget at {where}",
    )
    _needs_a1(model, p)


def kkt(model: ParametricModel, draw: Draw) -> None:
    """Some x with M x = u has x' I_t x / c_t <= a, with equality on the patterns in use."""
    p, u = draw(points(model, interior=True)), _target(model, draw)
    reference, where = _at(model, p, u), f"p = {show(p)}, u = {show(u)}"
    v, x = reference.fractions(COptimal(model, p, u).solve().counts), reference.multiplier()
    a, gains, M = reference.a(v), reference.gains(x), reference.total(v)
    residual = M @ x - reference.u  # the objective is flat, so errors in x are square roots
    require(
        np.linalg.norm(residual) <= np.sqrt(RTOL * a * np.trace(M)),
        f"M x = u has no suitable solution at {where}",
    )
    best_pattern = schema_of(model).names[int(gains.argmax())]
    require(
        gains.max() <= a * (1 + RTOL),
        f"pattern {best_pattern!r} would improve the design at {where}",
    )
    require(v @ gains >= a * (1 - RTOL), f"a pattern in use is not worth its cost at {where}")
    _needs_a1(model, p)


def convexity(model: ParametricModel, draw: Draw) -> None:
    """a(v; p) is convex in the design v."""
    p, u, mix = (
        draw(points(model, interior=True)),
        _target(model, draw),
        float(draw(grid(0.1, 0.9, steps=8))),
    )
    reference = _at(model, p, u)
    v, w = _fractions(reference, model, draw), _fractions(reference, model, draw)
    chord = mix * reference.a(v) + (1 - mix) * reference.a(w)
    require(
        reference.a(mix * v + (1 - mix) * w) <= chord * (1 + RTOL),
        f"not convex between {show(v)} and {show(w)} at p = {show(p)}, u = {show(u)}",
    )


def _dent(model: ParametricModel, u: Array, v: Array, ends: Array, weights: Array) -> str | None:
    """Words for a failure of concavity between these points, if there is one."""
    middle, chord = (
        _at(model, weights @ ends, u).a(v),
        weights @ [_at(model, p, u).a(v) for p in ends],
    )
    if middle >= chord * (1 - RTOL / 10) or chord == np.inf:
        return None
    used = np.argsort(-v, kind="stable")[: min(3, np.count_nonzero(v))]
    names = [schema_of(model).names[t] for t in used]
    return (
        f"for u = {show(u)} and a design mostly on {names}, a = "
        f"{middle:.6g} at "
        f"p = {show(weights @ ends)}, below the mean {chord:.6g} over {show(ends)}"
    )


def concavity(model: ParametricModel, draw: Draw) -> None:
    """Theorem 2's unstated premise: a(v; p) is concave in p."""
    ends, u = np.array([draw(points(model, interior=True)) for _ in range(2)]), _target(model, draw)
    v = _fractions(_at(model, ends[0], u), model, draw)
    if dent := _dent(model, u, v, ends, np.full(2, 0.5)):
        require(not is_mixture(model), f"{CONCAVITY}: {dent}")
        raise PremiseError(CONCAVITY, dent, decisive=True)


def theorem_2(model: ParametricModel, draw: Draw) -> None:
    """The minimax design and the least favourable point are a saddle point."""
    region, u = draw(regions(model, convex=True)), _target(model, draw)
    if not (report := check_a2(model, region)).holds:
        raise PremiseError("A2 fails", schema_of(model).domain.describe(report.witness))
    space = within(region, schema_of(model).domain)
    inside = space.frame.points(space.frame.cover[::20]) if isinstance(space, ConvexSet) else space
    rivals = [_at(model, p, u) for p in schema_of(model).domain.clip(inside)]
    design: Any = Minimax(model, region, u).solve()
    worst, where = design.worst_case, f"{region}, u = {show(u)}"
    reference = _at(model, worst.weights @ worst.points, u)
    v = reference.fractions(design.counts)
    require(
        max(rival.a(v) for rival in rivals) <= design.value * (1 + RTOL),
        f"a point is worse than the worst case in {where}",
    )
    if reference.optimum() < design.value * (1 - RTOL):
        reply = reference.fractions(COptimal(model, worst.weights @ worst.points, u).solve().counts)
        if dent := _dent(model, u, reply, worst.points, worst.weights):
            raise PremiseError(CONCAVITY, dent, decisive=True)
        require(False, f"another design does better at the least favourable point of {where}")
    require(
        reference.a(v) <= design.value * (1 + RTOL), f"the worst case is understated in {where}"
    )


class _Weakened(ParametricModel):
    """The same tests in a group where each yields only a part of its information."""

    def __init__(self, model: ParametricModel, factors: Array) -> None:
        self.model, self.factors = model, factors
        self.parameters, self.patterns, self.domain = model.parameters, model.patterns, model.domain

    def likelihood(self, p: Any, pattern: Pattern, y: Any) -> float:
        raise NotImplementedError

    def fisher(self, p: Any, pattern: Pattern) -> Any:
        return self.information(p)[schema_of(self).index(pattern)]

    def information(self, p: Any) -> Array:
        return (
            self.model.information(p) * np.resize(self.factors, len(self.patterns))[:, None, None]
        )


def _square_root_rule(models: list[ParametricModel], draw: Draw) -> None:
    u, where = _target(models[0], draw), [draw(points(models[0], interior=True)) for _ in models]
    populations = np.array([draw(st.integers(1, 100)) for _ in models])
    references = [_at(model, p, u) for model, p in zip(models, where)]
    strata = [
        Stratum(str(i), n, COptimal(m, p, u))
        for i, (n, m, p) in enumerate(zip(populations, models, where))
    ]
    design: Any = Stratified(strata).solve(1000)
    shares, parts = populations / populations.sum(), design.strata.values()
    budgets, roots = (
        np.array([part.cost for part in parts]),
        shares * np.sqrt([r.optimum() for r in references]),
    )
    case = f"populations {show(populations)} at {show(where)}, u = {show(u)}"
    require(
        np.allclose(budgets, 1000 * roots / roots.sum(), RTOL, 0),
        f"the budgets {show(budgets)} break the square-root rule for {case}",
    )
    variance = sum(
        w**2 * r.a(r.fractions(part.counts)) / part.cost
        for w, r, part in zip(shares, references, parts)
    )
    require(
        np.allclose([variance, design.variance], roots.sum() ** 2 / 1000, RTOL, 0),
        f"the variance {variance} is not the least for {case}",
    )
    _needs_a1(models[0], *where)


def theorem_3(model: ParametricModel, draw: Draw) -> None:
    """Districts get budgets in proportion to population times √a."""
    _square_root_rule([model] * draw(st.integers(2, 3)), draw)


def theorem_4(model: ParametricModel, draw: Draw) -> None:
    """So do groups in which the tests perform differently."""
    _square_root_rule([model, _Weakened(model, draw(grid(0.2, 1, 3, steps=4)))], draw)


STATEMENTS: dict[str, Property] = {
    "Theorem 1": theorem_1,
    "KKT conditions": kkt,
    "Convexity in the design": convexity,
    "Concavity lemma": concavity,
    "Theorem 2": theorem_2,
    "Theorem 3": theorem_3,
    "Theorem 4": theorem_4,
}
