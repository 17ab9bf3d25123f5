"""Any problem: solve a cone programme, bring in patterns and points that it missed, and repeat."""

from contextlib import suppress

import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.solvers import feasible, smooth, tidy
from optdesign.solvers.formulation import Formulation
from optdesign.solvers.game import Game
from optdesign.solvers.objective import UnseenError, unseen
from optdesign.solvers.pricing import Pricing
from optdesign.solvers.problem import REQUIRED, ConflictError, Problem, Solution
from optdesign.solvers.smooth import AIM, FEW
from optdesign.solvers.worst import Searched
from optdesign.validate import Array

# For each attempt, how much of the even design goes into the guess that sets the scales.
_BLENDS = (0.1, 1e-2, 1e-4, 1e-6, 1.0, 1e-3)


def solve(problem: Problem, guess: Array | None = None) -> Solution:
    """A certified solution. `guess` only sets the scale of the counts."""
    run = _Run(problem, guess)
    best = run.converge()
    if best is None or run.efficiency(best) < REQUIRED:
        reached = "" if best is None else f"; the best reached {run.efficiency(best):.8f}"
        raise ConvergenceError(
            f"No design could be certified to an efficiency of 1 - 1e-6{reached}. The target may "
            "be barely estimable, or the limits barely feasible: loosen them, or drop patterns."
        )
    return best if problem.proved else run.sharpened(best)


class _Run:
    def __init__(self, problem: Problem, guess: Array | None) -> None:
        self.problem, self.face, self.attempt = problem, feasible.face(problem), 0
        self.sizes = np.diff(problem.offsets)
        seeded = (self.face.example + (0 if guess is None else guess)) > 0
        self.working = self.face.usable & ((self.sizes <= FEW).repeat(self.sizes) | seeded)
        self.guess = 1 / (problem.cost * len(problem.cost)) if guess is None else guess

    def efficiency(self, found: Solution | None) -> float:
        achieved = 0 if found is None else self.problem.achieved(found.counts, found.values)
        return found.evidence.bound / achieved if found and achieved > 0 else -np.inf

    def converge(self) -> Solution | None:
        problem, best, spare_rounds = self.problem, None, 6
        aim = AIM if problem.proved else 1 - 1e-7
        for _ in range(300):
            try:
                found, pricing = self._round()
            except ConflictError as error:
                if (self.working == self.face.usable).all():
                    self.attempt += 1  # on another scale it may be proved, or turn out false
                    if error.proved or self.attempt >= len(_BLENDS):
                        raise
                self.working = self.face.usable.copy()
                continue
            if found and pricing:
                self.guess = found.counts
                if self.efficiency(found) < aim and self._admit(pricing):
                    continue
                exact = tidy.finished(problem, found.counts, found.evidence)
                best = max(best, exact, key=self.efficiency)
                if self.efficiency(best) >= aim:
                    break
                spare_rounds -= self.efficiency(best) >= REQUIRED
                if spare_rounds > 0 and self.efficiency(found) > 0.999 and self._refine(found):
                    continue
            self.attempt += 1  # nothing to add, so the trouble is numerical: rescale
            if self.attempt >= (3 if self.efficiency(best) >= REQUIRED else len(_BLENDS)):
                break
        return best

    def sharpened(self, best: Solution) -> Solution:
        """Polish the counts, which exchange leaves only as exact as the root of its gap."""
        problem, self.attempt = self.problem, 0
        own = [(o, best.evidence.duals[j], best.counts[span]) for j, o, span in problem.wanted()]
        if not sum(o.straddle(d, n) for o, d, n in own if isinstance(o, Searched) and d):
            return best
        with suppress(ConflictError, UnseenError):
            if found := self._round()[0]:
                sharper = tidy.finished(problem, found.counts, best.evidence)
                if sharper and self.efficiency(sharper) >= min(self.efficiency(best), 1 - 3e-7):
                    return sharper
        return best

    def _round(self) -> tuple[Solution | None, Pricing | None]:
        """Solve on the present patterns and points. The values returned are modelled ones."""
        self._cover()
        problem, (unit, reference) = self.problem, self._scales()
        best: tuple[Solution | None, Pricing | None] = None, None
        for counts, draft in Formulation(
            problem, self.face, self.working, unit, reference
        ).answers():
            self.guess = counts if counts.any() else self.guess
            pricing = Pricing(problem, self.face, draft)
            evidence = pricing.evidence(np.ones(len(counts), bool))
            within_reach = pricing.evidence(self.working).bound
            for kept in tidy.candidates(problem, counts, unit, pricing):
                found = tidy.settled(problem, kept, problem.values(kept, modelled=True), evidence)
                if found and self.efficiency(found) * AIM > self.efficiency(best[0]):
                    best = found, pricing
                reached = (
                    within_reach / problem.achieved(found.counts, found.values) if found else 0
                )
                if reached >= AIM:
                    return best
                if reached >= 1 - 2e-7:  # better still would not be worth keeping dust for
                    break
        return best

    def _cover(self) -> None:
        """Make sure that the working set can estimate every target at every present point."""
        for _, objective, span in self.problem.wanted():
            costs, usable, working = (
                self.problem.cost[span],
                self.face.usable[span],
                self.working[span],
            )
            if len(self.sizes) > 1 and working.all() and len(objective.points) == 1:
                continue  # known from solving each stratum alone
            if objective.modelled(working / costs) < np.inf:
                continue
            if objective.modelled(usable / costs) == np.inf:
                error = unseen(objective, usable / costs)
                if objective.modelled(1 / costs) < np.inf:
                    error.rows = self.face.closing(span)
                raise error
            chosen = np.flatnonzero(usable)
            (optimum,) = smooth.optimise([objective.restricted(chosen)], [costs[chosen]])
            working[chosen[optimum.counts > 0] if optimum.value < np.inf else chosen] = True

    def _scales(self) -> tuple[Array, Array]:
        """For each pattern, the size of its variable and a guess at its count."""
        problem, (A, b), starts = self.problem, self.problem.rows, self.problem.offsets[:-1]
        spent = np.add.reduceat(problem.cost * self.guess, starts)
        unit = np.maximum(spent, 1e-9 * spent.max()).repeat(self.sizes) / problem.cost
        reach = b[problem.row_of] / A.data
        floor, cap = A.data < 0, (A.data > 0) & (reach > 0)
        np.maximum.at(unit, A.indices[floor], reach[floor])
        np.minimum.at(unit, A.indices[cap], reach[cap])
        even = unit / np.add.reduceat(1.0 * self.working, starts).clip(1).repeat(self.sizes)
        reference = np.minimum(self.guess, unit) + _BLENDS[self.attempt] * even
        return (np.sqrt(unit * reference) if self.attempt else unit), reference

    def _admit(self, pricing: Pricing) -> bool:
        """Bring in the patterns that are worth more than they are charged; say if any."""
        before, scores = (
            self.working.sum(),
            pricing.relative_surplus(pricing.evidence(self.working).prices),
        )
        scores[self.working | ~self.face.usable] = 0
        for block in np.flatnonzero(self.sizes > FEW).tolist():
            span = self.problem.span(block)
            self.working[span][smooth.most_promising(scores[span], 1e-10, 30)] = True
        return bool(self.working.sum() > before)

    def _refine(self, found: Solution) -> bool:
        """Bring in worse points; say if any. A game's cone programme covers its whole region."""
        own = [(o, span) for _, o, span in self.problem.wanted() if not isinstance(o, Game)]
        return sum(objective.refine(found.counts[span]) for objective, span in own) > 0
