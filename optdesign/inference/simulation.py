"""Drawing whole surveys from a plan, to test what the plan predicts."""

import math
import pickle
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import attrs
import numpy as np

from optdesign import validate
from optdesign.display import Grid, Sheet
from optdesign.errors import ConvergenceError, InputError, OptDesignError, listed, unknown, warn
from optdesign.inference import cautions, drawing, estimates, likelihood, maximum, progress
from optdesign.inference.stratum import NO_MAXIMUM
from optdesign.inference.term import Term
from optdesign.models import targets
from optdesign.models.base import ParametricModel, TargetLike, schema_of
from optdesign.models.mixture import is_mixture
from optdesign.models.targets import Function, Target
from optdesign.numerics.domain import Point
from optdesign.plain import plain
from optdesign.results.result import Design
from optdesign.tables import review
from optdesign.validate import Array
from optdesign.version import FORMAT, __version__

MAX_REPEATS = 10_000_000


@attrs.frozen(eq=False, repr=False)
class Simulation:
    """How the estimate behaved over simulated surveys. Each `*_error` is a Monte Carlo error.

    Attributes:
        target: The target's name.
        truth: Its value at the true `p`.
        estimates: One for each survey whose fit succeeded, in the order drawn.
        bias: The mean estimate minus `truth`.
        variance: The variance of `estimates`.
        coverage: The share of intervals that hold `truth`; None if none were asked for.
        predicted_variance: The large-sample variance of this plan at the true `p`, without any
            design effect, as the units are drawn independently.
        on_boundary: The share of estimates on the edge of the domain.
        several_peaks: The share of fits that would warn of a rival peak.
        failures: How many fits failed; they are in none of the figures above.
        failure_reasons: Their number by cause.
    """

    target: str
    truth: float
    estimates: Array
    bias: float
    bias_error: float
    variance: float
    variance_error: float
    coverage: float | None
    coverage_error: float | None
    predicted_variance: float
    on_boundary: float
    failures: int
    failure_reasons: dict[str, int]
    confidence: float
    interval: str | None
    seed: int
    _notes: tuple[tuple[str, str], ...]
    several_peaks: float = 0

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, without the estimates themselves."""
        fields = {
            k: v
            for k, v in attrs.asdict(self, recurse=False).items()
            if k not in ("estimates", "_notes")
        }
        return plain(
            {
                "format": FORMAT,
                "version": __version__,
                "repeats": len(self.estimates) + self.failures,
                **fields,
                "warnings": [text for name, text in self._notes if name == "warning"],
            }
        )

    def _sheet(self) -> Sheet:
        rows = [
            ["bias", f"{self.bias:.3g}", f"{self.bias_error:.2g}", "0"],
            [
                "variance",
                f"{self.variance:.4g}",
                f"{self.variance_error:.2g}",
                f"{self.predicted_variance:.4g}",
            ],
        ]
        if self.coverage is not None:
            rows.append(
                [
                    f"coverage ({self.interval})",
                    f"{self.coverage:.2%}",
                    f"{self.coverage_error:.2%}",
                    f"{self.confidence:.2%}",
                ]
            )
        facts = [
            ("on the boundary", f"{self.on_boundary:.1%} of estimates"),
            (
                "failed fits",
                f"{self.failures:,}" + ", left out of the figures above" * bool(self.failures),
            ),
        ]
        facts += [
            ("", f"{count:,}: {reason}")
            for reason, count in Counter(self.failure_reasons).most_common(3)
        ]
        title = (
            f"{len(self.estimates) + self.failures:,} simulated surveys of {self.target}, whose "
            f"true value is {self.truth:.6g}"
        )
        grid = Grid(["", "simulated", "Monte Carlo error", "predicted"], rows)
        return Sheet(title, [grid], [*facts, *self._notes])

    def __str__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().html()

    def __repr__(self) -> str:
        return (
            f"<Simulation: bias {self.bias:.3g}, variance {self.variance:.4g}, coverage "
            f"{self.coverage}, {self.failures} failures>"
        )


class _Arm(NamedTuple):
    name: str | None
    weight: float
    model: ParametricModel
    columns: Array
    units: Array
    p: Array
    target: Target | Function
    start: Array | None

    def draw(self, count: int, rng: np.random.Generator) -> likelihood.Likelihood:
        return drawing.drawn(self.model, self.columns, self.units, self.p, count, rng)

    def at_truth(self) -> Term:
        """For the target's true value and its predicted variance; no fit is given this."""
        survey, first, yes = (
            self.draw(1, np.random.default_rng(0)),
            np.zeros(1, int),
            np.ones(1, bool),
        )
        heights = survey.values(first, self.p[None])[:, None]
        peaks = maximum.Peaks(survey, first, self.p[None, None], heights, yes, yes)
        return Term(self.name, self.weight, peaks, self.target)


