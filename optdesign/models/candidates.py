"""A model's patterns, or some of them, as the candidates of a design."""

from collections.abc import Iterator

import numpy as np

from optdesign.core.candidates import AffineProbabilities, Candidates
from optdesign.core.information import Information
from optdesign.models.evaluator import Evaluator
from optdesign.validate import Array


class ModelCandidates(Candidates):
    """`chosen` has their places among the model's patterns, and is None for all."""

    __slots__ = ("chosen", "costs", "evaluator", "schema")

    def __init__(self, evaluator: Evaluator, chosen: Array | None = None) -> None:
        self.evaluator = evaluator
        self.schema = evaluator.schema
        self.chosen = chosen
        self.costs = self.select(evaluator.schema.costs)

    def information(self, points: Array) -> Information:
        return self.evaluator.information(points, self.chosen)

    def take(self, patterns: Array) -> "ModelCandidates":
        return ModelCandidates(
            self.evaluator, patterns if self.chosen is None else self.chosen[patterns]
        )

    def affine(self) -> AffineProbabilities | None:
        return self.evaluator.affine(self.chosen)

    def select(self, by_pattern: Array) -> Array:
        """The candidates' entries, of an array over all the model's patterns."""
        return by_pattern if self.chosen is None else by_pattern[self.chosen]

    def place(self, t: int) -> int:
        """That of candidate t among the model's patterns."""
        return t if self.chosen is None else int(self.chosen[t])

    def name(self, t: int) -> str:
        return self.schema.names[self.place(t)]

    def names(self) -> Iterator[str]:
        return map(self.name, range(len(self.costs)))

    def uses(self, pattern: str | None, resource: str | None) -> Array | None:
        """What each unit counts toward a limit; None if the model has nothing of that name."""
        if resource is not None:
            amounts = self.schema.resources.get(resource)
            return None if amounts is None else self.select(amounts)
        if pattern is None:
            return np.ones(len(self.costs))
        place = self.schema.find(pattern)
        return (
            None if place is None else (self.select(self.schema.everything) == place).astype(float)
        )
