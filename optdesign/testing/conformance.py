"""Small checks of a model's own algebra.

Each takes the model and Hypothesis's `draw`. It raises `AssertionError` if the model is wrong, and
`PremiseError` if the check does not apply.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from hypothesis import strategies as st

from optdesign.display import show
from optdesign.models import targets
from optdesign.models.base import ParametricModel, evaluator, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.models.parts import Pattern
from optdesign.numerics import derivatives
from optdesign.testing.running import Draw, PremiseError, Property, require
from optdesign.testing.strategies import points
from optdesign.tolerances import PROBABILITY_DEFICIT, TINY
from optdesign.validate import Array

DRAWS = 3000  # observations for a check by sampling
_STANDARD_ERRORS = 6  # by which a Monte Carlo estimate may miss
_LEAST_OTHERS = 100  # of the draws must differ from the commonest, to have any to judge by
_SCORE_STEP = 1e-4  # of a parameter's scale, for the central differences of the log likelihood

_SUM_ERROR = 1e-9  # in the probabilities: ten times stricter than the solvers' PROBABILITY_SUM
_LOG_ERROR = 1e-8  # relative, between the likelihood and the exponential of its logarithm
_SIZE_FLOOR = 1e-10  # of the largest diagonal entry, so that a row of zeros has a size too
# Relative to `_entry_sizes`, or to the largest entry in a column of the Jacobian.
_ASYMMETRY = 1e-9
_NEGATIVE_EIGENVALUE = 1e-8
_MISMATCH = 1e-6  # between two routes to one quantity, either of which may use finite differences
_BATCH_NOISE = 1e-9  # of the largest entries of any pattern, since they are computed together
# Absolute, with each parameter's range as its unit: the noise of finite differences near zero.
_JACOBIAN_NOISE = 1e-10
_INFORMATION_NOISE = 1e-7
# 1 - P keeps few digits when P is near 1, and then so does the information.
_CANCELLATION = 1e-11  # over the least probability, it is added to _MISMATCH
_MOST_CANCELLATION = 1e-3  # but no more than this is


def _cases(
    model: ParametricModel, draw: Draw, interior: bool = True, most: int = 100
) -> Iterator[tuple[Array, Pattern, str]]:
    """One point, with each of `most` evenly spaced patterns, and the words for where that is."""
    schema = schema_of(model)
    p = draw(points(model, interior=interior))
    stride = math.ceil(len(schema.costs) / most)
    first = draw(st.integers(0, stride - 1))
    for t in range(first, len(schema.costs), stride):
        yield p, schema.patterns[t], f"pattern {schema.names[t]!r} at {schema.domain.describe(p)}"


def _fisher(model: ParametricModel, p: Array, pattern: Pattern) -> Array:
    return evaluator(model).call("fisher", p, pattern, shape=(len(p), len(p)))


def _entry_sizes(*matrices: Array) -> Array:
    """√(I_ii I_jj), the natural size of entry (i, j) whatever the parameters' units."""
    roots = np.sqrt(np.max([np.abs(matrix.diagonal()) for matrix in matrices], axis=0))
    return np.outer(roots, roots) + _SIZE_FLOOR * roots.max() ** 2 + TINY


def _values_and_jacobian(
    model: ParametricModel, p: Array, method: str, calls: list[tuple[Any, ...]]
) -> tuple[Array, Array]:
    """The stacked results of `method(p, *args)` for each of `calls`, and their Jacobian in p.

    The shapes are (results,) and (results, k). The Jacobian is by finite differences.
    """
    call = evaluator(model).call

    def stacked(q: Array) -> Array:
        return np.concatenate([call(method, q, *args).ravel() for args in calls])

    def function(at: Array) -> Array:
        return np.array([stacked(q) for q in at])

    values = function(p[None])
    jacobians = derivatives.jacobian(function, p[None], values, schema_of(model).domain, method)
    return values[0], jacobians[0]


