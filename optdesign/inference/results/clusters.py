"""The cluster and the survey weight of each row of a table of results."""

from array import array
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from optdesign import validate
from optdesign.errors import InputError
from optdesign.tables.names import cell_text
from optdesign.tables.table import Row, Table
from optdesign.validate import Array

CLUSTER, WEIGHT = "cluster", "survey weight"


class Units(NamedTuple):
    """One stratum's participants in one table, as entries that each have some in one cell.

    Attributes:
        cells: Each different one, as a pattern's name and an outcome.
        cell: For each entry, its place among those. The other arrays go by entry too.
        cluster: Its place among `names`; None without clusters.
    """

    cells: list[tuple[str, Any]]
    cell: Array
    times: Array
    weight: Array | None
    cluster: Array | None
    names: list[str]


class Labels:
    """Notes every row while the table is counted, and then what each different row has added."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._numbers, self._rows = array("q"), array("q")
        self._different: dict[Row, int] = {}
        self._columns: list[tuple[int, dict[Any, int], array[int]]] = [
            (place, {}, array("q")) for place in table.labels.values()
        ]
        self._added: dict[Any, list[tuple[int, str, Any, float]]] = defaultdict(list)

    def see(self, number: int, cells: Row, row: Row) -> None:
        self._numbers.append(number)
        self._rows.append(self._different.setdefault(cells, len(self._different)))
        for place, different, by_row in self._columns:
            by_row.append(different.setdefault(row[place], len(different)))

    def add(self, row: Row, stratum: Any, pattern: str, outcome: Any, count: float) -> None:
        """Each time that it occurs, this row has so many participants in this cell."""
        if count:
            self._added[stratum].append((self._different[row], pattern, outcome, count))

    def by_stratum(self) -> dict[Any, Units]:
        different = np.array(self._rows)
        is_needed = np.zeros(len(self._different), bool)
        is_needed[[entry[0] for added in self._added.values() for entry in added]] = True
        values = {
            role: self._read(role, list(cells), np.array(by_row), is_needed[different])
            for role, (_, cells, by_row) in zip(self._table.labels, self._columns)
        }
        self._table.finish()
        weights = None if WEIGHT not in values else np.array(values[WEIGHT][0])[values[WEIGHT][1]]
        names, clusters = values.get(CLUSTER, ([], None))
        order = different.argsort(kind="stable")
        starts = different[order].searchsorted(np.arange(len(self._different) + 1))
        found = {}
        for stratum, added in self._added.items():
            each = [order[starts[row] : starts[row + 1]] for row, _, _, _ in added]
            rows, sizes = np.concatenate(each), list(map(len, each))
            found[stratum] = Units(
                cells=[(pattern, outcome) for _, pattern, outcome, _ in added],
                cell=np.arange(len(added)).repeat(sizes),
                times=np.repeat([count for *_, count in added], sizes),
                weight=None if weights is None else weights[rows],
                cluster=None if clusters is None else clusters[rows],
                names=names,
            )
        return found

    def _read(self, role: str, cells: list[Any], by_row: Array, needed: Array) -> tuple[Any, Array]:
        """The value of each different cell, and `by_row`. Only a participant's cell needs one."""
        table = self._table
        read_number = table.number_reader({role: cells}) if role == WEIGHT else None
        values: list[Any] = [np.nan] * len(cells)
        for i, first in zip(*np.unique(by_row[needed], return_index=True)):
            try:
                values[i] = cell_text(cells[i])
                if read_number:
                    values[i] = validate.positive("A weight", read_number(role, cells[i]))
                elif not values[i]:
                    raise InputError("is empty, but every participant needs a cluster")
            except InputError as error:
                table.add_problem(self._numbers[np.flatnonzero(needed)[first]], role, str(error))
        return values, by_row
