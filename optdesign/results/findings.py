"""The evidence and the verdicts that come with a design."""

import attrs

from optdesign.errors import InputError
from optdesign.planning.request import Limit
from optdesign.validate import Array


@attrs.frozen(eq=False)
class Witness:
    """One variance's part in a certificate: a weight, a target u and a vector x at each point.

    Attributes:
        stratum: The stratum's name, or None without strata.
        points: Shape (points, k).
        weights: Shape (points,). They include the design effect and the population weight.
        u: Shape (points, k, targets). The identity for `DOptimal`.
        x: The same shape as `u`.
    """

    stratum: str | None
    points: Array
    weights: Array
    u: Array
    x: Array


@attrs.frozen(eq=False)
class Certificate:
    """What a sceptic needs to recompute the efficiency; the mathematics page has the recipe.

    Attributes:
        bound: No design has a lower `value`; or, where `on` is "cost", meets the margins for less.
        on: "value" or "cost".
        proved: False where a worst case rests on a search of a region.
        witnesses: One for each variance in the criterion.
        cost_price: The multiplier of the budget.
        limit_prices: The multiplier of each of `Design.limits`: positive for a cap, negative
            for a floor.
        margin_prices: The multiplier of each of `Design.margins`, where `on` is "cost".
    """

    bound: float
    on: str
    proved: bool
    witnesses: tuple[Witness, ...] = attrs.field(repr=False)
    cost_price: float
    limit_prices: tuple[float, ...]
    margin_prices: tuple[float, ...]

    def _local(self, name: str) -> Array:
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


@attrs.frozen(eq=False)
class AssumptionReport:
    """The verdict on A1 or A2: that some one pattern identifies every parameter.

    Attributes:
        name: "A1" (at a point) or "A2" (throughout a region).
        holds: The verdict.
        proved: False where the verdict rests on a search.
        pattern: The pattern that comes out best.
        min_eigenvalue: The least eigenvalue of that pattern's information, at `witness`.
        witness: The point where that eigenvalue is smallest.
        lower_bound: What is proved of that eigenvalue at every point; 0 if nothing.
        where: The stratum or scenario that the report is about, if there are several.
    """

    name: str
    holds: bool
    proved: bool
    pattern: str
    min_eigenvalue: float
    witness: Array
    lower_bound: float
    where: str | None = None

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return f"{self.name} {self._verdict()}"

    def _verdict(self) -> str:
        basis = "" if self.proved else " (searched, not proved)"
        if self.holds:
            return f"holds{basis}: {self.pattern} alone identifies every parameter"
        place = f" in {self.where}" if self.where else ""
        point = ", ".join(f"{value:.4g}" for value in self.witness)
        at = f", as p = ({point}) shows" if self.name == "A2" else ""
        return f"fails{place}{basis}: no single pattern identifies every parameter{at}"


@attrs.frozen
class LimitReport:
    """How a design stands to one limit.

    Attributes:
        limit: The limit. A stratum's `size` appears as a cap on its participants.
        used: How much the design has of what is limited.
        binds: Whether the limit holds the optimum back.
        gain: How much `value` would fall, or the cost if margins were asked for, were the limit
            one unit looser. It is a derivative, so the true gain is at most this.
    """

    limit: Limit
    used: float
    binds: bool
    gain: float


@attrs.frozen
class MarginReport:
    """How a design stands to one margin that was asked for.

    Attributes:
        target: The target's name.
        stratum: The stratum's name, or None for the overall estimate.
        relative: Whether `wanted` and `achieved` are fractions of the target's value.
        wanted: The margin asked for.
        achieved: The design's margin.
    """

    target: str
    stratum: str | None
    relative: bool
    wanted: float
    achieved: float

    def __str__(self) -> str:
        show, kind = ("±{:.2%}", "relative") if self.relative else ("±{:.4g}", "absolute")
        what = self.target + f" in {self.stratum}" * bool(self.stratum)
        return f"{what}: {show.format(self.achieved)}, asked {show.format(self.wanted)} ({kind})"
