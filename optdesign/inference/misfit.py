"""Whether the data contradict the model, and whether patterns were chosen by results.

The deviance has no chi-squared distribution on the boundary or with small counts, so it is judged
against surveys simulated from the fit and fitted again: a parametric bootstrap.
"""

import numpy as np

from optdesign.display import number
from optdesign.inference import edges
from optdesign.inference.climb import climb
from optdesign.inference.drawing import drawn
from optdesign.inference.likelihood import Counts, Likelihood
from optdesign.inference.maximum import Peaks
from optdesign.inference.observations import Means
from optdesign.models.discrete import discrete_evaluator
from optdesign.models.panel import PanelModel
from optdesign.validate import Array

LEVEL = 1e-3  # how often a true model is meant to be accused, over all strata together
_DRAWS, _AS_BAD = 5000, 5  # the fit passes once this many of those surveys are as bad as the data
_PLAIN = 12  # standard deviations of the bootstrap beyond which there is no need to draw them all
_FEW = 5  # observations on a pattern, below which their distribution can show nothing
_SMALL = 9.0  # no smaller deviance is as rare as LEVEL: one event of that probability gives 11.8


def contradiction(peaks: Peaks, strata: int) -> str | None:
    """What the model cannot explain, if anything. Raises ModelError if it cannot draw surveys."""
    likelihood, p = peaks.likelihood, peaks.estimates[0]
    deviance = -2 * float(peaks.heights[0, 0])
    if isinstance(likelihood, Means):
        return _normal(likelihood, deviance, LEVEL / strata)
    if isinstance(likelihood, Counts) and deviance < _SMALL:
        return None
    if fault := _wrong_shape(likelihood, p, LEVEL / strata):
        return fault
    if not _is_rare(likelihood, p, deviance - _allowance(likelihood, strata)):
        return None
    if isinstance(likelihood, Counts):
        return _worst_outcome(likelihood, p)
    return "the observations are far less likely at the best fit than those that it would produce"


def _wrong_shape(likelihood: Likelihood, p: Array, level: float) -> str | None:
    """Kolmogorov and Smirnov's test of each pattern's observations against draws from the fit.

    It is conservative, as the fit was made to these data. The distributions are compared between
    the values that were seen, so that rounded measurements pass.
    """
    y, owners = likelihood.observations(0)
    if not y.size:
        return None
    p, units = edges.just_inside(likelihood.domain, p[None])[0], likelihood.units
    sizes = np.where(units >= _FEW, 3 * units + 200, 1)
    rng = np.random.default_rng(0)
    draws, theirs = drawn(likelihood.model, likelihood.columns, sizes, p, 1, rng).observations(0)
    for t in np.flatnonzero(units >= _FEW) if draws.size else ():
        seen, made = np.sort(y[owners == t]), np.sort(draws[theirs == t])
        values = np.unique(seen)
        gaps = np.diff(values) if len(values) > 1 else np.ones(1)
        cuts = np.concatenate([values[:1] - gaps[0] / 2, values + np.append(gaps, gaps[-1]) / 2])
        if (made == made.round()).all():  # counts, of which some may never have been seen
            cuts = np.union1d(values - 0.5, values + 0.5)
        shares = np.array([own.searchsorted(cuts) / len(own) for own in (seen, made)])
        at = np.abs(shares[0] - shares[1]).argmax()
        limit = np.log(2 * len(units) / level) / 2 * (1 / len(seen) + 1 / len(made))
        if (shares[0, at] - shares[1, at]) ** 2 > limit:
            return (
                f"on pattern {likelihood.patterns[t].name!r}, {shares[0, at]:.0%} of observations "
                f"are below {cuts[at]:.4g}, where the best fit expects {shares[1, at]:.0%}"
            )
    return None


def _allowance(likelihood: Likelihood, strata: int) -> float:
    """How much worse the worst of several strata may be: the shift in chi-squared's quantile."""
    from scipy.special import chdtri

    cells = likelihood.counts.shape[1] if isinstance(likelihood, Counts) else likelihood.units.sum()
    return float(chdtri(cells, LEVEL / strata) - chdtri(cells, LEVEL))


