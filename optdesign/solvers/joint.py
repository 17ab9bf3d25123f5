"""Any problem, as one cone programme over a working set of patterns and points."""

from collections.abc import Iterator

import attrs
import numpy as np

from optdesign.errors import ConvergenceError
from optdesign.solvers import feasible, smooth
from optdesign.solvers.cones import Answer, Programme
from optdesign.solvers.game import Game
from optdesign.solvers.objective import Columns, Dual, Epigraph, unseen
from optdesign.solvers.problem import (
    REQUIRED,
    ConflictError,
    Evidence,
    Problem,
    Solution,
    efficiency,
    gains,
)
from optdesign.solvers.smooth import AIM, FEW
from optdesign.solvers.worst import Searched
from optdesign.validate import Array


def solve(problem: Problem, guess: Array | None = None) -> Solution:
    """A certified solution. `guess` only sets the scale of the counts."""
    run = _Run(problem, guess)
    best = run.converge()
    if best is None or efficiency(problem, best) < REQUIRED:
        reached = "" if best is None else f"; the best reached {efficiency(problem, best):.8f}"
        raise ConvergenceError(
            f"No design could be certified to an efficiency of 1 - 1e-6{reached}. The target may "
            "be barely estimable, or the limits barely feasible: loosen them, or drop patterns."
        )
    return best if problem.proved else run.sharpened(run.sharpened(best))


