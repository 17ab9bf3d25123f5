"""Small checks of a model's own algebra."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from hypothesis import strategies as st

from optdesign.models import targets
from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.models.parts import Pattern
from optdesign.numerics import derivatives
from optdesign.testing.running import Draw, PremiseError, Property, require, show
from optdesign.testing.strategies import points
from optdesign.validate import Array

DRAWS = 3000  # observations for a check by sampling


def _cases(
    model: ParametricModel, draw: Draw, interior: bool = True, most: int = 100
) -> Iterator[tuple[Array, Pattern, str]]:
    """A point, with every pattern or a stretch of them, and the words for where that is."""
    schema, p = schema_of(model), draw(points(model, interior=interior))
    stride = -(-len(schema.costs) // most)
    for t in range(draw(st.integers(0, stride - 1)), len(schema.costs), stride):
        yield p, schema.patterns[t], f"pattern {schema.names[t]!r} at {schema.domain.describe(p)}"


def _fisher(model: ParametricModel, p: Array, pattern: Pattern) -> Array:
    return evaluator(model).call("fisher", p, pattern, shape=(len(p), len(p)))


def _sizes(*matrices: Array) -> Array:
    """The natural size of each entry, whatever the parameters' units."""
    roots = np.sqrt(np.max([np.abs(matrix.diagonal()) for matrix in matrices], axis=0))
    return np.outer(roots, roots) + 1e-10 * roots.max() ** 2 + 1e-300


def _numerical(
    model: ParametricModel, p: Array, method: str, calls: list[tuple[Any, ...]]
) -> tuple[Array, Array]:
    """The stacked results of calls to a method, and their derivatives by finite differences."""

    def function(at: Array) -> Array:
        return np.array(
            [
                np.concatenate([evaluator(model).call(method, q, *args).ravel() for args in calls])
                for q in at
            ]
        )

    values = function(p[None])
    return values[0], derivatives.jacobian(
        function, p[None], values, schema_of(model).domain, method
    )[0]


def declarations(model: ParametricModel, draw: Draw) -> None:
    """Names are unique, costs are positive, and every named target makes sense."""
    schema = schema_of(model)
    for t in np.flatnonzero(~(schema.costs > 0) | np.isinf(schema.costs)).tolist():
        require(
            False,
            f"the cost of pattern {schema.names[t]!r} is {schema.costs[t]}; it must be positive",
        )
    p = draw(points(model, interior=True))
    for name in model.targets:
        targets.resolve(model, name).values(p[None])


def probabilities(model: ParametricModel, draw: Draw) -> None:
    """They are non-negative and sum to 1, on the edge too."""
    if not isinstance(model, DiscreteModel):
        raise PremiseError("the model is not a DiscreteModel")
    for p, pattern, where in _cases(model, draw, interior=False):
        chances = evaluator(model).call("probabilities", p, pattern)
        require(chances.min() >= -1e-12, f"{where} has a negative probability: {show(chances)}")
        require(
            abs(chances.sum() - 1) <= 1e-9,
            f"{where} has probabilities that sum to {chances.sum():.12g}, not 1",
        )
        labels = discrete_evaluator(model).labels(pattern)
        require(
            len(labels) == len(set(map(repr, labels))) == chances.size,
            f"{where} has {chances.size} probabilities for the outcomes {labels}",
        )


def jacobian(model: ParametricModel, draw: Draw) -> None:
    """A hand-written Jacobian matches finite differences."""
    if not isinstance(model, DiscreteModel) or not evaluator(model).overrides("jacobian"):
        raise PremiseError("the model has no hand-written Jacobian")
    widths = schema_of(model).domain.widths
    for p, pattern, where in _cases(model, draw):
        expected = _numerical(model, p, "probabilities", [(pattern,)])[1]
        given = evaluator(model).call("jacobian", p, pattern, shape=expected.shape)
        close = np.abs(given - expected) <= 1e-6 * np.abs(expected).max(axis=0) + 1e-10 / widths
        require(
            close.all(),
            f"{where} has the Jacobian {show(given)}, but finite differences give {show(expected)}",
        )


def fisher_symmetric(model: ParametricModel, draw: Draw) -> None:
    for p, pattern, where in _cases(model, draw):
        matrix = _fisher(model, p, pattern)
        require(
            (np.abs(matrix - matrix.T) <= 1e-9 * _sizes(matrix)).all(),
            f"{where} has information that is not symmetric: {show(matrix)}",
        )


def fisher_semidefinite(model: ParametricModel, draw: Draw) -> None:
    for p, pattern, where in _cases(model, draw):
        matrix = _fisher(model, p, pattern)
        roots = np.sqrt(_sizes(matrix).diagonal())
        least = np.linalg.eigvalsh(matrix / np.outer(roots, roots))[0]
        require(
            least >= -1e-8,
            f"{where} has information that is not positive semidefinite: {show(matrix)}",
        )


