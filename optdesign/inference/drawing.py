"""Surveys drawn from a model, as their likelihood."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from optdesign.errors import ModelError, OptDesignError
from optdesign.inference.joint import Joint
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.readings import observed
from optdesign.inference.space import Space
from optdesign.models import evidence
from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.models.distribution import DistributionModel
from optdesign.validate import Array

_UNIT_DECIMALS = 6  # so that rounding error in a whole number of units is not rounded up

Plan = tuple[ParametricModel, Array, Array]
"""A model, the numbers of some of its patterns, and the units on each."""


def redrawn(likelihood: Likelihood, p: Array, count: int, rng: np.random.Generator) -> Likelihood:
    """`count` surveys with the same plan, drawn at p."""
    plans = [(part.model, part.columns, part.units) for part, _ in likelihood.parts]
    space = likelihood.space if isinstance(likelihood, Joint) else None
    return draw_together(plans, space, p, count, rng)


def draw_together(
    plans: Sequence[Plan], space: Space | None, p: Array, count: int, rng: np.random.Generator
) -> Likelihood:
    """Of the strata in a space, with its evidence drawn afresh; without one, of a lone stratum."""
    if space is None:
        return draw_surveys(*plans[0], p, count, rng)
    parts = [draw_surveys(*plan, p[own], count, rng) for plan, own in zip(plans, space.places)]
    seen = [evidence.draw(piece, p[j], count, rng) for j, piece in space.evidence.items()]
    return Joint(space, parts, np.reshape(seen, (-1, count)).T)


def draw_surveys(
    model: ParametricModel,
    columns: Array,
    units: Array,
    p: Array,
    count: int,
    rng: np.random.Generator,
) -> Likelihood:
    """`count` surveys drawn at p, with `units[i]`, rounded up, on the pattern `columns[i]`."""
    sizes = np.ceil(units.round(_UNIT_DECIMALS)).clip(1).astype(int).tolist()
    if isinstance(model, DiscreteModel):
        table, starts = discrete_evaluator(model).table(p[None], columns)
        counts = [
            rng.multinomial(size, probabilities / probabilities.sum(), count)
            for size, probabilities in zip(sizes, np.split(table[0], starts[1:-1]))
        ]
        return Counts(model, columns, np.hstack(counts).astype(float))

    evaluator(model).require_current("sample")
    patterns = [schema_of(model).patterns[t] for t in columns]
    sample = partial(evaluator(model).run, "sample", p)
    data: list[Any]
    if isinstance(model, DistributionModel) and not evaluator(model).overrides("sample"):
        draws = [
            sample(t, count * size, rng).reshape(count, -1) for t, size in zip(patterns, sizes)
        ]
        data = list(zip(*draws))
    else:
        data = [[sample(t, size, rng) for t, size in zip(patterns, sizes)] for _ in range(count)]
    try:
        if [len(own) for own in data[0]] != sizes:
            raise TypeError("it has the wrong length")
        return observed(model, columns, data)
    except OptDesignError:
        raise
    except TypeError as error:
        raise ModelError(
            f"{type(model).__name__}.sample must return `size` observations: {error}"
        ) from error