class _Run:
    def __init__(self, problem: Problem, guess: Array | None) -> None:
        self.problem = problem
        self.face = feasible.face(problem)
        self.A, self.b = problem.rows
        self.row_of = np.arange(len(self.b)).repeat(np.diff(self.A.indptr))
        self.sizes = np.diff(problem.offsets)
        self.in_goal = np.unique(np.concatenate([goal.terms for goal in problem.goals])).tolist()
        few = (self.sizes <= FEW).repeat(self.sizes)
        seeded = self.face.example > 0 if guess is None else (self.face.example + guess) > 0
        self.working = self.face.usable & (few | seeded)
        self.guess = 1 / (problem.cost * len(problem.cost)) if guess is None else guess
        self.attempt = 0

    def converge(self, rounds: int = 300) -> Solution | None:
        problem, best, spare_rounds = self.problem, None, 6
        aim = AIM if problem.proved else 1 - 1e-7
        for _ in range(rounds):
            try:
                found = self._round()
            except ConflictError:
                if (self.working == self.face.usable).all():
                    raise
                self.working = self.face.usable.copy()
                continue
            if found is not None:
                self.guess = found.counts
                if efficiency(problem, found) < aim and self._admit(found.evidence):
                    continue
                if (
                    exact := self._settled(found.counts, found.evidence, modelled=False)
                ) is not None:
                    if best is None or efficiency(problem, exact) > efficiency(problem, best):
                        best = exact
                    if efficiency(problem, best) >= aim:
                        break
                close = best is not None and efficiency(problem, best) >= REQUIRED
                spare_rounds -= close
                if (
                    spare_rounds > 0
                    and efficiency(problem, found) >= 1 - 1e-3
                    and self._refine(found.counts)
                ):
                    continue
            self.attempt += 1  # nothing to add, so the trouble is numerical: rescale
            if self.attempt > (2 if best and efficiency(problem, best) >= REQUIRED else 5):
                break
        return best

    def _refine(self, counts: Array) -> bool:
        problem = self.problem
        pairs = [(problem.objectives[j], problem.span(problem.blocks[j])) for j in self.in_goal]
        # A game's cone programme already covers its whole region.
        return sum(o.refine(counts[span]) for o, span in pairs if not isinstance(o, Game)) > 0

    def sharpened(self, best: Solution) -> Solution:
        """Draw each cluster of worst points together and solve again, which polishes the counts."""
        searched = [
            (objective, dual)
            for objective, dual in zip(self.problem.objectives, best.evidence.duals)
            if isinstance(objective, Searched) and dual is not None
        ]
        moved = False
        for objective, dual in searched:
            peaks = objective.peaks(dual.points, dual.weights)
            moved |= len(np.unique(peaks, axis=0)) < len(peaks)
            objective.adopt(
                np.unique(np.vstack([peaks, peaks + (dual.points - peaks) / 30]), axis=0)
            )
        self.attempt = 0
        sharper = self.converge(rounds=1) if moved else None
        floor = min(efficiency(self.problem, best), AIM)
        return sharper if sharper and efficiency(self.problem, sharper) >= floor else best

    def _cover(self) -> None:
        """Make sure that the working set can estimate every target at every present point."""
        problem = self.problem
        for j in self.in_goal:
            objective, span = problem.objectives[j], problem.span(problem.blocks[j])
            costs, usable = problem.cost[span], self.face.usable[span]
            if len(self.sizes) > 1 and self.working[span].all() and len(objective.points) == 1:
                continue  # known from solving each stratum alone
            if objective.modelled(self.working[span] / costs) < np.inf:
                continue
            if objective.modelled(usable / costs) == np.inf:
                error = unseen(objective, usable / costs)
                if not usable.all() and objective.modelled(1 / costs) < np.inf:
                    rays = [
                        r
                        for r, _, shut in self.face.rays
                        if ((shut >= span.start) & (shut < span.stop)).any()
                    ]
                    error.rows = np.unique(np.concatenate(rays))
                raise error
            chosen = np.flatnonzero(usable)
            (optimum,) = smooth.optimise([objective.restricted(chosen)], [costs[chosen]])
            self.working[span][chosen[optimum.counts > 0] if optimum.value < np.inf else chosen] = (
                True
            )

    def _scales(self) -> tuple[Array, Array]:
        """For each working pattern, the size of its variable and a guess at its count."""
        problem, A, b = self.problem, self.A, self.b
        spent = np.add.reduceat(problem.cost * self.guess, problem.offsets[:-1])
        unit = np.maximum(spent, 1e-9 * spent.max()).repeat(self.sizes) / problem.cost
        reach = b[self.row_of] / A.data
        floor, cap = A.data < 0, (A.data > 0) & (reach > 0)
        np.maximum.at(unit, A.indices[floor], reach[floor])
        np.minimum.at(unit, A.indices[cap], reach[cap])
        share = 1 / np.add.reduceat(1.0 * self.working, problem.offsets[:-1]).clip(1).repeat(
            self.sizes
        )
        spare = (0.1, 1e-2, 1e-4, 1e-6, 1.0, 1e-3)[min(self.attempt, 5)]
        reference = np.minimum(self.guess, unit) + spare * share * unit
        return (np.sqrt(unit * reference) if self.attempt else unit), reference

    def _round(self) -> Solution | None:
        """Solve on the present patterns and points. The values returned are modelled ones."""
        self._cover()
        problem, programme = self.problem, Programme()
        unit, reference = self._scales()
        working = np.flatnonzero(self.working)
        variables = np.full(len(unit), -1)
        variables[working] = programme.variables(len(working))
        programme.add(programme.nonnegative(len(working)), variables[working])

        epigraphs: dict[int, Epigraph] = {}
        for j in self.in_goal:
            span = problem.span(problem.blocks[j])
            chosen = np.flatnonzero(self.working[span])
            columns = Columns(chosen, *(a[span][chosen] for a in (variables, unit, reference)))
            epigraphs[j] = problem.objectives[j].constrain(programme, columns)

        live = np.isfinite(self.b) & (self.b != 0)
        rows, tight = np.zeros(len(live), int), self.face.tight
        rows[live & ~tight] = programme.nonnegative(int((live & ~tight).sum()))
        rows[tight] = programme.zero(int(tight.sum()))
        norms = np.where(live, np.abs(self.b), np.inf)
        entries = live[self.row_of] & self.working[self.A.indices]
        row, column = self.row_of[entries], self.A.indices[entries]
        programme.add(
            rows[row], variables[column], -self.A.data[entries] * unit[column] / norms[row]
        )
        programme.shift(rows[live], np.sign(self.b[live]))

        bounds, scales = np.zeros(len(problem.objectives), int), np.zeros(len(problem.objectives))
        for j, epigraph in epigraphs.items():
            bounds[j], scales[j] = epigraph.variable[0], epigraph.scale
        goal_rows = programme.nonnegative(0 if problem.budget else len(problem.goals))
        for goal_row, goal in zip(goal_rows, problem.goals):
            programme.add(
                goal_row, bounds[goal.terms], -goal.weights * scales[goal.terms] / goal.ceiling
            )
        # Caps stop counts from being scaled up afterwards, so leave a search some room.
        programme.shift(goal_rows, 1 - 1e-7 * (len(problem.bounds) and not problem.proved))
        if problem.budget:
            goal = problem.goals[0]
            priced, costs = bounds[goal.terms], goal.weights * scales[goal.terms]
            size = costs.sum() / len(self.sizes)
        else:
            priced, costs = variables[working], (problem.cost * unit)[working]
            size = problem.cost[working] @ reference[working] / len(self.sizes)

        best = None
        for answer in programme.minimise(priced, costs / size):
            prices = np.where(live, answer.z[rows], 0)
            if answer.infeasible:
                self._blame(prices, answer.z[goal_rows])
                break
            counts = np.where(self.working, np.maximum(answer.x[variables], 0) * unit, 0)
            self.guess = counts if counts.any() else self.guess
            goal_prices = (
                np.ones(1)
                if problem.budget
                else np.maximum(answer.z[goal_rows], 0) * size / problem.ceilings
            )
            evidence = self._evidence(answer, epigraphs, counts, prices * size / norms, goal_prices)
            for found in self._tidied(counts, unit, evidence):
                if best is None or efficiency(problem, found) * AIM > efficiency(problem, best):
                    best = found
                if self._restricted_efficiency(best) >= AIM:
                    return best
        return best

    def _blame(self, prices: Array, goal_prices: Array) -> None:
        """Only a margin can make the programme infeasible, as the limits were checked."""
        top = goal_prices.max(initial=0)
        rows = np.flatnonzero((np.abs(prices) > 1e-5 * top) & (self.b > 0))
        if top > 0 and rows.size:
            floors = np.flatnonzero((np.abs(prices) > 1e-5 * top) & (self.b < 0))
            rows = np.unique(np.concatenate([rows, floors, np.flatnonzero(self.b == 0)]))
            raise ConflictError(rows, np.flatnonzero(goal_prices > 1e-5 * top))

    def _evidence(
        self,
        answer: Answer,
        epigraphs: dict[int, Epigraph],
        counts: Array,
        prices: Array,
        goal_prices: Array,
    ) -> Evidence:
        problem = self.problem
        duals: list[Dual | None] = [None] * len(problem.objectives)
        weights, levels = np.zeros(len(duals)), np.zeros(len(duals))
        for goal, price in zip(problem.goals, goal_prices):
            weights[goal.terms] += price * goal.weights
        for j, epigraph in epigraphs.items():
            duals[j], levels[j] = epigraph.read(answer, counts[problem.span(problem.blocks[j])])
        prices[0] = prices[0] if problem.budget else 1
        draft = Evidence(0, duals, weights, levels, prices, goal_prices)
        self.gains = gains(problem.offsets, problem.blocks, draft)
        self.draft = draft
        return self._priced(draft, np.ones(len(counts), bool))

    def _priced(self, draft: Evidence, among: Array) -> Evidence:
        """Raise the prices until they cover these patterns' gains; then the bound is valid."""
        problem, A, b = self.problem, self.A, self.b
        prices, face = draft.prices.copy(), self.face
        prices[~face.tight] = np.maximum(prices[~face.tight], 0)
        for rows, ray, closed in reversed(face.rays):
            short = (self.gains - self._charge(prices))[closed] / (A[rows].T @ ray)[closed]
            prices[rows] += max(short.max(initial=-np.inf), (-prices[rows] / ray).max()) * ray
        prices = np.maximum(prices, 0)
        short = np.where(among, self.gains - self._charge(prices), -np.inf)

        options = [prices.copy()]
        options[0][0] = max(prices[0] + (short / problem.cost).max(), 0)
        if problem.budget and prices[0] * problem.budget < 1e-3 * (prices @ b):
            # With money to spare, charging the budget for rounding error would ruin the bound.
            caps = np.where(b >= 0, prices, 0)
            options.append(prices + caps * max((short / self._charge(caps).clip(1e-300)).max(), 0))
        level = float(draft.weights @ draft.levels) ** 2

        def bound(y: Array) -> float:
            if problem.budget:
                return level / float(y @ b) if y @ b > 0 else 0.0
            needed = level / float(draft.goal_prices @ problem.ceilings) if level else 0.0
            return float(needed - y[1:] @ b[1:]) / y[0] if y[0] > 0 else 0.0

        with np.errstate(over="ignore"):
            chosen = max(options, key=bound)
            return attrs.evolve(draft, bound=bound(chosen), prices=chosen)

    def _charge(self, prices: Array) -> Array:
        """prices @ A"""
        return np.bincount(self.A.indices, self.A.data * prices[self.row_of], self.A.shape[1])

    def _restricted_efficiency(self, found: Solution) -> float:
        if (self.working == self.face.usable).all():
            return efficiency(self.problem, found)
        return efficiency(
            self.problem, attrs.evolve(found, evidence=self._priced(self.draft, self.working))
        )

    def _tidied(self, counts: Array, unit: Array, evidence: Evidence) -> Iterator[Solution]:
        prices = self.draft.prices
        size = self._charge(np.abs(prices) * np.sign(self.b + (self.b == 0)))
        slacks = np.abs(self._charge(prices) - self.gains) / size.clip(1e-300)
        # With money to spare, a pattern that adds nothing would still get some.
        idle = self.gains * counts <= 1e-10 * (self.gains @ counts)
        idle[self.A.indices[self.A.data < 0]] = False
        tried = None
        masks = list(smooth.without_dust(counts / unit, slacks))
        for keep in [masks[0] & ~idle, *masks]:
            if tried is None or (keep != tried).any():
                tried = keep
                if found := self._settled(np.where(keep, counts, 0), evidence, modelled=True):
                    yield found

    def _settled(self, counts: Array, evidence: Evidence, modelled: bool) -> Solution | None:
        """The counts, scaled by a hair to meet the budget, caps and margins; None if they can't."""
        problem = self.problem
        if modelled and problem.breaks(counts).any():
            counts = self._mended(counts)
        values = problem.values(counts, modelled)
        totals = problem.totals(values)
        if not np.isfinite(totals).all():
            return None
        use, caps = self.A @ counts, (self.b > 0) & np.isfinite(self.b)
        factor = 1 / max(1, (use[caps] / self.b[caps]).max(initial=0))
        if not problem.budget:
            factor = max(factor, (totals / problem.ceilings).max())
        elif use[0] > problem.budget * (1 - 1e-9) and not len(problem.bounds):
            factor = problem.budget / use[0]
        if problem.breaks(counts * factor).any():
            return None
        return Solution(counts * factor, values / factor, evidence)

    def _mended(self, counts: Array) -> Array:
        """The least relative change of the counts that puts nearly full rows on their bounds."""
        live = np.flatnonzero(np.isfinite(self.b) & (self.b != 0))
        excess = ((self.A @ counts)[live] - self.b[live]) / np.abs(self.b[live])
        near, used = excess > -excess.max(), np.flatnonzero(counts)
        if excess.max() > 1e-3 or near.sum() * len(used) > 1e7:
            return counts
        rows = (
            self.A[live[near]][:, used].toarray() * counts[used] / np.abs(self.b[live[near], None])
        )
        mended = counts.copy()
        mended[used] *= 1 - np.linalg.lstsq(rows, excess[near], rcond=1e-12)[0].clip(-0.5, 0.5)
        return mended

    def _admit(self, evidence: Evidence) -> bool:
        """Bring in the patterns that are worth more than they are charged."""
        problem, before = self.problem, self.working.sum()
        prices = self._priced(self.draft, self.working).prices
        scores = np.where(self.face.usable & ~self.working, self.gains - self._charge(prices), 0)
        scores /= self._charge(prices * np.sign(self.b)).clip(1e-300) + self.gains
        for block in np.flatnonzero(self.sizes > FEW):
            span = problem.span(int(block))
            self.working[span][smooth.most_promising(scores[span], 1e-10, 30)] = True
        return bool(self.working.sum() > before)
