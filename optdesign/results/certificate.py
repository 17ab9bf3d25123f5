"""The certificate as users read it, in the terms of the mathematics page."""

from collections.abc import Iterator

import attrs
import numpy as np

from optdesign.core import certificate
from optdesign.errors import InputError
from optdesign.planning.outcome import Outcome
from optdesign.results import figures
from optdesign.tolerances import TINY
from optdesign.validate import Array


@attrs.frozen(eq=False)
class Witness:
    """One loss's part in a certificate: a weight, a target u and a vector x at each point.

    Attributes:
        stratum: The stratum's name, or None without strata.
        points: Shape (points, k).
        weights: Shape (points,). They include the design effect and the population weight.
        u: Shape (points, k, targets). The identity where the targets are all the parameters.
        x: The same shape as `u`.
        levels: Shape (points,). At each point, no design's loss is below level² / trace(x' M x).
    """

    stratum: str | None
    points: Array
    weights: Array
    u: Array
    x: Array
    levels: Array


@attrs.frozen(eq=False)
class Certificate:
    """What a sceptic needs to recompute the efficiency; the mathematics page has the recipe.

    Attributes:
        bound: No design has a lower `value`; or, where `on` is "cost", meets the margins for less.
        on: "value" or "cost".
        proved: False where a worst case rests on a search of a region.
        witnesses: One for each stratum, each further target of a margin, or each criterion of a
            compromise. Where strata share parameters, each variance has one in every stratum.
        cost_price: The multiplier of the budget.
        limit_prices: The multiplier of each of `Design.limits`: positive for a cap, negative
            for a floor.
        margin_prices: The multiplier of each of `Design.margins`.
        contracts: The names of your own objectives, which the bound takes to keep their contract.
        known: d₀, the part that earlier units and evidence have in the bound.
    """

    bound: float
    on: str
    proved: bool
    witnesses: tuple[Witness, ...] = attrs.field(repr=False)
    cost_price: float
    limit_prices: tuple[float, ...]
    margin_prices: tuple[float, ...]
    contracts: tuple[str, ...] = ()
    known: float = 0.0

    def _local(self, name: str) -> Array:
        if not self.witnesses:
            raise InputError(f"A design that costs nothing needs no {name} to prove it.")
        if len(self.witnesses) > 1 or len(self.witnesses[0].points) > 1:
            raise InputError(f"This certificate has several {name}: read its `witnesses`.")
        matrix = getattr(self.witnesses[0], name)[0]
        return matrix[:, 0] if matrix.shape[1] == 1 else matrix

    @property
    def x(self) -> Array:
        """The one x of a certificate at a single point."""
        return self._local("x")

    @property
    def u(self) -> Array:
        """The one u of a certificate at a single point."""
        return self._local("u")


def _witnesses(outcome: Outcome) -> Iterator[Witness]:
    dual, layout = outcome.optimum.dual, outcome.layout
    each = zip(dual.tangents, outcome.owners, dual.weights, dual.levels)
    for tangent, owner, weight, level in each:
        if tangent is None:
            continue
        if not layout.joint:
            weights, levels = weight * tangent.weights, level * tangent.levels
            name = layout.strata[owner].name
            yield Witness(name, tangent.points, weights, tangent.targets, level * tangent.x, levels)
            continue
        for i, places in enumerate(layout.joint.blocks.places):
            effect, point = layout.candidates[i].design_effect, layout.joint.points[i]
            u, x = tangent.targets[None, i, places], tangent.x[None, i, places] * level / effect
            weights, levels = np.array([weight * effect]), (u * x).sum(axis=(1, 2))
            yield Witness(layout.strata[i].name, point[None], weights, u, x, levels)


def certificate_of(outcome: Outcome) -> Certificate:
    dual, bound, budget = outcome.optimum.dual, outcome.optimum.bound, outcome.request.budget
    return Certificate(
        bound=bound if budget is None else outcome.shown(bound),
        on="cost" if budget is None else "value",
        proved=outcome.proved,
        witnesses=tuple(_witnesses(outcome)),
        cost_price=float(certificate.cost_price(dual, outcome.constraints)),
        limit_prices=outcome.limits.signed(dual.limit_prices),
        margin_prices=tuple(dual.margin_prices.tolist()),
        contracts=tuple(figures.contracts(outcome)),
        known=dual.known,
    )


def value_for_money(outcome: Outcome) -> list[dict[str, float]]:
    """By stratum and pattern, what a unit is worth over what it is charged; at most 1.

    Helping to meet a floor counts as worth.
    """
    dual, constraints, layout = outcome.optimum.dual, outcome.constraints, outcome.layout
    prices = certificate.prices(dual, constraints)
    floors = constraints.rows[1] < 0
    worth = dual.derivatives - constraints.charges(np.where(floors, prices, 0))
    charges = constraints.charges(np.where(floors, 0, prices))
    ratios = np.split(worth / np.maximum(charges, TINY), layout.offsets[1:-1])
    found: list[dict[str, float]] = [{} for _ in ratios]
    for by_name, candidates, own in zip(found, layout.candidates, ratios):
        for t, ratio in enumerate(own.tolist()):  # with clusters a pattern may come twice
            by_name[candidates.name(t)] = max(ratio, by_name.get(candidates.name(t), ratio))
    return found
