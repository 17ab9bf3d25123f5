"""The cluster and the survey weight of each row of a table of results."""

from array import array
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from optdesign import validate
from optdesign.errors import InputError, listed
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
        order = different.argsort(kind="stable")
        starts = different[order].searchsorted(np.arange(len(self._different) + 1))
        each = {
            stratum: [order[starts[row] : starts[row + 1]] for row, _, _, _ in added]
            for stratum, added in self._added.items()
        }
        rows = {stratum: np.concatenate(own) for stratum, own in each.items()}
        values, unclustered = {}, []
        for role, (_, cells, numbers) in zip(self._table.labels, self._columns):
            by_row, needed = np.array(numbers), np.zeros(len(different), bool)
            if role == CLUSTER:
                unclustered = self._without_clusters(list(cells), by_row, rows)
            for stratum, own in rows.items():
                needed[own] |= role != CLUSTER or stratum not in unclustered
            values[role] = self._read(role, list(cells), by_row, needed)
        self._table.finish()
        weights = None if WEIGHT not in values else np.array(values[WEIGHT][0])[values[WEIGHT][1]]
        names, clusters = values.get(CLUSTER, ([], None))
        found = {}
        for stratum, added in self._added.items():
            own, sizes = rows[stratum], list(map(len, each[stratum]))
            found[stratum] = Units(
                cells=[(pattern, outcome) for _, pattern, outcome, _ in added],
                cell=np.arange(len(added)).repeat(sizes),
                times=np.repeat([count for *_, count in added], sizes),
                weight=None if weights is None else weights[own],
                cluster=None if clusters is None or stratum in unclustered else clusters[own],
                names=names,
            )
        self._doubt_spellings(names)
        return found

    def _without_clusters(self, cells: list[Any], by_row: Array, rows: dict[Any, Array]) -> Any:
        """The strata in which nobody has a cluster, if others have them."""
        is_blank = np.array([not cell_text(cell) for cell in cells], bool)
        blank = [stratum for stratum, own in rows.items() if is_blank[by_row[own]].all()]
        if len(blank) in (0, len(rows)):
            return []
        self._table.warnings.append(
            f"{self._table.name}: nobody in {listed(blank)} has a cluster, so those people are "
            "taken as sampled one by one."
        )
        return blank

    def _doubt_spellings(self, names: list[Any]) -> None:
        """One village under two names would count twice, and make the intervals too narrow."""
        alike: dict[str, dict[str, None]] = defaultdict(dict)
        for name in names:
            if isinstance(name, str):
                alike["".join(name.casefold().split()).lstrip("0")][name] = None
        if pairs := [" and ".join(map(repr, own)) for own in alike.values() if len(own) > 1]:
            self._table.warnings.append(
                f"{self._table.name}: these are taken as different clusters: "
                f"{listed(pairs, 3, separator='; ')}. If they are one, spell them alike."
            )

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
