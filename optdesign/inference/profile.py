"""Profile likelihood intervals: the range of a target over the likelihood set."""

from collections.abc import Sequence

import numpy as np

from optdesign.inference import sharing, tilting
from optdesign.inference.likelihood_set import Ends, LikelihoodSet
from optdesign.inference.term import Term
from optdesign.validate import Array


def ends(terms: Sequence[Term], z: float, errors: Array | None) -> Ends:
    """Where the profile of the terms' sum has fallen by z² / 2.

    `errors` has each term's standard errors; only concave terms need them.
    """
    if errors is not None:
        return _concave(terms, errors, z)
    if len(terms) == 1:
        term, drop = terms[0], z**2 / 2
        if drop not in term.peaks.sets:
            term.peaks.sets[drop] = LikelihoodSet(term.peaks, drop)
        low, high, walled = term.peaks.sets[drop].range(term.target.attempt)
        return Ends(term.weight * low, term.weight * high, walled)
    return sharing.ends(terms, z)


def _concave(terms: Sequence[Term], errors: Array, z: float) -> Ends:
    scales = errors.copy()
    for term, scale in zip(terms, scales):
        domain = term.likelihood.domain
        across = term.weight * np.abs(term.target.gradients(term.points) * domain.widths).max(
            axis=1
        )
        # On the edge the standard error can be 0, while the interval is about 1 / units wide.
        edge = domain.on_edge(term.points) | (scale == 0)
        scale[:] = np.where(
            edge, np.maximum(scale, 0.1 * across / term.likelihood.units.sum()), scale
        )
        if np.isfinite(domain.high - domain.low).all():
            scale[:] = np.minimum(scale, across)
    # Drop the digits that are noise, so that an end on the domain's edge is exactly there.
    grid, scale = 10 ** (9 - np.floor(np.log10(scales.max(axis=0)))), np.linalg.norm(scales, axis=0)
    low, high = (np.round(tilting.end(terms, scale, z, side) * grid) / grid for side in (-1, 1))
    return Ends(low, high, np.zeros(len(low), bool))
