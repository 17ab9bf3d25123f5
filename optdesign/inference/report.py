"""A fit's figures for people and for other programs. Each is worked out once, when first needed."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import attrs

from optdesign.display import Grid, Sheet, number
from optdesign.errors import ConvergenceError, ModelError, NotEstimableError, listed
from optdesign.inference import cautions, estimates
from optdesign.inference.stratum import Fitted
from optdesign.models.base import schema_of
from optdesign.plain import plain
from optdesign.tables import review
from optdesign.version import FORMAT, __version__

_MOST = 10  # named targets that are all printed
_BLIND = "not estimable"


@attrs.frozen(eq=False)
class Report:
    strata: Sequence[Fitted]
    readings: Sequence[review.Reading]
    confidence: float = 0.95
    method: str = "profile"
    doubts: Sequence[str] = ()
    """Warnings about the study itself."""
    _known: dict[tuple[str | None, str], dict[str, Any]] = attrs.field(factory=dict, init=False)

    @property
    def stratified(self) -> bool:
        return self.strata[0].name is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        about_tables = [sentence for reading in self.readings for sentence in reading.warnings]
        return (
            *about_tables,
            *self.doubts,
            *(s for own in self.strata for s in own.cautions.sentences),
        )

    def _own_target(self) -> str | None:
        """The name of the target that the fit was asked for."""
        first = self.strata[0]
        return None if first.default is None else first.term(None).target.name

    def quantities(self, stratum: Fitted | None = None, main: bool = False) -> list[str]:
        """The fit's own target, and the named targets and parameters that all strata have."""
        models = [own.likelihood.model for own in ([stratum] if stratum else self.strata)]
        shared = set.intersection(*({*m.targets, *schema_of(m).domain.names} for m in models))
        targets = list(models[0].targets)
        if main and len(targets) > _MOST:
            targets = targets[:1]
        names = [name for name in (*targets, *schema_of(models[0]).domain.names) if name in shared]
        return list(dict.fromkeys(filter(None, [self._own_target(), *names])))

    def figures(self, quantity: str, stratum: Fitted | None = None) -> dict[str, Any]:
        """The estimate, standard error and interval, overall or in a stratum; or an error."""
        if (key := (stratum.name if stratum else None, quantity)) not in self._known:
            target = None if quantity == self._own_target() else quantity
            try:
                terms = [
                    own.term(target) for own in ([stratum.alone()] if stratum else self.strata)
                ]
                error = math.sqrt(estimates.variances(terms)[0])
                low, high, walled = estimates.intervals(terms, self.confidence, self.method)
                self._known[key] = {
                    "estimate": float(estimates.values(terms)[0]),
                    "standard_error": error,
                    "interval": (float(low[0]), float(high[0])),
                }
                if walled[0]:
                    self._known[key]["warning"] = cautions.about_short_interval(quantity)
            except NotEstimableError:
                self._known[key] = {"error": _BLIND}
            except (ModelError, ConvergenceError) as failure:
                self._known[key] = {"error": str(failure)}
        return self._known[key]

    def headline(self) -> str | None:
        """The quantity that is shown by stratum: the first that some stratum can estimate."""
        for quantity in self.quantities(main=True):
            if any("error" not in self.figures(quantity, own) for own in self.strata):
                return quantity
        return None

    def data(self) -> dict[str, Any]:
        data: dict[str, Any] = {
            "format": FORMAT,
            "version": __version__,
            "confidence": self.confidence,
            "method": self.method,
            "units": sum(own.units for own in self.strata),
            "unusable": sum(own.unusable for own in self.strata),
            "on_boundary": any(own.on_boundary for own in self.strata),
            "log_likelihood": sum(own.log_likelihood for own in self.strata),
            "warnings": self.warnings,
            "tables": [reading.to_dict() for reading in self.readings],
            "estimates": {name: self.figures(name) for name in self.quantities()},
        }
        if self.stratified:
            data["strata"] = {
                own.name: {name: self.figures(name, own) for name in self.quantities(own)}
                for own in self.strata
            }
        return plain(data)

    def records(self) -> list[dict[str, Any]]:
        """A row for each main quantity: overall, where `stratum` is empty, and in each stratum."""
        rows, cautioned = [], listed(self.warnings, 5, separator=" ") or None
        for stratum in [None, *self.strata] if self.stratified else [None]:
            units = stratum.units if stratum else sum(own.units for own in self.strata)
            for quantity in self.quantities(stratum, main=True):
                found = self.figures(quantity, stratum)
                low, high = found.get("interval", (None, None))
                row: dict[str, Any] = (
                    {"stratum": stratum and stratum.name} if self.stratified else {}
                )
                row |= {"quantity": quantity, "units": units, "estimate": found.get("estimate")}
                row |= {"standard_error": found.get("standard_error"), "low": low, "high": high}
                note = found.get("error", found.get("warning", None if stratum else cautioned))
                rows.append(row | {"confidence": self.confidence, "note": note})
        return rows

    def table(self) -> list[dict[str, Any]]:
        """The records for a file that people read, without idle digits."""
        figures = ("estimate", "standard_error", "low", "high")
        return [
            row | {name: float(f"{row[name]:.7g}") for name in figures if row[name] is not None}
            for row in self.records()
        ]

    def sheet(self) -> Sheet:
        heads = ["estimate", "standard error", f"{100 * self.confidence:g}% {self.method} interval"]
        rows = [[name, *_cells(self.figures(name))] for name in self.quantities(main=True)]
        grids = [Grid(["quantity", *heads], rows)]
        title = f"Maximum likelihood fit to {number(sum(own.units for own in self.strata))} units"
        if self.stratified:
            title += f" in {len(self.strata):,} strata, population-weighted"
        if self.stratified and (quantity := self.headline()):
            rows = [
                [str(own.name), number(own.units), *_cells(self.figures(quantity, own))]
                for own in self.strata
            ]
            grids.append(Grid(["stratum", "units", quantity, *heads[1:]], rows))
        return Sheet(title, grids, list(self._facts()))

    def _facts(self) -> Iterator[tuple[str, str]]:
        used: Counter[str] = Counter()
        for own in self.strata:
            used.update({t.name: n for t, n in zip(own.likelihood.patterns, own.likelihood.units)})
        yield "patterns", listed((f"{name} ({number(n)})" for name, n in used.items()), 8)
        if unusable := sum(own.unusable for own in self.strata):
            counted = any(own.used.keys() & {"count", "positive"} for own in self.readings)
            yield f"{'units' if counted else 'rows'} with no usable result", f"{unusable:,}"
        yield "log likelihood", f"{sum(own.log_likelihood for own in self.strata):,.2f}"
        shown = self.quantities(main=True)
        if rest := [name for name in self.quantities() if name not in shown]:
            yield "other targets", f"{len(rest)}, in the JSON or by name: {listed(rest, 3)}"
        for name in shown:
            if (error := self.figures(name).get("error", _BLIND)) != _BLIND:
                yield name, error
        if any(own.cautions.untested for own in self.strata):
            yield "lack of fit", "not tested, as the model has no `sample` that works"
        if on_edge := [own.name for own in self.strata if own.on_boundary]:
            note = f"the estimate in {listed(on_edge)}" if self.stratified else "the estimate"
            note += " is on the boundary of the domain"
            if not any(own.cautions.contradicted for own in self.strata):
                note += "; trust the profile interval, not the standard error"
            yield "boundary", note
        yield from review.facts(self.readings)
        short = [self.figures(name)["warning"] for name in shown if "warning" in self.figures(name)]
        yield from (("warning", sentence) for sentence in (*self.warnings, *short))


def _cells(figures: dict[str, Any]) -> list[str]:
    if "error" in figures:
        return [_BLIND if figures["error"] == _BLIND else "failed", "", ""]
    low, high = figures["interval"]
    return [
        f"{figures['estimate']:.4g}",
        f"{figures['standard_error']:.4g}",
        f"{low:.4g} to {high:.4g}",
    ]