def declarations(model: ParametricModel, draw: Draw) -> None:
    """Names are unique, costs are positive, and every named target makes sense."""
    schema = schema_of(model)
    sound = (schema.costs > 0) & np.isfinite(schema.costs)
    if not sound.all():
        t = int(sound.argmin())
        raise AssertionError(
            f"the cost of pattern {schema.names[t]!r} is {schema.costs[t]}; it must be positive"
        )
    p = draw(points(model, interior=True))
    for name in model.targets:
        targets.resolve(model, name).values(p[None])


def probabilities(model: ParametricModel, draw: Draw) -> None:
    """They are non-negative and sum to 1, on the edge too."""
    if not isinstance(model, DiscreteModel):
        raise PremiseError("the model is not a DiscreteModel")
    methods = discrete_evaluator(model)
    for p, pattern, where in _cases(model, draw, interior=False):
        P = methods.call("probabilities", p, pattern)
        require(P.min() >= -PROBABILITY_DEFICIT, f"{where} has a negative probability: {show(P)}")
        require(
            abs(P.sum() - 1) <= _SUM_ERROR,
            f"{where} has probabilities that sum to {P.sum():.12g}, not 1",
        )
        labels = methods.labels(pattern)
        require(
            len(labels) == len(set(map(repr, labels))) == P.size,
            f"{where} has {P.size} probabilities for the outcomes {labels}",
        )


def jacobian(model: ParametricModel, draw: Draw) -> None:
    """A hand-written Jacobian matches finite differences."""
    methods = evaluator(model)
    if not isinstance(model, DiscreteModel) or not methods.overrides("jacobian"):
        raise PremiseError("the model has no hand-written Jacobian")
    widths = schema_of(model).domain.widths
    for p, pattern, where in _cases(model, draw):
        _, expected = _values_and_jacobian(model, p, "probabilities", [(pattern,)])
        given = methods.call("jacobian", p, pattern, shape=expected.shape)
        allowed = _MISMATCH * np.abs(expected).max(axis=0) + _JACOBIAN_NOISE / widths
        require(
            (np.abs(given - expected) <= allowed).all(),
            f"{where} has the Jacobian {show(given)}, but finite differences give {show(expected)}",
        )


def fisher_symmetric(model: ParametricModel, draw: Draw) -> None:
    """The Fisher information is symmetric."""
    for p, pattern, where in _cases(model, draw):
        matrix = _fisher(model, p, pattern)
        require(
            (np.abs(matrix - matrix.T) <= _ASYMMETRY * _entry_sizes(matrix)).all(),
            f"{where} has information that is not symmetric: {show(matrix)}",
        )


def fisher_semidefinite(model: ParametricModel, draw: Draw) -> None:
    """Scaled to a unit diagonal, the Fisher information has no negative eigenvalue."""
    for p, pattern, where in _cases(model, draw):
        matrix = _fisher(model, p, pattern)
        roots = np.sqrt(_entry_sizes(matrix).diagonal())
        least = np.linalg.eigvalsh(matrix / np.outer(roots, roots))[0]
        require(
            least >= -_NEGATIVE_EIGENVALUE,
            f"{where} has information that is not positive semidefinite: {show(matrix)}",
        )


def fisher_is_score_covariance(model: ParametricModel, draw: Draw) -> None:
    """The Fisher information is Σ ∇P ∇P' / P, summed over the outcomes."""
    if not isinstance(model, DiscreteModel):
        raise PremiseError("the model is not a DiscreteModel")
    methods = discrete_evaluator(model)
    widths = schema_of(model).domain.widths
    noise = _INFORMATION_NOISE / np.outer(widths, widths)
    for p, pattern, where in _cases(model, draw, most=30):
        labels = methods.labels(pattern)
        if len(labels) <= 64 or methods.overrides("likelihood"):
            calls = [(pattern, y) for y in labels]
            P, gradients = _values_and_jacobian(model, p, "likelihood", calls)
        else:  # a call for each outcome would be slow
            P, gradients = _values_and_jacobian(model, p, "probabilities", [(pattern,)])
        possible = P > 0
        factor = gradients[possible] / np.sqrt(P[possible])[:, None]
        expected = factor.T @ factor
        given = _fisher(model, p, pattern)
        relative = _MISMATCH + min(_CANCELLATION / P[possible].min(), _MOST_CANCELLATION)
        allowed = relative * _entry_sizes(given, expected) + noise
        require(
            (np.abs(given - expected) <= allowed).all(),
            f"{where} has the Fisher information {show(given)}, but the covariance of the score "
            f"is {show(expected)}",
        )


