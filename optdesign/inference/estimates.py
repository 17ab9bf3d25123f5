"""A population-weighted target in many surveys at once: its value, variance and intervals."""

from collections.abc import Sequence

import numpy as np

from optdesign.design.request import quantile
from optdesign.errors import InputError, NotEstimableError, combination
from optdesign.inference import profile
from optdesign.inference.profile import Term
from optdesign.validate import Array


def values(terms: Sequence[Term]) -> Array:
    return np.sum([term.values() for term in terms], axis=0)


def variances(terms: Sequence[Term]) -> Array:
    """From the Fisher information at the estimates. Raises unless the data determine the target."""
    return np.sum([term.weight**2 * _variances(term) for term in terms], axis=0)


def _variances(term: Term) -> Array:
    likelihood, domain = term.likelihood, term.likelihood.domain
    u = term.target.gradients(term.points)[..., None]
    own = likelihood.total(term.points).variance(u)
    for i in np.flatnonzero(np.isinf(own)):
        p, survey = term.points[[i]], term.which[[i]]
        spot = likelihood.information(p).at(0).total(likelihood.units).blind_spot(u[i])
        # Information can vanish on the edge alone, as when every pool is positive. The estimate
        # then stands, with an infinite standard error, if the likelihood falls away from it.
        inside = p + 0.9 * (domain.centre - p)
        seen = likelihood.total(inside).variance(term.target.gradients(inside)[..., None]) < np.inf
        if seen[0] and domain.on_edge(p)[0]:
            ways = np.array([spot, -spot])
            far = p + np.minimum(domain.room(p, ways), 1e3)[:, None] * ways
            if (
                likelihood.values(survey.repeat(2), far).min()
                < likelihood.values(survey, p)[0] - 1e-3
            ):
                continue
        where = f" in stratum {term.name!r}" * bool(term.name)
        raise NotEstimableError(
            f"Cannot estimate {term.target.name}{where}: the data cannot see a change in the "
            f"direction {combination(domain.names, spot)}, which moves it."
        )
    return own


def check_method(method: str) -> None:
    if not isinstance(method, str) or method not in ("profile", "wald"):
        raise InputError(f"The interval's method must be 'profile' or 'wald', not {method!r}.")


def intervals(terms: Sequence[Term], confidence: float, method: str) -> tuple[Array, Array]:
    check_method(method)
    z, middle, spreads = (
        quantile(confidence),
        values(terms),
        np.sqrt([variances([t]) for t in terms]),
    )
    if method == "wald":
        return middle - z * np.linalg.norm(spreads, axis=0), middle + z * np.linalg.norm(
            spreads, axis=0
        )
    for term, spread in zip(terms, spreads):
        # On the edge the standard error can be 0, while the interval is about 1 / units wide.
        domain = term.likelihood.domain
        reach = np.abs(term.target.gradients(term.points) * domain.widths).max(axis=1)
        least = term.weight * np.where(reach > 0, reach, 1) / term.likelihood.units.sum()
        spread[:] = np.maximum(spread, 0.1 * least * (domain.on_edge(term.points) | (spread == 0)))
        # And it can be infinite, while the interval is no wider than the domain.
        wide = np.isinf(spread) | (np.isfinite(domain.high - domain.low).all() & (reach > 0))
        spread[wide] = np.minimum(spread, least * term.likelihood.units.sum())[wide]
    # Drop the digits that are noise, so that an end on the domain's edge is exactly there.
    grid = 10 ** (9 - np.floor(np.log10(spreads.max(axis=0))))
    low, high = (np.round(profile.end(terms, spreads, z, side) * grid) / grid for side in (-1, 1))
    return np.minimum(low, middle) + 0, np.maximum(high, middle) + 0
