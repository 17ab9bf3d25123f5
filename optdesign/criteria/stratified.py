"""One budget across strata (Theorems 3 and 4)."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs

from optdesign import validate
from optdesign.criteria.base import Criterion, Single
from optdesign.criteria.bayesian import Bayesian
from optdesign.criteria.layout import Part
from optdesign.criteria.local import COptimal
from optdesign.criteria.minimax import Minimax
from optdesign.errors import InputError, listed
from optdesign.results.result import StratifiedDesign

MAX_STRATA = 1_000_000


@attrs.frozen
class Stratum:
    """A part of the population, with a model and a criterion of its own.

    Attributes:
        name: Unique among the strata.
        population: Its weight in the overall estimate, on any scale.
        criterion: `COptimal`, `Bayesian`, or a `Minimax` that is not relative.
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
        if not isinstance(criterion, COptimal | Bayesian | Minimax) or getattr(
            criterion, "relative", False
        ):
            raise InputError(
                f"The criterion{of} must give a variance: COptimal, Bayesian or a Minimax that "
                f"is not relative; not {validate.brief(criterion)}."
            )


@attrs.frozen(eq=False, init=False)
class Stratified(Criterion):
    """The least variance of the population-weighted target (Theorems 3 and 4).

    Args:
        strata: Districts, symptom groups or any other parts whose shares are known.
    """

    strata: tuple[Stratum, ...]

    _result = StratifiedDesign

    def __init__(self, strata: Iterable[Stratum]) -> None:
        given = validate.several("strata", strata, Stratum)
        validate.distinct("strata", [stratum.name for stratum in given])
        validate.whole("The number of strata", len(given), most=MAX_STRATA)
        self.__attrs_init__(given)

    def _parts(self) -> Sequence[Part]:
        total = sum(float(stratum.population) for stratum in self.strata)
        return [
            Part(
                s.name, s.population / total, s.criterion, s.design_effect, s.response_rate, s.size
            )
            for s in self.strata
        ]

    def _title(self) -> str:
        targets = listed(dict.fromkeys(stratum.criterion._own.name for stratum in self.strata), 3)
        return f"least variance of population-weighted {targets}, in {len(self.strata):,} strata"

    def _inputs(self) -> dict[str, Any]:
        strata = [
            {
                k: v
                for k, v in attrs.asdict(s, recurse=False).items()
                if k != "criterion" and v is not None
            }
            | s.criterion._inputs()
            for s in self.strata
        ]
        if len({id(stratum.criterion._model) for stratum in self.strata}) > 1:
            return {"strata": strata}
        models = [stratum.pop("model") for stratum in strata]
        return {"model": models[0], "strata": strata}
