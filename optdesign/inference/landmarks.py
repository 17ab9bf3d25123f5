"""Starts that the data suggest.

A grid by decades misses a narrow peak far from zero, such as a mean of 37 ± 0.4 or the year 2012.
Such a parameter lies among the observations or the settings, and its companion is about their
spread.
"""

from contextlib import suppress

import numpy as np

from optdesign.inference.edges import HORIZON, quiet
from optdesign.inference.likelihood import Likelihood
from optdesign.numerics import spread
from optdesign.validate import Array

_QUANTILES = np.linspace(0, 1, 13)
_SHARES = np.array([1, 0.4, 0.15, 0.05])  # of a standard deviation


@quiet
def marks(likelihood: Likelihood, survey: int) -> tuple[Array, Array]:
    """Values for a parameter that is a location, and for one that is a scale or a rate."""
    y, owners = likelihood.observations(survey)
    samples = [y]
    with suppress(TypeError, ValueError):
        settings = np.array([t.setting for t in likelihood.patterns], float)
        settings = settings.reshape(len(settings), -1)[:, 0]
        samples += [settings, y / settings[owners]]
    locations, scales = [np.zeros(0)], [np.zeros(0)]
    for sample in samples:
        if (sample := sample[np.isfinite(sample)]).size:
            quantiles, deviation = np.quantile(sample, _QUANTILES), sample.std()
            locations.append(quantiles)
            derived = [deviation**2, 1 / deviation, 1 / quantiles[6], np.log(quantiles[6])]
            scales.append(np.append(deviation * _SHARES, derived))
    found = (np.concatenate(own) for own in (locations, scales))
    location, scale = (np.unique(own[np.abs(own) < HORIZON]) for own in found)
    return location, scale


def points(likelihood: Likelihood, survey: int) -> Array:
    """Seeded points with each parameter at a location, at a scale, or at an ordinary value."""
    domain, (locations, scales) = likelihood.domain, marks(likelihood, survey)
    k, rng = len(domain.names), np.random.default_rng(0)
    if not locations.size or (domain.high - domain.low <= 1).all():
        return np.zeros((0, k))
    count, columns = 40 if k == 1 else min(60 * 2**k, 1500), []
    for low, high in zip(domain.low, domain.high):
        ordinary = (
            np.linspace(low, high, 11)[1:-1] if high - low < np.inf else spread.ordinary(low, high)
        )
        kinds = [own[(low < own) & (own < high)] for own in (locations, scales, ordinary)]
        kinds = [own for own in kinds[2 if high - low <= 1 else 0 :] if own.size]
        draws = np.array([rng.choice(own, count) for own in kinds])
        columns.append(draws[rng.integers(len(kinds), size=count), np.arange(count)])
    return domain.clip(np.unique(np.column_stack(columns), axis=0))
