"""One stratum's data with their survey weights, their clusters and their design effect."""

from typing import NamedTuple

import numpy as np
import scipy

from optdesign.errors import InputError
from optdesign.inference.likelihood import Likelihood
from optdesign.inference.results.counts import Results
from optdesign.inference.sandwich import Sampling
from optdesign.validate import Array


class Data(NamedTuple):
    """As likelihoods.

    Attributes:
        counted: Of the units, each taken once.
        weighted: The same with any survey weights, which are scaled to a mean of 1.
        clusters: How many there are; None if the data have none.
        design_effect: The one that applies, which with clusters is 1.
    """

    counted: Likelihood
    weighted: Likelihood
    sampling: Sampling
    clusters: int | None
    design_effect: float

    @classmethod
    def of(
        cls, results: Results, where: str, design_effect: float, population: float | None
    ) -> "Data":
        counted, tables = results.likelihood(where), results.tables
        people = float(counted.units @ [not pattern.control for pattern in counted.patterns])
        if population and people > population:
            raise InputError(
                f"The data{where} have {people:,.10g} participants, "
                f"but the population is {population:,.10g}."
            )
        if not tables:
            return cls(counted, counted, Sampling(population=population), None, design_effect)
        count = np.concatenate([own.times for own in tables])
        kinds = {(own.cluster is None, own.weight is None) for own in tables}
        if len(kinds) > 1 or not np.isclose(count.sum(), people):
            raise InputError(f"Only some of the sheets{where} have clusters or weights.")
        cells, frequencies = counted.cells()
        places = {(counted.patterns[t].name, outcome): i for i, (t, outcome) in enumerate(cells)}
        cell = np.concatenate(
            [np.array([places[key] for key in own.cells])[own.cell] for own in tables]
        )
        weight, weighted = np.ones(len(count)), counted
        if weights := [own.weight for own in tables if own.weight is not None]:
            weight = np.concatenate(weights) / np.average(np.concatenate(weights), weights=count)
            in_survey = np.bincount(cell, weight * count, len(cells))
            weighted = counted.reweighted(np.where(in_survey > 0, in_survey, frequencies))

        clusters = None
        if tables[0].cluster is None:
            rows, amounts, copies = np.arange(len(count)), weight / np.sqrt(design_effect), count
        else:
            if population:
                raise InputError(f"Clusters and a finite population do not go together{where}.")
            ids: dict[str, int] = {}
            each = [
                np.array([ids.setdefault(name, len(ids)) for name in own.names])[own.cluster]
                for own in tables
            ]
            present, rows = np.unique(np.concatenate(each), return_inverse=True)
            clusters, amounts, copies = len(present), weight * count, np.ones(len(present))
        if copies.sum() < 2:  # nothing can be told from one
            return cls(counted, weighted, Sampling(population=population), clusters, design_effect)
        totals = scipy.sparse.csr_matrix((amounts, (rows, cell)), (len(copies), len(cells)))
        sampling = Sampling([totals], copies, population)
        return cls(counted, weighted, sampling, clusters, 1.0 if clusters else design_effect)

    def tempered(self, factor: float = 1) -> Likelihood:
        """With each participant counting for one over the design effect times this factor."""
        effect = self.design_effect * factor
        if effect == 1:
            return self.weighted
        cells, frequencies = self.weighted.cells()
        effects: Array = np.array(
            [1 if self.weighted.patterns[t].control else effect for t, _ in cells]
        )
        return self.weighted.reweighted(frequencies / effects)