def simulate(
    design: Design,
    p: Point | Mapping[str, Point],
    *,
    repeats: int,
    seed: int,
    executor: Executor | None = None,
    interval: str | None = "profile",
    target: TargetLike | None = None,
    start: Point | None = None,
) -> Simulation:
    """Draw surveys from a plan, fit each, and compare with the prediction.

    Args:
        design: The plan. Fractional counts are first rounded by `design.round()`.
        p: The true point, which may differ from the guess. For strata: one for all, or a
            mapping by stratum name.
        repeats: How many surveys to draw.
        seed: One seed gives one result, whatever the executor.
        executor: Spreads the work. A process pool needs a model and a target that can be pickled.
        interval: "profile", "wald", or None for point estimates alone, which is faster.
        target: The design's own by default.
        start: As for `fit`. The fits never see the true point.
    """
    plan = validate.instance("design", design, Design).round()
    repeats, seed = (
        validate.whole("repeats", repeats, 2, MAX_REPEATS),
        validate.whole("seed", seed, 0),
    )
    if interval is not None:
        estimates.check_method(interval)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {validate.brief(executor)}."
        )
    arms, confidence = _arms(plan, p, target, start), plan._outcome.request.confidence
    exact = [arm.at_truth() for arm in arms]
    truth, predicted = float(estimates.values(exact)[0]), float(estimates.variances(exact)[0])

    # The batches and their seeds depend on the problem alone, never on the workers.
    size = 100
    if all(is_mixture(arm.model) for arm in arms):
        cells = sum(4 * len(arm.columns) * len(arm.p) ** 2 for arm in arms)  # held for each survey
        size = int(np.clip(1e6 / cells, 100, 2000))
    sizes = [min(size, repeats - done) for done in range(0, repeats, size)]
    jobs = [
        (arms, n, s, confidence, interval)
        for n, s in zip(sizes, np.random.SeedSequence(seed).spawn(len(sizes)))
    ]
    futures = [] if executor is None else [executor.submit(_batch, *job) for job in jobs]
    results = (_batch(*job) for job in jobs) if executor is None else (f.result() for f in futures)
    try:
        batches = list(progress.tracked(results, len(jobs), "simulating"))
    except (pickle.PicklingError, AttributeError) as error:
        if "pickle" not in f"{type(error).__name__} {error}".lower().replace(
            "pickling", "pickle"
        ) and "local object" not in str(error):
            raise
        raise InputError(
            f"The model or the target cannot be sent to another process: {error}. Define it at "
            "the top level of a module, or use threads."
        ) from error
    finally:
        for future in futures:
            future.cancel()

    values, low, high, edge, rival = np.hstack([table for table, _ in batches])
    reasons: Counter[str] = sum((own for _, own in batches), Counter())
    if (n := len(values)) < 2:
        raise ConvergenceError(f"{repeats - n} of {repeats} fits failed: {listed(reasons, 2)}")
    variance, slack = float(values.var(ddof=1)), 1e-9 * math.sqrt(predicted) + 1e-13 * abs(truth)
    fourth = float(((values - values.mean()) ** 4).mean())
    coverage = (
        None
        if interval is None
        else float(((low - slack <= truth) & (truth <= high + slack)).mean())
    )
    notes = [("plan", "the design was rounded to whole numbers first")] * (
        not design._outcome.whole
    )
    if any(part._outcome.request.design_effect != 1 for part in plan._parts().values()):
        notes.append(("design effect", "not simulated, and left out of the prediction"))
    notes += review.facts(plan._outcome.readings)
    notes += [("warning", sentence) for sentence in plan._outcome.warnings]
    if rival.any():
        sentence = (
            f"In {rival.mean():.1%} of the simulated surveys the likelihood has more than one "
            "peak, and the estimate may be on the wrong one; the predicted variance ignores that. "
            "If you can rule one out, give the model a `domain` or bounds that exclude it."
        )
        notes.append(("warning", sentence))
        warn([sentence])
    return Simulation(
        arms[0].target.name,
        truth,
        values,
        float(values.mean()) - truth,
        math.sqrt(variance / n),
        variance,
        math.sqrt(max(fourth - variance**2 * (n - 3) / (n - 1), 0) / n),
        coverage,
        None if coverage is None else math.sqrt(coverage * (1 - coverage) / n),
        predicted,
        float(edge.mean()),
        repeats - n,
        dict(reasons),
        confidence,
        interval,
        seed,
        tuple(notes),
        float(rival.mean()),
    )


