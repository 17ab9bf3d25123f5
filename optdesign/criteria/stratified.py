"""One budget across strata (Theorems 3 and 4)."""

from collections.abc import Iterable

import attrs

from optdesign import validate
from optdesign.criteria.base import Criterion, Single, strata_of
from optdesign.errors import InputError
from optdesign.planning.strata import Strata, StratumRecord

MAX_STRATA = 1_000_000


@attrs.frozen
class Stratum:
    """A part of the population, with a model and a criterion of its own.

    Attributes:
        name: Unique among the strata.
        population: Its weight in the overall estimate, on any scale.
        criterion: `COptimal`, `Bayesian`, or a `Minimax` that is not relative, on one target.
        design_effect: Multiplies its variance, on top of the design effect given to `solve`.
        size: How many people there are to invite, if that could run out.
        response_rate: Multiplies the response rate given to `solve`.
    """

    name: str
    population: float
    criterion: Single
    design_effect: float = attrs.field(default=1, kw_only=True)
    size: int | None = attrs.field(default=None, kw_only=True)
    response_rate: float = attrs.field(default=1, kw_only=True)

    def __attrs_post_init__(self) -> None:
        of = f" of stratum {validate.label('The name of a stratum', self.name)!r}"
        validate.positive("The population" + of, self.population)
        validate.positive("The design_effect" + of, self.design_effect)
        validate.proportion("The response_rate" + of, self.response_rate, zero=False)
        if self.size is not None:
            validate.whole("The size" + of, self.size)
        criterion = self.criterion
        if not isinstance(criterion, Single) or strata_of(criterion)[0].value_name:
            raise InputError(
                f"The criterion{of} must give a variance: COptimal, Bayesian or a Minimax that "
                f"is not relative, each on one target; not {validate.brief(criterion)}."
            )


@attrs.frozen(eq=False, init=False)
class Stratified(Criterion):
    """The least variance of the population-weighted target (Theorems 3 and 4).

    Args:
        strata: Districts, symptom groups or any other parts whose shares are known.
        shared: The names of parameters that are one and the same in every stratum that has them,
            such as a test's accuracy. Those with the same name and evidence are shared anyway.
    """

    strata: tuple[Stratum, ...]
    shared: tuple[str, ...]

    def __init__(self, strata: Iterable[Stratum], *, shared: Iterable[str] = ()) -> None:
        given = validate.several("strata", strata, Stratum)
        validate.distinct("strata", [stratum.name for stratum in given])
        validate.whole("The number of strata", len(given), most=MAX_STRATA)
        self.__attrs_init__(given, validate.several("shared", shared, str))

    def _records(self) -> Strata:
        total = sum(float(stratum.population) for stratum in self.strata)
        return [_record(own, own.population / total, self.shared) for own in self.strata]


def _record(stratum: Stratum, share: float, shared: tuple[str, ...]) -> StratumRecord:
    (own,) = strata_of(stratum.criterion)
    return StratumRecord(
        evaluator=own.evaluator,
        belief=own.belief,
        measure=own.measure,
        watch=own.watch,
        name=stratum.name,
        population=stratum.population,
        share=share,
        design_effect=stratum.design_effect,
        response_rate=stratum.response_rate,
        size=stratum.size,
        shared=shared,
    )
