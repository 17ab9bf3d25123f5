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
    """From the Fisher information at the estimates."""
    result = []
    for term in terms:
        u = term.target.gradients(term.points)[..., None]
        own = term.likelihood.total(term.points).variance(u)
        for i in np.flatnonzero(np.isinf(own))[:1]:
            spot = (
                term.likelihood.information(term.points[[i]])
                .at(0)
                .total(term.likelihood.units)
                .blind_spot(u[i])
            )
            where = f" in stratum {term.name!r}" * bool(term.name)
            raise NotEstimableError(
                f"Cannot estimate {term.target.name}{where}: the data cannot see a change in the "
                f"direction {combination(term.likelihood.domain.names, spot)}, which moves it."
            )
        result.append(term.weight**2 * own)
    return np.sum(result, axis=0)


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
    # Drop the digits that are noise, so that an end on the domain's edge is exactly there.
    grid = 10 ** (9 - np.floor(np.log10(spreads.max(axis=0))))
    low, high = (np.round(profile.end(terms, spreads, z, side) * grid) / grid for side in (-1, 1))
    return np.minimum(low, middle) + 0, np.maximum(high, middle) + 0
