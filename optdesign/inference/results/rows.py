"""A table of results as data by stratum and pattern. Each different row is read only once."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

from optdesign import validate
from optdesign.errors import InputError
from optdesign.inference.results import frequencies, outcomes, repeats
from optdesign.inference.results.counts import MAX_OBSERVATIONS, Results
from optdesign.inference.results.forms import Columns, Form
from optdesign.models.base import schema_of
from optdesign.models.discrete import DiscreteModel
from optdesign.models.panel import PanelModel
from optdesign.models.parts import Pattern
from optdesign.tables import numbers, words
from optdesign.tables.names import chooser, phrase, text
from optdesign.tables.review import Reading
from optdesign.tables.table import Row, Table
from optdesign.tables.words import Result, UnclearError, Vocabulary

Cells = dict[str, Any]  # by role


def read(
    table: Table, columns: Columns, vocabulary: Vocabulary, found: Mapping[Any, Results]
) -> Reading:
    """Add the table's rows to each stratum's results."""
    form, doubts = columns.settle(table), dict[int, str]()
    if form in ("assays", "outcome", "y") and "count" not in columns.assays:
        settings = (
            table.column(table.places[columns.setting]) if columns.setting in table.places else []
        )
        measured = (
            form == "y" or vocabulary.cutoffs or len(set(settings)) > 0.75 * len(settings) > 0
        )
        doubts = frequencies.find(table, categorical=not measured)
    _Reader(table, form, columns, vocabulary, found).run()
    return columns.account(table, doubts)


class _Reader:
    def __init__(
        self,
        table: Table,
        form: Form,
        columns: Columns,
        vocabulary: Vocabulary,
        found: Mapping[Any, Results],
    ) -> None:
        self.table, self.form, self.columns = table, form, columns
        self.vocabulary, self.found = vocabulary, found
        self.counted = "count" in table.places and "count" not in columns.assays
        self.amounts = [role for role in table.places if role in ("positive", "negative", "tested")]
        self.amounts = (
            columns.labels if form == "spread" else self.amounts if form == "tallies" else []
        )
        names = {text(name) for name in found if name is not None}
        self.tally = table.tally([*self.amounts, "count"], names)
        if summed := ["count"] if self.counted else self.amounts:
            repeats.check_subtotals(table, summed)
        self.stratum = chooser("stratum", [name for name in found if name is not None])
        self.faults: dict[Row, list[tuple[str, str]]] = defaultdict(list)
        self.unclear: dict[str, set[str]] = defaultdict(set)
        self.labelled: Callable[..., Any] = cache(outcomes.labelled)

        self.cells = {role: {row[i] for row in self.tally} for i, role in enumerate(table.places)}
        tests = {role: self.cells[role] for role in columns.assays if role in self.cells}
        if form == "outcome" and columns.assays:
            pieces = {part for cell in self.cells["outcome"] for part in outcomes.parts(cell)}
            tests = dict.fromkeys(columns.assays, pieces)
        elif form == "outcome":
            tests = {"outcome": self.cells["outcome"]}
        if unused := vocabulary.cutoffs.keys() - tests.keys():
            raise InputError(
                f"There is a cut-off for {min(unused)}, but {table.name} has no such column."
            )
        numeric = {
            r: own for r, own in self.cells.items() if r not in ("stratum", "pattern", *tests)
        }
        self.number = table.number_reader(numeric | {r: tests[r] for r in vocabulary.cutoffs})
        self.result, doubts = vocabulary.reader(tests, self.number)
        doubts = [f"{doubt}; `values` would settle it." for doubt in doubts]
        doubts += [*repeats.warnings(table, bool(summed)), *self._doubts_about_options()]
        table.warnings += [f"{table.name}: {doubt}" for doubt in doubts]

    def _doubts_about_options(self) -> Iterator[str]:
        for test, cutoff in self.vocabulary.cutoffs.items():
            header = self.table.label(
                self.table.places.get(test, self.table.places.get("outcome", 0))
            )
            cycles = "pcr" in test.lower() and 25 <= cutoff <= 45
            if cycles or re.search(r"\bc[tq]\b", phrase(header)):
                yield (
                    f"readings of {header} at or above {cutoff:g} were read as positive. Ct values "
                    "run the other way; recode them as positive and negative."
                )
        setting = self.columns.setting
        for code in sorted({*map(words.fold, self.cells.get(setting, ()))}):
            if numbers.readings(code) and self.vocabulary.codes.get(code, 1) is None:
                yield (
                    f"{setting} {code} was taken as it stands, as `values` is for results; leave a "
                    f"missing {setting} blank."
                )

    def run(self) -> None:
        for row, times in self.tally.items():
            self.row, cells = row, dict(zip(self.table.places, row))
            if not any(map(text, row)) and (
                self.form != "assays" or "stratum" in cells or self.counted
            ):
                continue
            with self._blaming("stratum"):
                name = self.stratum(text(cells["stratum"])) if "stratum" in cells else None
                self._add(self.found[name], cells, times)
        if self.faults:
            self._refuse()
        for role in self.cells.keys() & set(self.columns.assays) if self.form == "assays" else ():
            if not any(map(text, self.cells[role])):
                header = self.table.header[self.table.places[role]]
                self.table.notes.append(f"{header} is empty throughout")

    @contextmanager
    def _blaming(self, role: str) -> Iterator[None]:
        """An error in here is a fault of the present row's cell."""
        try:
            yield
        except InputError as error:
            self.faults[self.row].append((role, str(error)))

    def _refuse(self) -> None:
        """Measurements make a column's worth of different cells, but are one problem."""
        readings = {test for test, cells in self.unclear.items() if words.are_readings(cells)}
        readings -= self.vocabulary.cutoffs.keys()
        places = list(self.table.places)
        for row, own in self.faults.items():
            for i, (role, _) in enumerate(own):
                if role in readings and words.is_reading(text(row[places.index(role)])):
                    own[i] = role, f"{role} has readings, and needs a cut-off"
        self.table.blame(self.faults)
        seen = {words.fold(cell) for role in self.unclear for cell in self.cells.get(role, ())}
        advice = self.vocabulary.advice(self.table.layout, self.unclear, seen)
        if any(cell.isdecimal() for cell in self.unclear.get("outcome", ())) and self.counted:
            outcome, count = (self.table.label(self.table.places[r]) for r in ("outcome", "count"))
            advice += f"\nOr if {outcome} is the number positive out of {count}, these instead:"
            advice += self.table.layout.advice(columns={"positive": outcome, "tested": count})
        self.table.finish(advice)

    def _add(self, results: Results, cells: Cells, times: int) -> None:
        if self.counted:
            times *= self._amount(cells, "count")
        if self.form == "assays":
            tests = {role: cell for role, cell in cells.items() if role in self.columns.assays}
            self._add_person(results, tests, times, None)
            return
        where = "pattern" if "pattern" in cells else self.columns.setting
        with self._blaming(where):
            pattern = self._pattern(results, cells, where)
            if self.form in ("tallies", "spread"):
                self._add_counts(results, pattern, cells, times)
            elif pattern is None:
                results.unusable += times
            else:
                with self._blaming(self.form):
                    self._add_outcome(results, pattern, cells, times)

    def _amount(self, cells: Cells, role: str) -> int:
        with self._blaming(role):
            return validate.whole("A count", self.number(role, cells[role]), 0)
        return 0

    def _pattern(self, results: Results, cells: Cells, role: str) -> Pattern | None:
        """None if the setting, such as an age, is missing."""
        if role not in cells:
            return schema_of(results.model).patterns[0]
        cell = cells[role]
        if role == "pattern":
            return results.catalogue.by_name(text(cell))
        if not numbers.readings(cell):  # codes such as 99 are for results, and may be real ages
            return (
                None
                if self.vocabulary.is_missing(cell)
                else results.catalogue.by_setting(text(cell))
            )
        return results.catalogue.by_setting(self.number(role, cell))

    def _read(self, test: str, cell: Any) -> Result:
        try:
            return self.result(test, cell)
        except UnclearError:
            self.unclear[test].add(text(cell))
            raise

    def _add_person(self, results: Results, tests: Cells, times: int, role: str | None) -> None:
        """A missing result moves the person to the pattern of the other assays."""
        own, seen = [assay.name for assay in getattr(results.model, "assays", ())], {}
        for assay, cell in tests.items():
            with self._blaming(role or assay):
                if (result := self._read(assay, cell)) is not None:
                    if assay not in own:
                        raise InputError(f"{assay} is not an assay in this stratum")
                    seen[assay] = result
        if used := sorted(seen, key=own.index):
            results.data.setdefault("+".join(used), Counter())[tuple(map(seen.get, used))] += times
        else:
            results.unusable += times

    def _add_outcome(self, results: Results, pattern: Pattern, cells: Cells, times: int) -> None:
        model, cell = results.model, cells[self.form]
        if isinstance(model, PanelModel):
            assays = outcomes.assays_as_written(pattern, text(cells.get("pattern", pattern.name)))
            pieces = outcomes.parts(cell)
            if len(pieces) == len(assays):
                self._add_person(results, dict(zip(assays, pieces)), times, "outcome")
            elif self.vocabulary.is_missing(cell):
                results.unusable += times
            else:
                raise InputError(
                    f"{text(cell)!r} needs one result for each assay of {pattern.name}"
                )
        elif (outcome := self._outcome(results, pattern, cell)) is None:
            results.unusable += times
        elif isinstance(model, DiscreteModel):
            results.data.setdefault(pattern.name, Counter())[outcome] += times
        else:
            own = results.data.setdefault(pattern.name, [])
            validate.whole("The number of observations", len(own) + times, 0, MAX_OBSERVATIONS)
            own += [outcome] * times

    def _outcome(self, results: Results, pattern: Pattern, cell: Any) -> Any:
        """None if it is missing."""
        model, is_missing = results.model, self.vocabulary.is_missing(cell)
        if not isinstance(model, DiscreteModel):
            return None if is_missing else self.number(self.form, cell)
        if pair := outcomes.binary(results.labels(pattern)):
            result = self._read("outcome", cell)
            return None if result is None else pair[result]
        if self.vocabulary.cutoffs:
            outcomes.require_binary(results.labels(pattern), pattern)
        try:
            declared_missing = self.vocabulary.codes.get(words.fold(cell), 1) is None
            return (
                None
                if declared_missing
                else self.labelled(results.labels(pattern), pattern.name)(cell)
            )
        except InputError:
            if is_missing:  # one of the usual words, which is not also the label of an outcome
                return None
            raise

    def _add_counts(
        self, results: Results, pattern: Pattern | None, cells: Cells, times: int
    ) -> None:
        counts = {role: self._amount(cells, role) for role in self.amounts}
        if self.row in self.faults:
            return
        if self.form == "tallies":
            positive, tested = counts["positive"], counts.get("tested")
            negative = counts["negative"] if "negative" in counts else counts["tested"] - positive
            if tested is not None and positive + max(negative, 0) > tested:
                with self._blaming("tested"):
                    raise InputError(f"{tested:,} tested is fewer than the results beside it")
                return
            counts = {"negative": negative, "positive": positive}
            results.unusable += times * ((tested or positive + negative) - positive - negative)
        if pattern is None:
            results.unusable += times * sum(counts.values())
            return
        labels = results.labels(pattern)
        if self.form == "tallies":
            own = list(outcomes.require_binary(labels, pattern))
        else:
            own = [self.labelled(labels, pattern.name)(role) for role in counts]
        for outcome, count in zip(own, counts.values()):
            results.data.setdefault(pattern.name, Counter())[outcome] += times * count
