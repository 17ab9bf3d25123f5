"""What must be said of a fit before its numbers are used."""

import attrs
import numpy as np

from optdesign.errors import ModelError, listed
from optdesign.inference import edges, misfit, starts
from optdesign.inference.maximum import TIE, Peaks
from optdesign.planning.request import quantile
from optdesign.validate import Array


@attrs.frozen
class Cautions:
    sentences: tuple[str, ...]
    contradicted: bool
    selected: bool
    """Whether patterns depend on results, so that the expected information does not apply."""
    untested: bool
    """Whether lack of fit could not be tested, as the model cannot draw observations."""


def of(peaks: Peaks, where: str, strata: int) -> Cautions:
    """For the one survey of `peaks`. `where` names its stratum, as " in stratum 'x'"."""
    sentences = [*about_rivals(peaks, 0.95, where), *_about_wall(peaks, where)]
    fault, untested = None, False
    try:
        fault = misfit.contradiction(peaks, strata)
    except ModelError:
        untested = True
    assay = misfit.selecting_assay(peaks.likelihood, strata, suspected=fault is not None)
    if assay is not None:
        fault = None
        sentences.append(
            f"The results of {assay}{where} differ with the other tests that a person had, so "
            "the patterns seem to depend on results. Standard errors use the observed "
            "information, and lack of fit is not tested. The estimates hold if further tests "
            "were chosen by recorded results alone; if the groups differ in any other way, the "
            "data contradict the model."
        )
    if fault is not None:
        sentences.append(
            f"The data{where} contradict the model (lack of fit, p < {misfit.LEVEL:g}): {fault}. "
            "The estimates and intervals take the model as true, so none can be trusted; check "
            "its fixed values, such as a test's accuracy, and that the units are independent."
        )
        if not peaks.likelihood.concave:
            sentences[-1] += " If you know a point that fits better, give it as `start`."
    return Cautions(tuple(sentences), fault is not None, assay is not None, untested)


def rivals(peaks: Peaks, confidence: float) -> Array:
    """For each survey, which of its other peaks lie in the likelihood set as separate maxima."""
    falls = peaks.heights[:, :1] - peaks.heights
    found = falls < quantile(confidence) ** 2 / 2
    found[:, 0] = False
    surveys, places = np.nonzero(found & (falls < 100 * TIE))
    if surveys.size:
        # Points of one curved ridge are equally high too, but differ only where it is flat.
        shape = starts.covariance(peaks.likelihood, peaks.which[surveys], peaks.estimates[surveys])
        errors = np.sqrt(shape.diagonal(axis1=1, axis2=2))
        slopes = peaks.likelihood.slopes(peaks.which[surveys], peaks.estimates[surveys])
        known = _determined(slopes.curvature)
        gaps = np.abs(peaks.points[surveys, places] - peaks.estimates[surveys])
        found[surveys, places] = (known & (gaps > 0.01 * errors)).any(axis=1)
    return found


def _determined(curvature: Array) -> Array:
    """Which parameters no flat direction moves."""
    sizes = np.sqrt(np.nan_to_num(curvature).diagonal(axis1=1, axis2=2)).clip(1e-100, 1e100)
    values, vectors = np.linalg.eigh(
        np.nan_to_num(curvature) / (sizes[:, :, None] * sizes[:, None])
    )
    return (vectors**2 * (values < 1e-9)[:, None]).sum(axis=2) < 1e-8


def about_rivals(peaks: Peaks, confidence: float, where: str) -> list[str]:
    places = np.flatnonzero(rivals(peaks, confidence)[0])
    if not places.size:
        return []
    describe, others = peaks.likelihood.domain.describe, []
    for place in places:
        fall = peaks.heights[0, 0] - peaks.heights[0, place]
        height = "equally high" if fall < 100 * TIE else f"log likelihood {fall:.3g} lower"
        others.append(f"{describe(peaks.points[0, place])} ({height})")
    rest = listed(others, 3, "; or ")
    return [
        f"The likelihood{where} has more than one peak. The estimate is at "
        f"{describe(peaks.estimates[0])}, but the data do not rule out {rest}. Profile intervals "
        "span them all; standard errors describe the first alone. If you can rule one out, give "
        "the model a `domain` or bounds that exclude it."
    ]


def about_short_interval(target: str) -> str:
    return (
        f"The interval of {target} ends where the model can no longer be evaluated, not where the "
        "data rule it out. If that is overflow, the interval is too short: rewrite the model."
    )


def _about_wall(peaks: Peaks, where: str) -> list[str]:
    """A climb that ends still rising, next to points where the likelihood fails or underflows."""
    if peaks.smooth[0]:
        return []
    domain, p = peaks.likelihood.domain, peaks.estimates[0]
    steps = np.diag(1e-5 * np.abs(p))
    beside = edges.within(domain, p + np.vstack([steps, -steps]))
    if np.isfinite(peaks.likelihood.grid(peaks.which, beside)).all():
        return []
    return [
        f"The estimate{where} lies where the likelihood stops: next to {domain.describe(p)} it is "
        "zero or cannot be evaluated. If that is underflow, give the model a `log_likelihood`. If "
        "it is real, standard errors and intervals do not have their usual meaning."
    ]