def _is_rare(likelihood: Likelihood, p: Array, deviance: float) -> bool:
    """Whether fewer than LEVEL of the surveys drawn at p have so large a deviance."""
    # The seed comes from the data. With one seed for all, so would the draws' luck and the level.
    rng = np.random.default_rng(round(min(1000 * abs(deviance), 1e15)))
    as_bad, done, count = 0, 0, 25
    p = edges.just_inside(likelihood.domain, p[None])[0]
    while done < _DRAWS:
        surveys = drawn(likelihood.model, likelihood.columns, likelihood.units, p, count, rng)
        # Fitting only lowers a survey's deviance, so those that are already better need none.
        at_p = -2 * surveys.grid(np.arange(count), p[None])[:, 0]
        if not done and deviance > at_p.mean() + _PLAIN * max(at_p.std(), 3):
            return True
        worse = np.argsort(-at_p)[: np.count_nonzero(at_p >= deviance - 1e-9)]
        for some in np.array_split(worse, len(worse) // _AS_BAD + 1):
            fitted = climb(surveys, some, np.tile(p, (len(some), 1)), 1e-4, most=20)
            as_bad += int((-2 * fitted.values >= deviance - 1e-6).sum())
            if as_bad >= _AS_BAD:
                return False
        done += count
        count = min(done, 400, _DRAWS - done)
    return True


def _worst_outcome(likelihood: Counts, p: Array) -> str:
    from scipy.special import betainc

    counts, tested = likelihood.counts[0], likelihood.tested
    shares = likelihood.probabilities(p[None])[0].clip(0, 1)
    few = counts < tested * shares
    tails = np.where(
        few,
        betainc(np.maximum(tested - counts, 1e-300), counts + 1, 1 - shares),
        betainc(np.maximum(counts, 1e-300), tested - counts + 1, shares),
    )
    # Of outcomes that are equally surprising, as two always are, name the rarer.
    cell = int(np.where(tails <= tails.min() * 1.001, shares, np.inf).argmin())
    t = int(likelihood.starts.searchsorted(cell, side="right")) - 1
    pattern = likelihood.patterns[t]
    outcome = likelihood.discrete.labels(pattern)[cell - likelihood.starts[t]]
    if isinstance(likelihood.model, PanelModel):
        outcome = " ".join(("negative", "positive")[result] for result in outcome)
    chance = f"{tails[cell]:.1g}" if tails[cell] > 1e-300 else "below 1e-300"
    return (
        f"on pattern {pattern.name!r}, {number(counts[cell])} of {number(tested[cell])} have the "
        f"outcome {outcome!r}, where the best fit expects {number(tested[cell] * shares[cell])}; "
        f"so {'few' if few[cell] else 'many'} have probability {chance}"
    )


def _normal(likelihood: Means, between: float, level: float) -> str | None:
    """With a variance of 1, the sums of squares between and within patterns are chi-squared."""
    from scipy.special import chdtrc

    means = len(likelihood.rows)
    bounded = len(likelihood.domain.faces[1]) > 0  # then the fit may use no degrees of freedom
    free = means if bounded else means - np.linalg.matrix_rank(likelihood.rows)
    parts = [
        ("between patterns", between, free),
        ("within patterns", likelihood.scatter[0], likelihood.weights.sum() - means),
    ]
    for where, squares, freedom in parts:
        if freedom > 0 and chdtrc(freedom, squares) < level / 2:
            return f"the residual variance {where} is {squares / freedom:.3g}, not 1"
    return None


def selecting_assay(likelihood: Likelihood, strata: int, suspected: bool) -> str | None:
    """An assay whose results differ with the other tests that a person had, if there is one.

    If patterns are fixed beforehand that cannot happen, whatever the model. Each pattern is set
    against the rest by Fisher's exact test. Less evidence will do where a misfit is `suspected`
    and would be explained, or where the positives alone all had one pattern.
    """
    model = likelihood.model
    if not (
        isinstance(likelihood, Counts) and likelihood.concave and isinstance(model, PanelModel)
    ):
        return None
    tables: dict[str, list[tuple[float, float]]] = {}
    for pattern, counts in zip(
        likelihood.patterns, np.split(likelihood.counts[0], likelihood.starts[1:-1])
    ):
        positives = counts @ np.array(discrete_evaluator(model).labels(pattern))
        for assay, positive in zip(pattern.setting, positives):
            tables.setdefault(assay, []).append((positive, counts.sum()))
    tables = {assay: rows for assay, rows in tables.items() if len(rows) > 1}
    level = (0.02 if suspected else LEVEL / strata) / max(sum(map(len, tables.values())), 1)
    found = {}
    for assay, rows in tables.items():
        positives, tested = np.array(rows).round().T
        for positive, own in zip(positives, tested):
            tail = _fisher_tail(positive, own, positives.sum(), tested.sum())
            if tail < (0.05 if positive == own == positives.sum() else level):
                found[tail] = assay
    return found[min(found)] if found else None


def _fisher_tail(positive: float, tested: float, all_positive: float, everyone: float) -> float:
    """The hypergeometric probability of so many positives; or 1 if there are no more than usual."""
    from scipy.special import betaln

    def log_choose(n: float, r: Array | float) -> Array:
        return -np.log(n + 1) - betaln(n - r + 1, r + 1)

    if positive * everyone <= all_positive * tested:
        return 1.0
    most = min(tested, all_positive, positive + 20 * positive**0.5 + 20)
    more = np.arange(positive, most + 1)
    logs = log_choose(all_positive, more) + log_choose(everyone - all_positive, tested - more)
    return float(np.exp(logs - log_choose(everyone, tested)).sum())
