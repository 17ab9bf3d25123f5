"""A fit's figures for people and for other programs. Each is worked out once, when first needed."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import attrs

from optdesign import progress
from optdesign.display import Grid, Sheet, number
from optdesign.errors import ConvergenceError, InputError, ModelError, NotEstimableError, listed
from optdesign.inference import cautions, estimates, profile
from optdesign.inference.joint import Joint
from optdesign.inference.stratum import StratumFit, log_likelihood, terms
from optdesign.inference.term import Term
from optdesign.models.base import schema_of
from optdesign.models.targets import common_name
from optdesign.plain import plain
from optdesign.planning.request import quantile
from optdesign.tables import review
from optdesign.version import FORMAT, __version__

_MAX_PRINTED = 10  # with more named targets than this, only the first is printed
_NOT_ESTIMABLE = "not estimable"


@attrs.frozen(eq=False, slots=False)
class Report:
    """The figures of a fit. A quantity is a target or a parameter, by name.

    Attributes:
        readings: How each table of results was read.
        method: Of the intervals: "profile" or "wald".
        doubts: Warnings about the study itself.
    """

    strata: Sequence[StratumFit]
    readings: Sequence[review.Reading]
    confidence: float = 0.95
    method: str = "profile"
    doubts: Sequence[str] = ()
    contrast: bool = False
    _cache: dict[tuple[str | None, str], dict[str, Any]] = attrs.field(factory=dict, init=False)

    @property
    def stratified(self) -> bool:
        return self.strata[0].name is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        about_fits = [sentence for own in self.strata for sentence in own.cautions.sentences]
        few = cautions.about_clusters(
            {own.name: own.data.clusters for own in self.strata},
            [own.weight for own in self.strata],
        )
        return (*review.warnings(self.readings), *self.doubts, *few, *dict.fromkeys(about_fits))

    @property
    def _units(self) -> float:
        return sum(stratum.units for stratum in self.strata)

    @property
    def clusters(self) -> int | None:
        return sum(stratum.data.clusters or 0 for stratum in self.strata) or None

    @property
    def _unusable(self) -> int:
        return sum(stratum.unusable for stratum in self.strata)

    @property
    def _log_likelihood(self) -> float:
        return log_likelihood(self.strata)

    @property
    def contrast_words(self) -> str | None:
        if not (self.contrast and self.stratified):
            return None
        return "the contrast " + listed(f"{own.weight:+g} {own.name}" for own in self.strata)

    @cached_property
    def _own_target(self) -> str | None:
        return _name_of_own_target(self.strata)

    def _cancels(self, quantity: str) -> bool:
        """As a parameter that the strata share does in their difference."""
        try:
            terms(self.strata, quantity)
        except NotEstimableError:
            return True
        return False

    def quantities(self, stratum: StratumFit | None = None, main: bool = False) -> list[str]:
        """The fit's own target, and the named targets and parameters that all strata have."""
        strata = [stratum] if stratum else self.strata
        models = [own.likelihood.model for own in strata]
        shared = set.intersection(*({*m.targets, *schema_of(m).domain.names} for m in models))
        targets = list(models[0].targets)
        if main and len(targets) > _MAX_PRINTED:
            targets = targets[:1]
        names = [name for name in (*targets, *schema_of(models[0]).domain.names) if name in shared]
        if self.contrast and not stratum:
            names = [name for name in names if not self._cancels(name)]
        first = _name_of_own_target(strata) if stratum else self._own_target
        return list(dict.fromkeys(name for name in (first, *names) if name))

    def figures(self, quantity: str, stratum: StratumFit | None = None) -> dict[str, Any]:
        """The estimate, standard error and interval, overall or in a stratum; or an error."""
        return self.all_figures([quantity], stratum)[quantity]

    @progress.shown("searching for intervals")
    def all_figures(
        self, quantities: Sequence[str], stratum: StratumFit | None = None
    ) -> dict[str, dict[str, Any]]:
        """The same for several, which is quicker than one at a time."""
        place = stratum.name if stratum else None
        new = [name for name in quantities if (place, name) not in self._cache]
        if new:
            strata = [stratum.alone()] if stratum else self.strata
            own_names = (self._own_target, _name_of_own_target(strata))
            targets = [None if name in own_names else name for name in new]
            try:
                for own in strata:
                    own.require_unchanged()
                each = [terms(strata, target) for target in targets]
                if len(strata) == 1 and self.method == "profile":
                    profile.prepare([term for (term,) in each], quantile(self.confidence))
                found = list(map(self._compute_figures, new, each))
            except ModelError as failure:
                found = [{"error": str(failure)}] * len(new)
            self._cache.update(zip([(place, name) for name in new], found))
        return {name: self._cache[place, name] for name in quantities}

    def _compute_figures(self, quantity: str, terms: Sequence[Term]) -> dict[str, Any]:
        try:
            standard_error = math.sqrt(estimates.variances(terms)[0])
            low, high, truncated = estimates.intervals(terms, self.confidence, self.method)
            estimate = float(estimates.values(terms)[0])
        except NotEstimableError:
            return {"error": _NOT_ESTIMABLE}
        except (ModelError, ConvergenceError) as failure:
            return {"error": str(failure)}
        figures: dict[str, Any] = {
            "estimate": estimate,
            "standard_error": standard_error,
            "interval": (float(low[0]), float(high[0])),
        }
        if truncated[0]:
            figures["warning"] = cautions.about_short_interval(quantity)
        return figures

    def headline(self) -> str | None:
        """The quantity that is shown by stratum: the first that some stratum can estimate."""
        for quantity in self.quantities(main=True):
            if any("error" not in self.figures(quantity, own) for own in self.strata):
                return quantity
        return None

    @progress.shown("searching for intervals")
    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with every quantity."""
        data: dict[str, Any] = {
            "format": FORMAT,
            "version": __version__,
            "confidence": self.confidence,
            "method": self.method,
            "units": self._units,
            "unusable": self._unusable,
            "clusters": self.clusters,
            "on_boundary": any(own.on_boundary for own in self.strata),
            "log_likelihood": self._log_likelihood,
            "warnings": self.warnings,
            "tables": [reading.to_dict() for reading in self.readings],
            "estimates": self.all_figures(self.quantities()),
        }
        if self.contrast_words:
            data["contrast"] = {own.name: own.weight for own in self.strata}
        if self.stratified:
            data["strata"] = {
                own.name: self.all_figures(self.quantities(own), own) for own in self.strata
            }
        return plain(data)

    @progress.shown("searching for intervals")
    def records(self) -> list[dict[str, Any]]:
        """A row for each main quantity: overall, where `stratum` is empty, and in each stratum."""
        main = self.all_figures(self.quantities(main=True))
        rows = [self._record(quantity, None) for quantity in main]
        warnings = listed(self.warnings, 5, separator=" ") or None
        for row in rows:
            if row["note"] is None:
                row["note"] = warnings
            if self.contrast_words:
                row["note"] = f"Of {self.contrast_words}. {row['note'] or ''}".strip()
        if self.stratified:
            for stratum in self.strata:
                quantities = self.all_figures(self.quantities(stratum, main=True), stratum)
                rows += [self._record(quantity, stratum) for quantity in quantities]
        return rows

    def _record(self, quantity: str, stratum: StratumFit | None) -> dict[str, Any]:
        figures = self.figures(quantity, stratum)
        low, high = figures.get("interval", (None, None))
        row: dict[str, Any] = {}
        if self.stratified:
            row["stratum"] = stratum.name if stratum else None
        return row | {
            "quantity": quantity,
            "units": stratum.units if stratum else self._units,
            "estimate": figures.get("estimate"),
            "standard_error": figures.get("standard_error"),
            "low": low,
            "high": high,
            "confidence": self.confidence,
            "note": figures.get("error", figures.get("warning")),
        }

    def table(self) -> list[dict[str, Any]]:
        """The records for a file that people read, without idle digits."""
        figures = ("estimate", "standard_error", "low", "high")
        return [
            row | {name: float(f"{row[name]:.7g}") for name in figures if row[name] is not None}
            for row in self.records()
        ]

    @progress.shown("searching for intervals")
    def sheet(self) -> Sheet:
        """The main quantities, the headline by stratum, and notes: for text, HTML or LaTeX."""
        heads = ["estimate", "standard error", f"{100 * self.confidence:g}% {self.method} interval"]
        main = self.all_figures(self.quantities(main=True))
        rows = [[name, *_cells(figures)] for name, figures in main.items()]
        grids = [Grid(["quantity", *heads], rows)]
        title = f"Maximum likelihood fit to {number(self._units)} units"
        if self.stratified:
            how = f"for {self.contrast_words}" if self.contrast else "population-weighted"
            title += f" in {len(self.strata):,} strata, {how}"
        quantity = self.headline() if self.stratified else None
        if quantity:
            rows = [
                [str(own.name), number(own.units), *_cells(self.figures(quantity, own))]
                for own in self.strata
            ]
            grids.append(Grid(["stratum", "units", quantity, *heads[1:]], rows))
        return Sheet(title, grids, list(self._facts()))

    def _facts(self) -> Iterator[tuple[str, str]]:
        """The labelled lines under the tables."""
        yield "patterns", self._patterns_used()
        if self._unusable:
            counted = any(reading.used.keys() & {"count", "positive"} for reading in self.readings)
            yield f"{'units' if counted else 'rows'} with no usable result", f"{self._unusable:,}"
        yield from self._about_sampling()
        yield from self._about_evidence()
        yield "log likelihood", f"{self._log_likelihood:,.2f}"
        shown = {name: self.figures(name) for name in self.quantities(main=True)}
        rest = [name for name in self.quantities() if name not in shown]
        if rest:
            yield "other targets", f"{len(rest)}, in the JSON or by name: {listed(rest, 3)}"
        for name, figures in shown.items():
            if "error" in figures and figures["error"] != _NOT_ESTIMABLE:
                yield name, figures["error"]
        if why := next(filter(None, (own.cautions.untested for own in self.strata)), None):
            yield "lack of fit", f"not tested, as {why}"
        if any(stratum.on_boundary for stratum in self.strata):
            yield "boundary", self._boundary_note()
        yield from review.facts(self.readings)
        for sentence in self.warnings:
            yield "warning", sentence
        for figures in shown.values():
            if "warning" in figures:
                yield "warning", figures["warning"]

    def _about_sampling(self) -> Iterator[tuple[str, str]]:
        data = [own.data for own in self.strata]
        if self.clusters:
            yield "clusters", f"{self.clusters:,}; standard errors and intervals allow for them"
        if any(own.weighted is not own.counted for own in data):
            yield "survey weights", "estimates, standard errors and intervals allow for them"
        if effects := sorted({own.design_effect for own in data} - {1}):
            span = " to ".join(dict.fromkeys(f"{end:g}" for end in (effects[0], effects[-1])))
            yield "design effect", f"{span} (included)"
        if people := sum(own.sampling.population or 0 for own in data):
            yield "population", f"the target is the share among these {number(people)} people"

    def _about_evidence(self) -> Iterator[tuple[str, str]]:
        likelihoods = dict.fromkeys(own.peaks.likelihood for own in self.strata)
        joints = [own for own in likelihoods if isinstance(own, Joint)]
        pieces = (
            f"{own.domain.names[j]} ({piece})"
            for own in joints
            for j, piece in own.space.evidence.items()
        )
        if included := listed(dict.fromkeys(pieces), 12):
            yield "evidence", f"in the likelihood: {included}"
        for own in joints:
            if own.space.shared:
                yield "shared", f"by the strata: {listed(own.domain.names[: own.space.shared])}"
            if own.unimodal and not own.is_regular:
                yield "search", "in full on the largest strata, and from their peaks on the rest"

    def _patterns_used(self) -> str:
        used: Counter[str] = Counter()
        for stratum in self.strata:
            likelihood = stratum.likelihood
            used.update({t.name: n for t, n in zip(likelihood.patterns, likelihood.units)})
        return listed((f"{name} ({number(n)})" for name, n in used.items()), 8)

    def _boundary_note(self) -> str:
        note = "the estimate"
        if self.stratified:
            note += f" in {listed([own.name for own in self.strata if own.on_boundary])}"
        note += " is on the boundary of the domain"
        if not any(stratum.cautions.contradicted for stratum in self.strata):
            note += "; trust the profile interval, not the standard error"
        return note


def _name_of_own_target(strata: Sequence[StratumFit]) -> str | None:
    """That of the target which they were fitted for; None if a model has no default."""
    with suppress(InputError):
        return common_name(own.target(None) for own in strata)
    return None


def _cells(figures: dict[str, Any]) -> list[str]:
    """The estimate, standard error and interval, as they are printed."""
    if "error" in figures:
        return [_NOT_ESTIMABLE if figures["error"] == _NOT_ESTIMABLE else "failed", "", ""]
    low, high = figures["interval"]
    return [
        f"{figures['estimate']:.4g}",
        f"{figures['standard_error']:.4g}",
        f"{low:.4g} to {high:.4g}",
    ]
