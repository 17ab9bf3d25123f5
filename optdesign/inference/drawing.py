"""Surveys drawn from a model, as their likelihood."""

import numpy as np

from optdesign.errors import ModelError, OptDesignError
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.observations import observed
from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.validate import Array


def drawn(
    model: ParametricModel,
    columns: Array,
    units: Array,
    p: Array,
    count: int,
    rng: np.random.Generator,
) -> Likelihood:
    """`count` surveys drawn at p."""
    schema, sizes = schema_of(model), np.ceil(units.round(6)).clip(1).astype(int).tolist()
    if isinstance(model, DiscreteModel):
        table, starts = discrete_evaluator(model).table(p[None], columns)
        shares = [own / own.sum() for own in np.split(table[0], starts[1:-1])]
        counts = [rng.multinomial(n, own, count) for n, own in zip(sizes, shares)]
        return Counts(model, columns, np.hstack(counts).astype(float))
    evaluator(model).require_current("sample")
    data = [
        [
            evaluator(model).run("sample", p, schema.patterns[t], n, rng)
            for t, n in zip(columns, sizes)
        ]
        for _ in range(count)
    ]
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
