"""Designs: what `solve`, `evaluate` and `round` return."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs

from optdesign.errors import InputError
from optdesign.models.regions import Scenarios
from optdesign.planning.request import quantile
from optdesign.results import export, report
from optdesign.results.findings import AssumptionReport, Certificate, LimitReport, MarginReport
from optdesign.tables import writer

if TYPE_CHECKING:
    from optdesign.criteria.base import Criterion
    from optdesign.criteria.outcome import Outcome


@attrs.frozen(repr=False)
class Design:
    """How many units get each pattern, and how good that is.

    Attributes:
        criterion: The criterion that it was solved or evaluated for.
        counts: Units to test by pattern name, for the patterns in use; summed over any strata.
        fractions: Each pattern's share of the cost.
        cost: The total cost.
        value: The criterion at these counts.
        efficiency: A lower bound on optimum / value, computed from these counts. Where margins
            were asked for, it bounds least cost / cost.
    """

    criterion: "Criterion" = attrs.field(eq=False)
    counts: dict[str, float] = attrs.field(hash=False)
    fractions: dict[str, float] = attrs.field(hash=False)
    cost: float
    value: float
    efficiency: float
    _outcome: "Outcome" = attrs.field(eq=False)

    @property
    def variance(self) -> float:
        """With the design effect. The worst case for `Minimax`, and the mean for `Bayesian`."""
        if self._outcome.variance is None:
            raise InputError(
                f"{type(self.criterion).__name__} has no single variance, standard error or "
                "margin. "
                "Read `value`, or use COptimal(model, p, target).evaluate(design.counts)."
            )
        return self._outcome.variance

    @property
    def standard_error(self) -> float:
        """The square root of `variance`."""
        return math.sqrt(self.variance)

    @property
    def margin(self) -> float:
        """Half the width of the confidence interval: absolute, in the target's own units."""
        return quantile(self._outcome.request.confidence) * self.standard_error

    @cached_property
    def certificate(self) -> Certificate:
        """The evidence for `efficiency`."""
        return self._outcome.certificate()

    @cached_property
    def assumptions(self) -> Mapping[str, AssumptionReport]:
        """The verdicts on "A1", or "A2" for `Minimax`, among the allowed patterns."""
        return self.criterion._reports(self._outcome.request.patterns)

    @property
    def limits(self) -> tuple[LimitReport, ...]:
        """Each limit and stratum size: its use, whether it binds, and the worth of one more."""
        return self._outcome.limit_reports()

    @property
    def margins(self) -> tuple[MarginReport, ...]:
        """Each margin that was asked for, beside the one achieved."""
        return self._outcome.margins

    @property
    def unspent(self) -> float:
        """The part of the budget that limits, or whole numbers, leave unused."""
        left = (self._outcome.request.budget or 0) - self.cost
        return left if left > 1e-8 * self.cost and not self._outcome.request.margins else 0.0

    @property
    def invitations(self) -> dict[str, float]:
        """How many to invite, by pattern, so that `counts` are tested at the response rate."""
        rate = self._outcome.request.response_rate
        exact = {name: count / rate for name, count in self.counts.items()}
        if not self._outcome.whole:
            return exact
        # Round the total up, not every pattern, so that a stratum's size still holds.
        invited = {name: math.floor(count) for name, count in exact.items()}
        spare = math.ceil(sum(exact.values()) * (1 - 1e-12)) - sum(invited.values())
        for name in sorted(exact, key=lambda name: invited[name] - exact[name])[:spare]:
            invited[name] += 1
        return dict(invited)

    @property
    def resources(self) -> dict[str, float]:
        """How much of each resource it uses, such as a panel's kits; summed over any strata."""
        return self._outcome.resources()

    def round(self, *, random: bool = False, seed: int | None = None) -> "Design":
        """A plan in whole numbers that keeps the budget or the margins, and every limit.

        Args:
            random: Instead, round each count up or down at random so that its mean is unchanged.
                The limits still hold, but the budget and the margins only on average. A warning
                names any mean that the limits, or the need to estimate the target, must move.
            seed: Makes a random rounding repeatable.
        """
        return self._outcome.rounded(random, seed)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON: the results, the inputs, and the whole-number `plan`."""
        return export.to_dict(self)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each pattern in use, in each stratum."""
        return export.to_frame(self)

    def to_csv(self) -> str:
        """The counts as CSV text, which `optdesign evaluate` reads back."""
        return writer.to_csv(export.table(self))

    def to_latex(self) -> str:
        """A `tabular` that needs the booktabs package, with the margin of error at its foot."""
        return report.latex(self)

    def __str__(self) -> str:
        return report.describe(self).text()

    def _repr_html_(self) -> str:
        return report.describe(self).html()

    def __repr__(self) -> str:
        counts = ", ".join(f"{name!r}: {count:.10g}" for name, count in self.counts.items())
        return (
            f"<{type(self).__name__} {{{counts}}}, cost {self.cost:.10g}, value {self.value:.6g}>"
        )

    def _parts(self) -> Mapping[Any, "Design"]:
        return {None: self}


@attrs.frozen(repr=False)
class MinimaxDesign(Design):
    """A design from `Minimax`."""

    @property
    def worst_case(self) -> Scenarios:
        """The least favourable points with their weights; for given counts, their worst point."""
        return Scenarios(*self._outcome.worst[0])


@attrs.frozen(repr=False)
class StratifiedDesign(Design):
    """A design from `Stratified`."""

    @cached_property
    def strata(self) -> Mapping[str, Design]:
        """Each stratum's design, judged against its own optimum at equal cost without limits."""
        parts = self._outcome.layout.parts
        return {str(part.name): self._outcome.stratum(b) for b, part in enumerate(parts)}

    @property
    def gain(self) -> float:
        """The variance with this cost split by population, limits aside, over this design's."""
        return self._outcome.proportional_variance() / self.variance

    @property
    def invitations(self) -> dict[str, float]:
        """How many to invite, by pattern, summed over the strata."""
        total: dict[str, float] = dict.fromkeys(self.counts, 0)
        for design in self.strata.values():
            for name, count in design.invitations.items():
                total[name] += count
        return total

    def _parts(self) -> Mapping[Any, Design]:
        return self.strata