def _scores(
    model: ParametricModel, p: Array, pattern: Pattern, sample: Any, fisher: Array
) -> Array:
    """∇ log L for each observation, by central differences, with shape (observations, k)."""
    domain = schema_of(model).domain
    run = evaluator(model).run
    axes = np.eye(len(p))
    room = np.minimum(domain.room(p, axes), domain.room(p, -axes))
    standard_errors = np.abs(fisher.diagonal()) ** -0.5
    steps = _SCORE_STEP * np.minimum(room, np.minimum(standard_errors, domain.widths + np.abs(p)))

    def log_likelihoods(at: Array) -> Array:
        return np.array([[run("log_likelihood", q, pattern, y) for y in sample] for q in at], float)

    differences = log_likelihoods(p + np.diag(steps)) - log_likelihoods(p - np.diag(steps))
    return differences.reshape(len(p), -1).T / (2 * steps)


def fisher_by_sampling(model: ParametricModel, draw: Draw) -> None:
    """In the model's own samples, the score has mean zero and the information as its covariance."""
    if type(model).sample is DiscreteModel.sample:
        raise PremiseError("the exact check covers it")
    if type(model).sample is ParametricModel.sample:
        raise PremiseError(
            "the model has no `sample` method, so its Fisher information is unchecked"
        )
    for p, pattern, where in _cases(model, draw, most=5):
        given = _fisher(model, p, pattern)
        sample = evaluator(model).run("sample", p, pattern, DRAWS, np.random.default_rng(0))
        require(
            hasattr(sample, "__len__") and len(sample) == DRAWS,
            f"{where}: `sample` must return `size` observations",
        )
        frequencies = Counter(np.asarray(y).tobytes() for y in sample)
        if max(frequencies.values()) > DRAWS - _LEAST_OTHERS:
            continue
        scores = _scores(model, p, pattern, sample, given)
        products = scores[:, :, None] * scores[:, None]
        expected = products.mean(axis=0)
        sizes = _entry_sizes(given, expected)
        allowed = _STANDARD_ERRORS * np.maximum(products.std(axis=0), sizes) / math.sqrt(DRAWS)
        require(
            (np.abs(given - expected) <= allowed).all(),
            f"{where} has the Fisher information {show(given)}, but the covariance of the score "
            f"is about {show(expected)}",
        )
        mean = scores.mean(axis=0)
        require(
            (np.abs(mean) <= _STANDARD_ERRORS * np.sqrt(sizes.diagonal() / DRAWS)).all(),
            f"{where} has a mean score of {show(mean)}, not 0: `sample` and `likelihood` disagree",
        )


def batched_agrees(model: ParametricModel, draw: Draw) -> None:
    """`information` agrees with `fisher`, and `log_likelihood` with `likelihood`."""
    schema = schema_of(model)
    methods = evaluator(model)
    can_sample = type(model).sample is not ParametricModel.sample
    batch = None
    for p, pattern, where in _cases(model, draw):
        if methods.overrides("log_likelihood") and can_sample:
            y = methods.run("sample", p, pattern, 1, np.random.default_rng(0))[0]
            log_likelihood = methods.call("log_likelihood", p, pattern, y).item()
            likelihood = methods.call("likelihood", p, pattern, y).item()
            require(
                math.isclose(math.exp(log_likelihood), likelihood, rel_tol=_LOG_ERROR),
                f"{where}: `log_likelihood` is not the logarithm of `likelihood` for y = {y}",
            )
        if batch is None:  # every case has the same p
            batch = methods.call("information", p, shape=(len(schema.costs), len(p), len(p)))
        single = _fisher(model, p, pattern)
        batched = batch[schema.index(pattern)]
        noise = _BATCH_NOISE * _entry_sizes(np.abs(batch).max(axis=0))
        require(
            (np.abs(single - batched) <= _MISMATCH * _entry_sizes(single, batched) + noise).all(),
            f"{where}: `information` gives {show(batched)}, but `fisher` gives {show(single)}",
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
