"""The cells of a table of results as numbers, and as positive, negative or missing.

What a cell means can depend on the rest of its column, so all the different cells are seen first.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from optdesign.errors import InputError
from optdesign.inference.results import outcomes
from optdesign.inference.results.forms import Columns, Form
from optdesign.tables import numbers, words
from optdesign.tables.names import as_words, cell_text
from optdesign.tables.table import Row, Table
from optdesign.tables.words import Result, UnclearError, Vocabulary

_CT_CUTOFFS = (25, 45)  # the usual range of a cut-off for a PCR's cycle threshold


class CellReader:
    """Reads the cells of these different rows, and remembers those that were unclear.

    A test is an assay, or "outcome" for a model that is not a panel.

    Attributes:
        by_role: The different cells of each column in use.
        number: Reads a role's cell as a number.
        doubts: About words that were read as results, and could also mean missing.
        unclear: For each test, the cells that could not be read so far.
    """

    def __init__(
        self,
        table: Table,
        rows: Collection[Row],
        form: Form,
        columns: Columns,
        vocabulary: Vocabulary,
    ) -> None:
        self.table = table
        self.columns = columns
        self.vocabulary = vocabulary
        self.by_role = {role: {row[i] for row in rows} for i, role in enumerate(table.places)}
        self.unclear: dict[str, set[str]] = defaultdict(set)

        by_test = self._cells_by_test(form)
        if absent := vocabulary.cutoffs.keys() - by_test.keys():
            raise InputError(
                f"There is a cut-off for {min(absent)}, but {table.name} has no such column."
            )
        not_numeric = {"stratum", "pattern", *by_test}
        numeric = {role: cells for role, cells in self.by_role.items() if role not in not_numeric}
        numeric |= {test: by_test[test] for test in vocabulary.cutoffs}
        self.number = table.number_reader(numeric)
        self._read_result, doubts = vocabulary.result_reader(by_test, self.number)
        self.doubts = [f"{doubt}; `values` would settle it." for doubt in doubts]

    def _cells_by_test(self, form: Form) -> dict[str, set[Any]]:
        assays = self.columns.assays
        if form != "outcome":
            return {assay: self.by_role[assay] for assay in assays if assay in self.by_role}
        cells = self.by_role["outcome"]
        if not assays:
            return {"outcome": cells}
        results = {result for cell in cells for result in outcomes.split_results(cell)}
        return dict.fromkeys(assays, results)

    def result(self, test: str, cell: Any) -> Result:
        """1 for positive, 0 for negative, and None for missing."""
        try:
            return self._read_result(test, cell)
        except UnclearError:
            self.unclear[test].add(cell_text(cell))
            raise

    def doubts_about_options(self) -> Iterator[str]:
        """Where `cutoffs` or `values` may not do what the user means."""
        places = self.table.places
        for test, cutoff in self.vocabulary.cutoffs.items():
            header = self.table.label(places.get(test, places.get("outcome", 0)))
            is_cycles = "pcr" in test.lower() and _CT_CUTOFFS[0] <= cutoff <= _CT_CUTOFFS[1]
            if is_cycles or re.search(r"\bc[tq]\b", as_words(header)):
                yield (
                    f"readings of {header} at or above {cutoff:g} were read as positive. Ct values "
                    "run the other way; recode them as positive and negative."
                )
        setting = self.columns.setting
        for code in sorted({words.normalise(cell) for cell in self.by_role.get(setting, ())}):
            if numbers.is_number(code) and self.vocabulary.is_missing_code(code):
                yield (
                    f"{setting} {code} was taken as it stands, as `values` is for results; leave a "
                    f"missing {setting} blank."
                )

    def tests_needing_cutoff(self) -> set[str]:
        """Those whose unclear cells are measurements."""
        measured = {test for test, cells in self.unclear.items() if words.are_measurements(cells)}
        return measured - self.vocabulary.cutoffs.keys()

    def advice(self) -> str:
        """The lines of a study file that would explain the unclear cells."""
        cells = (cell for test in self.unclear for cell in self.by_role.get(test, ()))
        all_words = set(map(words.normalise, cells))
        return self.vocabulary.advice(self.table.layout, self.unclear, all_words)
