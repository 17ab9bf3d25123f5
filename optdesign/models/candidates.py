"""A model's patterns, or some of them, as the candidates of a design; and what is known besides."""

from collections.abc import Iterator

import attrs
import numpy as np

from optdesign.core.candidates import AffineProbabilities, Candidates
from optdesign.core.information import Information
from optdesign.errors import InfiniteInformationError
from optdesign.models import evidence
from optdesign.models.evaluator import Evaluator
from optdesign.validate import Array


class ModelCandidates(Candidates):
    """M₀ is worked out at each point, from the earlier units and the parameters' evidence.

    A design effect divides the information of participants, and not of evidence or controls. The
    caller multiplies the whole loss by it, so here those two are multiplied by it instead.

    Attributes:
        chosen: The candidates' places among the model's patterns; None for all.
        earlier: Units already tested, for each of the model's patterns; None if there are none.
    """

    __slots__ = ("chosen", "costs", "design_effect", "earlier", "evaluator", "schema")

    def __init__(
        self,
        evaluator: Evaluator,
        chosen: Array | None = None,
        earlier: Array | None = None,
        design_effect: float = 1.0,
    ) -> None:
        self.evaluator = evaluator
        self.schema = evaluator.schema
        self.chosen = chosen
        self.earlier = earlier
        self.design_effect = design_effect
        self.costs = self.select(evaluator.schema.costs)

    @property
    def has_known(self) -> bool:
        return self.earlier is not None or bool(self.schema.evidence)

    def information(self, points: Array) -> Information:
        if not self.has_known and self.schema.controls is None:
            return self.evaluator.information(points, self.chosen)
        own = self.of_patterns(points, self.select(self.schema.everything))
        if not self.has_known:
            return own
        known = np.concatenate([self.earlier_rows(points), self.evidence_rows(points)], axis=1)
        return own.knowing(known)

    def of_patterns(self, points: Array, places: Array) -> Information:
        """I_t alone, for any of the model's patterns."""
        own = self.evaluator.information(points, places)
        if self.schema.controls is None:
            return own
        factors = np.where(self.schema.controls[places], np.sqrt(self.design_effect), 1)
        return attrs.evolve(own, rows=own.rows * factors.repeat(own.sizes)[:, None], scale=None)

    def earlier_rows(self, points: Array) -> Array:
        """A factor of the earlier units' information, with shape (points, any, k)."""
        if self.earlier is None:
            return np.zeros((len(points), 0, points.shape[1]))
        used = np.flatnonzero(self.earlier)
        own = self.of_patterns(points, used)
        return own.rows * np.sqrt(self.earlier[used]).repeat(own.sizes)[:, None]

    def evidence_rows(self, points: Array) -> Array:
        """The same for the evidence, with a row for each piece."""
        rows = np.zeros((len(points), len(self.schema.evidence), points.shape[1]))
        for row, (j, piece) in enumerate(self.schema.evidence.items()):
            variances = evidence.variance(piece, points[:, j])
            if not variances.all():
                raise InfiniteInformationError(
                    f"The evidence on {self.schema.domain.names[j]} has infinite information where "
                    f"that is {points[variances.argmin(), j]:g}. Leave it out of the point, or "
                    "move it slightly inside."
                )
            rows[:, row, j] = np.sqrt(self.design_effect / variances)
        return rows

    def take(self, patterns: Array) -> "ModelCandidates":
        chosen = patterns if self.chosen is None else self.chosen[patterns]
        return ModelCandidates(self.evaluator, chosen, self.earlier, self.design_effect)

    def after(self, earlier: Array) -> "ModelCandidates":
        return ModelCandidates(self.evaluator, self.chosen, earlier, self.design_effect)

    def affine(self) -> AffineProbabilities | None:
        return None if self.has_known else self.evaluator.affine(self.chosen)

    def select(self, by_pattern: Array) -> Array:
        """The candidates' entries, of an array over all the model's patterns."""
        return by_pattern if self.chosen is None else by_pattern[self.chosen]

    @property
    def participants(self) -> Array:
        """1 for each candidate, and 0 for a control."""
        controls = self.schema.controls
        return np.ones(len(self.costs)) if controls is None else 1.0 - self.select(controls)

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
            return self.participants
        place = self.schema.find(pattern)
        return (
            None if place is None else (self.select(self.schema.everything) == place).astype(float)
        )