def _arms(plan: Design, p: Any, target: TargetLike | None, start: Point | None) -> list[_Arm]:
    if validate.is_frame(p):  # a row for each stratum
        p = dict(p.iterrows())
    parts, designs, arms = plan.criterion._parts(), plan._parts(), []
    by_stratum = (
        None not in designs
        and isinstance(p, Mapping)
        and (
            p.keys() <= designs.keys()
            or any(np.ndim(v) or isinstance(v, Mapping) for v in p.values())
        )
    )
    for name in (p.keys() - designs.keys()) if by_stratum else ():
        raise unknown("stratum", name, designs)
    for part in parts:
        part.criterion._check_unchanged()
        model, counts = part.criterion._model, designs[part.name].counts
        if by_stratum and part.name not in p:
            raise InputError(f"p has no point for stratum {part.name!r}.")
        point = schema_of(model).domain.point(p[part.name] if by_stratum else p)
        own = part.criterion._target if target is None else None
        columns, units = (
            np.array([schema_of(model).index(name) for name in counts]),
            np.array(list(counts.values()), float),
        )
        arms.append(
            _Arm(
                part.name,
                part.weight,
                model,
                columns,
                units,
                point,
                own or targets.resolve(model, target),
                None if start is None else schema_of(model).domain.point(start, "start"),
            )
        )
    return arms


def _batch(
    arms: Sequence[_Arm],
    count: int,
    seed: np.random.SeedSequence,
    confidence: float,
    interval: str | None,
) -> tuple[Array, Counter[str]]:
    """Rows of estimates, interval ends and two flags, as in `_figures`; and the failures."""
    rng = np.random.default_rng(seed)
    surveys = [arm.draw(count, rng) for arm in arms]
    which = copies = np.arange(count)
    counted = [own.counts for own in surveys if isinstance(own, likelihood.Counts)]
    if len(counted) == len(surveys) and not all(own.concave for own in surveys):
        # Small surveys often come out alike, and each different one is fitted once.
        _, which, copies = np.unique(np.hstack(counted), True, True, axis=0)
    peaks = [maximum.estimate(own, which, arm.start) for arm, own in zip(arms, surveys)]
    table, causes = np.zeros((5, len(which))), np.full(len(which), NO_MAXIMUM, object)

    def work_out(rows: Array) -> None:
        try:
            terms = [Term(a.name, a.weight, p.take(rows), a.target) for a, p in zip(arms, peaks)]
            table[:, rows], causes[rows] = _figures(terms, confidence, interval), ""
        except OptDesignError as error:  # halve the batch until the failures stand alone
            causes[rows] = str(error)
            for half in np.array_split(rows, 2) if len(rows) > 1 else ():
                work_out(half)

    if (found := np.flatnonzero(np.all([own.exists for own in peaks], axis=0))).size:
        work_out(found)
    table, causes = table[:, copies.ravel()], causes[copies.ravel()]
    return table[:, causes == ""], Counter(causes[causes != ""])


def _figures(terms: Sequence[Term], confidence: float, interval: str | None) -> Array:
    """Estimates, low and high ends, and whether each is on the boundary and has a rival peak."""
    values = estimates.values(terms)
    if np.isinf(values).any():
        raise ConvergenceError(f"The estimate of {terms[0].target.name} is infinite.")
    if not all(term.concave for term in terms):
        estimates.variances(terms)  # raises where the target is not estimable
    ends = (
        (values, values)
        if interval is None
        else estimates.intervals(terms, confidence, interval)[:2]
    )
    edge = np.any([term.likelihood.domain.on_edge(term.points) for term in terms], axis=0)
    rival = np.any([cautions.rivals(term.peaks, confidence).any(axis=1) for term in terms], axis=0)
    return np.array([values, *ends, edge, rival])