def fisher_is_score_covariance(model: ParametricModel, draw: Draw) -> None:
    """Exactly, by a sum over the outcomes."""
    if not isinstance(model, DiscreteModel):
        raise PremiseError("the model is not a DiscreteModel")
    widths = schema_of(model).domain.widths
    for p, pattern, where in _cases(model, draw, most=30):
        labels = discrete_evaluator(model).labels(pattern)
        if len(labels) <= 64 or evaluator(model).overrides("likelihood"):
            chances, slopes = _numerical(model, p, "likelihood", [(pattern, y) for y in labels])
        else:
            chances, slopes = _numerical(model, p, "probabilities", [(pattern,)])
        scores = slopes[chances > 0] / np.sqrt(chances[chances > 0])[:, None]
        expected, given = scores.T @ scores, _fisher(model, p, pattern)
        # 1 - P keeps few digits when P is near 1, and then so does the information.
        rounding = 1e-6 + min(1e-11 / chances[chances > 0].min(), 1e-3)
        close = np.abs(given - expected) <= rounding * _sizes(given, expected) + 1e-7 / np.outer(
            widths, widths
        )
        require(
            close.all(),
            f"{where} has the Fisher information {show(given)}, but the covariance of the score "
            f"is {show(expected)}",
        )


def fisher_by_sampling(model: ParametricModel, draw: Draw) -> None:
    """The same from the model's own samples, to within six Monte Carlo errors."""
    if type(model).sample is DiscreteModel.sample:
        raise PremiseError("the exact check covers it")
    if type(model).sample is ParametricModel.sample:
        raise PremiseError(
            "the model has no `sample` method, so its Fisher information is unchecked"
        )
    domain = schema_of(model).domain
    for p, pattern, where in _cases(model, draw, most=5):
        given, seen = (
            _fisher(model, p, pattern),
            evaluator(model).run("sample", p, pattern, DRAWS, np.random.default_rng(0)),
        )
        require(
            hasattr(seen, "__len__") and len(seen) == DRAWS,
            f"{where}: `sample` must return `size` observations",
        )
        if Counter(np.asarray(y).tobytes() for y in seen).most_common(1)[0][1] > DRAWS - 100:
            continue  # too few of the rare outcomes to judge by
        room = np.minimum(*(domain.room(p, sign * np.eye(len(p))) for sign in (1, -1)))
        steps = 1e-4 * np.minimum(
            room, np.minimum(np.abs(given.diagonal()) ** -0.5, domain.widths + np.abs(p))
        )
        ends = np.array(
            [
                [evaluator(model).run("log_likelihood", p + step, pattern, y) for y in seen]
                for step in np.vstack([np.diag(steps), -np.diag(steps)])
            ],
            float,
        )
        scores = (ends[: len(p)] - ends[len(p) :]).reshape(len(p), -1).T / (2 * steps)
        products = scores[:, :, None] * scores[:, None]
        expected, sizes = products.mean(axis=0), _sizes(given, products.mean(axis=0))
        close = np.abs(given - expected) <= 6 * np.maximum(products.std(axis=0), sizes) / math.sqrt(
            DRAWS
        )
        require(
            close.all(),
            f"{where} has the Fisher information {show(given)}, but the covariance of the score "
            f"is about {show(expected)}",
        )
        centred = np.abs(scores.mean(axis=0)) <= 6 * np.sqrt(sizes.diagonal() / DRAWS)
        require(
            centred.all(),
            f"{where} has a mean score of {show(scores.mean(axis=0))}, not 0: `sample` and "
            "`likelihood` disagree",
        )


def batched_agrees(model: ParametricModel, draw: Draw) -> None:
    """`information` agrees with `fisher`, and `log_likelihood` with `likelihood`."""
    schema, batched = schema_of(model), None
    for p, pattern, where in _cases(model, draw):
        if (
            evaluator(model).overrides("log_likelihood")
            and type(model).sample is not ParametricModel.sample
        ):
            y = evaluator(model).run("sample", p, pattern, 1, np.random.default_rng(0))[0]
            log, plain = (
                evaluator(model).call(method, p, pattern, y).item()
                for method in ("log_likelihood", "likelihood")
            )
            require(
                math.isclose(math.exp(log), plain, rel_tol=1e-8),
                f"{where}: `log_likelihood` is not the logarithm of `likelihood` for y = {y}",
            )
        if batched is None:
            batched = evaluator(model).call(
                "information", p, shape=(len(schema.costs), len(p), len(p))
            )
        single, own = _fisher(model, p, pattern), batched[schema.index(pattern)]
        close = np.abs(single - own) <= 1e-6 * _sizes(single, own) + 1e-9 * _sizes(
            np.abs(batched).max(axis=0)
        )
        require(
            close.all(),
            f"{where}: `information` gives {show(own)}, but `fisher` gives {show(single)}",
        )


CHECKS: dict[str, Property] = {
    check.__name__: check
    for check in (
        declarations,
        probabilities,
        jacobian,
        fisher_symmetric,
        fisher_semidefinite,
        fisher_is_score_covariance,
        fisher_by_sampling,
        batched_agrees,
    )
}
