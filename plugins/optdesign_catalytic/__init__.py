"""The force of infection from serology by age. The patterns are ages."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib import resources
from typing import Any

import optdesign as od

_NEGLIGIBLE = 1e-16  # of rate times years: below this, 1 - exp(-x) equals x in double precision


class Catalytic(od.DiscreteModel):
    """The force of infection from serology by age, with optional age bands and waning.

    The parameters are `force` (or `force_1`, `force_2`, ... by band) and perhaps `waning`, as
    yearly rates. The targets are the first force, and `immune_at_A` for each age A on offer.

    Args:
        ages: The ages that can be sampled.
        breaks: The ages at which the force of infection changes.
        waning: Whether antibodies are lost at an unknown rate.
        cost: The cost of one sample, or one for each age: a list, or a mapping by age.
        immune_at: More ages to offer the share immune at.
    """

    setting_name = "age"

    def __init__(
        self,
        *,
        ages: Iterable[float] = range(1, 81),
        breaks: Iterable[float] = (),
        waning: bool = False,
        cost: float | Iterable[float] = 1,
        immune_at: Iterable[float] = (),
    ) -> None:
        ages = list(ages)
        self.edges = [0, *breaks, math.inf]
        self.waning = waning
        costs = _costs(cost, ages)
        if not ages or not all(0 < age < math.inf for age in ages) or len(costs) != len(ages):
            raise od.InputError(f"ages must be positive, with one cost or a cost each; not {ages}.")
        if not all(a < b for a, b in itertools.pairwise(self.edges)):
            raise od.InputError(f"breaks must be positive and increasing, not {self.edges[1:-1]}.")
        if not isinstance(waning, bool):
            raise od.InputError(f"waning must be true or false, not {waning!r}.")
        bands = len(self.edges) - 1
        names = ["force"] if bands == 1 else [f"force_{i + 1}" for i in range(bands)]
        if waning:
            names.append("waning")
        self.parameters = [od.Parameter(name, low=0) for name in names]
        self.patterns = [od.Pattern(f"age {a:g}", c, setting=a) for a, c in zip(ages, costs)]
        self.targets = {names[0]: {names[0]: 1}} | {
            f"immune_at_{age:g}": partial(self.immune, age=age) for age in [*immune_at, *ages]
        }

    def pattern_for(self, setting: Any) -> od.Pattern:
        """An age that was not on offer. Only a fit sees it, so its cost is nominal."""
        if isinstance(setting, str) or setting < 0:
            raise od.InputError(f"An age must be one number of years, from 0, not {setting!r}.")
        return od.Pattern(f"age {setting:.15g}", self.patterns[0].cost, setting=setting)

    def immune(self, p: Any, age: float) -> float:
        """The share with antibodies at this age."""
        return self._shares(p, age)[1]

    def _shares(self, p: Any, age: float) -> list[float]:
        """The shares susceptible and immune at this age.

        In a band with force f and waning w, the share immune y follows y' = f (1 - y) - w y. With
        r = f + w, after t years it is y exp(-r t) + f (1 - exp(-r t)) / r. The share susceptible
        is alike, with w for f. Both are carried, as one minus the other would lose the smaller.
        """
        waning = p[-1] if self.waning else 0
        susceptible = 1.0
        immune = 0.0
        for force, (start, end) in zip(p, itertools.pairwise(self.edges)):
            years = max(min(age, end) - start, 0)
            rate = force + waning
            decay = math.exp(-rate * years)
            exposure = -math.expm1(-rate * years) / rate if rate * years > _NEGLIGIBLE else years
            susceptible = susceptible * decay + waning * exposure
            immune = immune * decay + force * exposure
        return [susceptible, immune]

    def outcomes(self, pattern: od.Pattern) -> list[str]:
        return ["negative", "positive"]

    def probabilities(self, p: Any, pattern: od.Pattern) -> list[float]:
        return self._shares(p.tolist() if hasattr(p, "tolist") else p, pattern.setting)


def _costs(cost: Any, ages: list[float]) -> list[float]:
    """A cost for each age, from one number, a list, or a mapping by age."""
    if not isinstance(cost, Iterable):
        return [cost] * len(ages)
    if hasattr(cost, "items"):
        by_age = {str(key).removeprefix("age ").removesuffix(".0"): c for key, c in cost.items()}
        if by_age.keys() == {f"{age:g}" for age in ages}:
            return [by_age[f"{age:g}"] for age in ages]
        keys = [key for key, _ in cost.items()]  # a Series may just have its rows' numbers
        are_row_numbers = all(isinstance(key, int) for key in keys) and keys == sorted(keys)
        if isinstance(cost, Mapping) or not are_row_numbers:
            raise od.InputError(f"cost needs exactly the ages {ages}, not {list(by_age)}.")
    return list(cost)


@od.hookimpl
def optdesign_models() -> dict[str, Callable[..., od.ParametricModel]]:
    return {"catalytic": Catalytic}


@od.hookimpl
def optdesign_examples() -> dict[str, str]:
    return {"catalytic": resources.files(__name__).joinpath("catalytic.toml").read_text("utf-8")}
