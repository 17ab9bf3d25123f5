"""Local search: exchange a few units, within a stratum or between two, while that helps."""

import numpy as np

from optdesign.rounding.moves import Moves, Position, neighbourhoods
from optdesign.rounding.task import Task
from optdesign.tolerances import ROUNDING_ERROR
from optdesign.validate import Array

_SWEEPS = 300
_PATIENCE = 20  # sweeps in which any gain counts
_WORTHWHILE = 1e-10  # the relative gain that counts after that
_PAIRED = 400  # moves, of which every pair is tried
_SAMPLE = 2000  # moves, whose effects show if a row is linear


def improve(task: Task, counts: Array) -> Array:
    """From a feasible plan to one that no move or pair of moves improves."""
    nearby = neighbourhoods(task)
    shared = nearby[0].shared
    counts = counts.copy()
    partner_gain = 0.0
    stride = 1.0
    for sweep in range(_SWEEPS):
        tangents = [group.tangents(counts) for group in task.groups]
        losses = np.zeros(len(task.problem.losses))
        for group, (own, _) in zip(task.groups, tangents):
            losses[group.terms] = own
        rows = task.rows(counts, losses)
        room = np.append(task.bounds - rows, np.inf)
        not_excluded = (task.reduced_costs <= task.slack(counts, losses)) | (counts > 0)
        at = Position(counts, room, not_excluded, partner_gain, stride)
        found = [own.moves(at, *tangent) for own, tangent in zip(nearby, tangents)]

        least_gain = (ROUNDING_ERROR if sweep < _PATIENCE else _WORTHWHILE) * rows[0]
        moved = _Choice(found, counts, room[shared], least_gain).make()
        # A move can afford to lose what its partner in another stratum gains.
        best_merit = min(moves.merits.min(initial=0) for moves in found)
        new_gain = -best_merit if task.problem.strata > 1 else 0.0
        if not moved and stride == 1 and new_gain <= partner_gain:
            break
        partner_gain = new_gain
        # Cheap patterns can be thousands of units out, so lengthen the moves while they help.
        stride = stride * 4 if moved and sweep > 5 else max(1.0, stride / 4)
    return counts


class _Choice:
    """Makes the best single moves, and then pairs of moves, with at most one in each stratum.

    It changes `counts` in place. `room` is that of the shared rows.
    """

    def __init__(self, found: list[Moves], counts: Array, room: Array, least_gain: float) -> None:
        self.found = found
        self.counts = counts
        self.room = room
        self.least_gain = least_gain
        self.strata = np.concatenate([moves.strata for moves in found])
        self.effects = np.concatenate([moves.effects for moves in found])
        self.merits = np.concatenate([moves.merits for moves in found])
        self.starts = np.cumsum([0, *(len(moves.strata) for moves in found)])
        self.moved = np.zeros(self.strata.max(initial=0) + 1, bool)

    def make(self) -> bool:
        """Say if anything was changed."""
        self._singles()
        self._pairs()
        return bool(self.moved.any())

    def _try(self, chosen: list[int]) -> bool:
        effect = self.effects[chosen].sum(axis=0)
        if self.moved[self.strata[chosen]].any() or (effect > self.room).any():
            return False
        self.room[1:] -= effect[1:]
        for move in chosen:
            part = int(self.starts.searchsorted(move, side="right")) - 1
            moves, place = self.found[part], move - self.starts[part]
            self.counts[moves.columns[place]] += moves.changes[place]
            self.moved[self.strata[move]] = True
        return True

    def _singles(self) -> None:
        on_aim = self.effects[:, 0]
        good = np.flatnonzero((on_aim < -self.least_gain) & (self.effects <= self.room).all(axis=1))
        key = self.merits if len(self.moved) > 1 else on_aim
        good = good[np.argsort(key[good], kind="stable")]
        _, first_of_stratum = np.unique(self.strata[good], return_index=True)
        for move in good[np.sort(first_of_stratum)]:
            self._try([move])

    def _pairs(self) -> None:
        ranking = np.argsort(self.merits, kind="stable")
        kinds = None
        while True:
            pool = ranking[~self.moved[self.strata[ranking]]]
            if len(np.unique(self.strata[pool])) < 2:
                return
            if len(pool) > _PAIRED:
                kinds = self._kinds(ranking) if kinds is None else kinds
                pool = pool[_best_of_each_kind(kinds[pool])]
            effects = self.effects[pool]
            on_aim = effects[:, :1] + effects[:, 0]
            good = (on_aim < -self.least_gain) & (self.strata[pool, None] < self.strata[pool])
            for on_row, room in zip(effects.T[1:], self.room[1:]):
                good &= on_row[:, None] + on_row <= room
            on_aim = np.where(good, on_aim, np.inf)
            partner = on_aim.argmin(axis=1)
            firsts = np.argsort(on_aim.min(axis=1), kind="stable")[: good.any(axis=1).sum()]
            made = [self._try([pool[first], pool[partner[first]]]) for first in firsts]
            if not any(made):
                return

    def _kinds(self, ranking: Array) -> Array:
        """Moves with the same effect on the linear rows are of one kind, and compete."""
        signature = np.zeros(len(self.merits))
        linear = [
            on_row
            for on_row in self.effects.T
            if len(np.unique(on_row[ranking[:_SAMPLE]].round(9))) < _SAMPLE // 2
        ]
        for i, on_row in enumerate(linear):
            signature += on_row * np.sqrt(i + 2)  # weights at which few sums coincide
        return np.unique(signature, return_inverse=True)[1]


def _best_of_each_kind(kinds: Array) -> Array:
    """The places of `_PAIRED` moves that are in order of merit: three of each kind, then more."""
    by_kind = kinds.argsort(kind="stable")
    rank = np.empty(len(kinds), int)
    rank[by_kind] = np.arange(len(kinds)) - kinds[by_kind].searchsorted(kinds[by_kind])
    return np.argsort(np.maximum(rank, 2), kind="stable")[:_PAIRED]
