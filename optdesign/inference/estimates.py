"""A population-weighted target in many surveys at once: its value, variance and intervals."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from optdesign.core.information import InformationMatrix
from optdesign.errors import InputError, ModelError, NotEstimableError, combination
from optdesign.inference import profile
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.likelihood_set import Ends, LikelihoodSet
from optdesign.inference.term import Term
from optdesign.models.base import evaluator
from optdesign.models.targets import Function, Target
from optdesign.planning.request import quantile
from optdesign.validate import Array

_USUAL, _TOP = 1.92, 1e-6  # falls in the log likelihood: that of a 95% interval, and next to none


def values(terms: Sequence[Term]) -> Array:
    with np.errstate(invalid="ignore"):
        total = np.sum([term.values for term in terms], axis=0)
    if np.isnan(total).any():
        raise NotEstimableError(
            f"Cannot estimate {terms[0].target.name}: strata have infinite estimates of both signs."
        )
    return total


def variances(terms: Sequence[Term]) -> Array:
    """From the Fisher information at the estimates. Raises unless the data determine the target."""
    return np.sum([term.weight**2 * _variances(term) for term in terms], axis=0)


def information(term: Term) -> InformationMatrix:
    if term.observed and isinstance(term.likelihood, Counts):
        return term.likelihood.observed(term.which, term.points)
    return term.likelihood.total(term.points)


def _variance_at(likelihood: Likelihood, target: Target | Function, points: Array) -> Array:
    """Infinite where the information is blind to the target; NaN where either has no derivative."""
    try:
        return likelihood.total(points).variance(target.gradients(points)[..., None])
    except ModelError:
        if len(points) == 1:
            return np.full(1, np.nan)
        halves = np.array_split(points, 2)
        return np.concatenate([_variance_at(likelihood, target, half) for half in halves])


def _variances(term: Term) -> Array:
    """Infinite where the estimate stands but the large-sample formula says nothing."""
    evaluator(term.likelihood.model).require_current("fisher")
    own = _variance_at(term.likelihood, term.target, term.points)
    for i in np.flatnonzero(~np.isfinite(own)).tolist():
        _require_identified(term, i)
        _require_unique(term, i)
    if term.observed and np.isfinite(own).all():
        return information(term).variance(term.target.gradients(term.points)[..., None])
    return np.where(np.isnan(own), np.inf, own)


def _require_identified(term: Term, i: int) -> None:
    """Refuse a target that these patterns cannot see anywhere, and not just at the estimate."""
    if not term.concave:
        within = LikelihoodSet(term.peaks.take(np.array([i])), _USUAL)
        rays = within.samples[0, within.inside[0]][::-1]
        centre, p = term.likelihood.domain.centre, term.points[i]
        nearby = np.vstack([p + 0.9 * (centre - p), (p + rays[:: len(rays) // 8 + 1]) / 2])
        elsewhere = _variance_at(term.likelihood, term.target, nearby)
        if np.isfinite(elsewhere).any():
            return
        if np.isnan(elsewhere).all():  # the model's own error says why
            term.likelihood.total(nearby[:1])
            return
    raise _blind(term, i)


def _require_unique(term: Term, i: int) -> None:
    """Refuse a target that takes different values at equally likely points."""
    likelihood, survey, p = term.likelihood, term.which[[i]], term.points[[i]]
    if np.isinf(term.values[i]):
        return
    # Information can vanish on the edge alone, as when every pool is positive. The estimate then
    # stands if the likelihood falls away from it.
    if likelihood.domain.on_edge(p)[0]:
        with suppress(ModelError):
            ways = _blind_spot(term, i) * np.array([[1], [-1]])
            far = p + np.minimum(likelihood.domain.room(p, ways), 1e3)[:, None] * ways
            if likelihood.values(survey.repeat(2), far).min() < term.peaks.heights[i, 0] - 1e-3:
                return
    sets = LikelihoodSet(term.peaks.take(np.array([i, i])), np.array([_TOP, _USUAL]))
    low, high, _ = sets.range(term.target.attempt)
    if high[0] - low[0] > 0.1 * min(high[1] - low[1], 1e300):
        raise _blind(term, i)


def _blind_spot(term: Term, i: int) -> Array:
    p = term.points[[i]]
    total = term.likelihood.information(p).at(0).matrix(term.likelihood.units)
    return total.null_direction(term.target.gradients(p)[0][:, None])


def _blind(term: Term, i: int) -> NotEstimableError:
    where = f" in stratum {term.name!r}" if term.name else ""
    why = "it takes different values at equally likely points"
    with suppress(ModelError):
        change = combination(term.likelihood.domain.names, _blind_spot(term, i))
        why = f"the data cannot see a change in the direction {change}, which moves it"
    return NotEstimableError(f"Cannot estimate {term.target.name}{where}: {why}.")


def check_method(method: str) -> None:
    if not isinstance(method, str) or method not in ("profile", "wald"):
        raise InputError(f"The interval's method must be 'profile' or 'wald', not {method!r}.")


def intervals(terms: Sequence[Term], confidence: float, method: str) -> Ends:
    check_method(method)
    z, middle = quantile(confidence), values(terms)
    if method == "wald":
        margin = z * np.sqrt(variances(terms))
        middle = np.where(np.isinf(margin), 0, middle)
        return Ends(middle - margin, middle + margin, np.zeros(len(middle), bool))
    errors = None
    if all(term.concave for term in terms):
        errors = np.sqrt([variances([term]) for term in terms])
    else:  # the set has a range even where the estimate is not unique
        for term in terms:
            own = _variance_at(term.likelihood, term.target, term.points)
            for i in np.flatnonzero(~np.isfinite(own)).tolist():
                _require_identified(term, i)
    low, high, walled = profile.ends(terms, z, errors)
    return Ends(np.minimum(low, middle) + 0, np.maximum(high, middle) + 0, walled)
