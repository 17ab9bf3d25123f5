"""Random moves in one stratum, at several temperatures at once (parallel tempering).

A move takes a few units out of a plan, and draws the pattern that takes up the room with a
probability proportional to aim^(-1 / temperature). The aims for every pattern come from one
inverse. If I_t has rank one, then by Sherman and Morrison m more units of it give

    loss * (1 - q m g / (1 + m h))^(1/q),   g = trace(G I_t) / loss,   h = trace(M⁻¹ I_t),

where -G is the gradient of the loss, and q is 1 for a trace and s for a determinant. For any
other rank or objective that is only a guide, and the few best patterns are evaluated.
"""

from collections.abc import Callable

import numpy as np

from optdesign.core.information import transpose
from optdesign.core.objectives.base import Batched, Objective, principal
from optdesign.core.objectives.trace import TRACE
from optdesign.rounding.moves import Neighbourhood, filling
from optdesign.rounding.screen import Screen
from optdesign.tolerances import HUGE, TINY
from optdesign.validate import Array

_TEMPERATURES = np.geomspace(0.5, 3, 12)  # in the best plan's log gap, for each unit that moves
_BARRIER = 0.08  # but at least this share of what one exchange costs, which is about k / units²
_STEPS = 0.7  # times units * parameters * log2(patterns)
_MOST_UNITS = 60  # that count toward that
_WORK = 4e9  # operations, after which the search ends
_TRIED = 8  # patterns that are evaluated where the formula is only a guide
_RIDGE = 1e-5  # of M's mean eigenvalue: lets a plan that cannot estimate the target find its way
_RANK_ONE = 1e-9  # relative: how near trace(I²) is to trace(I)²
_NOT_ESTIMABLE = 100  # added to the logarithm of the guide's aim, for such a plan


class _Guide:
    """The formula, for one loss. An objective with none is stood in for by a weighted trace."""

    def __init__(self, screen: Screen, place: int) -> None:
        self.screen = screen
        self.weights = screen.weights[place]
        self.U = screen.whitened[place]
        points, k, _ = self.U.shape
        self.matrices = screen.matrices[place]
        self.by_point = self.matrices.reshape(-1, points, k * k).transpose(1, 2, 0).copy()
        squares = (self.by_point**2).sum(axis=1)
        traces = self.by_point[:, :: k + 1].sum(axis=1)
        self.objective: Objective = screen.objective
        self.is_exact = isinstance(self.objective, Batched)
        if not self.is_exact:
            self.objective, self.U = TRACE, _weighted(screen.objective, self.U)
        self.is_exact &= bool((squares >= traces**2 * (1 - _RANK_ONE)).all())
        self.power = self.U.shape[-1] if self.objective.logarithmic else 1

    def around(self, plans: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
        """The losses, their directional derivatives, and the losses with more of each pattern."""
        points, k, _ = self.U.shape
        M = (plans @ self.matrices).reshape(-1, points, k, k)
        ridge = _RIDGE * (np.einsum("...ii", M) / k).clip(_RIDGE)
        inverse = np.linalg.inv(M + ridge[..., None, None] * np.eye(k))
        x = inverse @ self.U
        covariance = transpose(self.U) @ x
        losses = self.objective.value(covariance).clip(TINY)
        if self.power == k:
            h = (inverse.reshape(-1, points, k * k).swapaxes(0, 1) @ self.by_point).transpose(
                1, 2, 0
            )
            g = h / k
        else:
            G = x @ self.objective.gradient(covariance) @ transpose(x) / losses[..., None, None]
            both = np.concatenate([G, inverse]).reshape(-1, points, k * k).swapaxes(0, 1)
            g, h = np.split((both @ self.by_point).transpose(1, 2, 0), 2)
        uncertainty = self.screen.uncertainty

        def after(units: Array) -> Array:
            m = units[..., None]
            ratios = (1 - self.power * m * g / (1 + m * h)).clip(TINY) ** (1 / self.power)
            return uncertainty.combine(losses[:, None] * ratios, self.weights)

        derivatives = g @ (uncertainty.derivative(losses, self.weights) * losses)[..., None]
        return uncertainty.combine(losses, self.weights), derivatives[..., 0], after


def _weighted(objective: Objective, U: Array) -> Array:
    """Targets whose trace is the loss where M = I: mostly its tangent, and a little of all."""
    covariance = transpose(U) @ U
    values, vectors = np.linalg.eigh(U @ objective.gradient(covariance) @ transpose(U))
    Q = np.linalg.qr(U)[0]
    rest = Q * np.sqrt(objective.value(covariance) / Q.shape[-1] / 3)[:, None, None]
    both = np.concatenate([vectors * np.sqrt(values.clip(0))[:, None], rest], axis=-1)
    return principal(both) * np.sqrt(3 / 4)


class _Chains:
    """A plan at each temperature, for the stratum at `place` in a neighbourhood."""

    def __init__(self, nearby: Neighbourhood, place: int, counts: Array) -> None:
        self.task, self.group, self.place = nearby.task, nearby.group, place
        self.linear, self.curved = nearby.linear[place], nearby.curved[place]
        self.guides = [_Guide(screen, place) for screen in self.group.screens]
        self.is_exact = all(guide.is_exact for guide in self.guides)
        self.costs = self.task.constraints.costs[self.group.columns[place]]
        self.rng = np.random.default_rng(0)
        # The rows, with all that the other strata put in them.
        losses = self.task.losses(counts)
        losses[self.group.terms[place]] = 0
        others = counts.copy()
        others[self.group.columns[place]] = 0
        self.others = np.append(self.task.rows(others, losses), 0)[nearby.rows[place]]
        self.bounds = np.append(self.task.bounds, np.inf)[nearby.rows[place]]
        self.is_knapsack = np.ptp(self.costs) > 0 or np.isfinite(self.bounds).sum() > 1
        self.plans = np.tile(counts[self.group.columns[place]], (len(_TEMPERATURES), 1))
        self.scores = self.evaluate(self.plans, np.full(len(self.plans), 3 * _NOT_ESTIMABLE))

    def _score(self, on_counts: Array, losses: Array) -> Array:
        """The logarithm of the aim, where the rows are kept. Losses are along the last axis."""
        losses = np.where(self.group.counting(losses), np.minimum(losses, HUGE), 0)
        rows = self.others + on_counts + losses @ self.curved.T
        return np.where((rows <= self.bounds).all(axis=-1), np.log(rows[..., 0].clip(TINY)), np.inf)

    def evaluate(self, plans: Array, otherwise: Array) -> Array:
        """Scores; `otherwise` for a plan that cannot estimate its targets."""
        losses = self.group.values(np.full(len(plans), self.place), plans)
        scores = self._score(plans @ self.linear.T, losses)
        return np.where(np.isinf(losses).any(axis=1) & (scores < np.inf), otherwise, scores)

    def _taken_out(self, plans: Array) -> Array:
        """Less some of one pattern: up to as much as pays for a step of another."""
        each, sizes = np.arange(len(plans)), self.task.sizes
        t = np.where(plans > 0, self.rng.random(plans.shape), -1).argmax(axis=1)
        units: Array | int = sizes.step
        if self.is_knapsack:
            wanted = self.rng.choice(self.costs, len(plans)) * sizes.least / self.costs[t]
            units = np.maximum(wanted * self.rng.exponential(size=len(plans)), 1)
        plans = plans.copy()
        plans[each, t] = sizes.down(plans[each, t] - units)
        return plans

    def _changed(self) -> Array:
        """Where costs or limits differ, one pattern alone may not be able to take up the room."""
        plans = self._taken_out(self.plans)
        if self.is_knapsack:
            again, added = self.rng.random((2, len(plans))) < 0.4
            plans[again] = self._taken_out(plans[again])
            t = self.rng.integers(len(self.costs), size=added.sum())
            plans[added, t] = self.task.sizes.up(plans[added, t] + 1)
        return plans

    def step(self, temperatures: Array) -> None:
        each = np.arange(len(self.plans))
        bases = self._changed()
        losses, derivatives, afters = zip(*(guide.around(bases) for guide in self.guides))
        on_counts = bases @ self.linear.T
        room = self.bounds - self.others - on_counts - np.transpose(losses) @ self.curved.T
        rates = self.linear - self.curved @ np.stack(derivatives, axis=1)
        units = filling(self.task, bases, room[:, 1:], rates[:, 1:]).clip(0)
        if self.task.problem.cost_weight:  # a tangent is too hopeful of meeting a margin
            units = self.task.sizes.up(bases + units * self.rng.uniform(1, 2, units.shape)) - bases
        guided = np.stack([after(units) for after in afters], axis=-1)
        scores = self._score(on_counts[:, None] + units[..., None] * self.linear.T, guided)
        noise = temperatures[:, None] * self.rng.gumbel(size=(len(each), units.shape[1] + 1))
        tried = (
            np.argsort(scores - noise[:, 1:], axis=1)[:, :_TRIED]
            if not self.is_exact
            else (scores - noise[:, 1:]).argmin(axis=1)[:, None]
        )
        plans = bases[:, None].repeat(tried.shape[1], axis=1)
        plans[each[:, None], np.arange(tried.shape[1]), tried] += np.take_along_axis(
            units, tried, 1
        )
        scores = np.take_along_axis(scores, tried, 1)
        if not self.is_exact:
            otherwise = np.minimum(scores.ravel(), _NOT_ESTIMABLE) + _NOT_ESTIMABLE
            scores = self.evaluate(plans.reshape(-1, plans.shape[2]), otherwise).reshape(
                tried.shape
            )
        noisy = scores - np.take_along_axis(noise[:, 1:], tried, 1)
        best = noisy.argmin(axis=1)
        moving = noisy[each, best] < self.scores - noise[:, 0]  # staying is one more choice
        self.plans[moving] = plans[each, best][moving]
        self.scores[moving] = scores[each, best][moving]

    def swap(self, temperatures: Array, first: int) -> None:
        """Neighbours change temperatures, by Metropolis's rule."""
        cold = np.arange(first, len(temperatures) - 1, 2)
        colder = 1 / temperatures[cold] - 1 / temperatures[cold + 1]
        better = np.diff(np.minimum(self.scores, HUGE))[cold]
        cold = cold[better * colder < self.rng.exponential(size=len(cold))]
        order = np.arange(len(temperatures))
        order[cold], order[cold + 1] = cold + 1, cold
        self.plans, self.scores = self.plans[order], self.scores[order]


def improve(nearby: Neighbourhood, place: int, counts: Array, bound: float, close: float) -> Array:
    """The best counts met. It stops early if the aim comes within `close` of its lower bound."""
    chains = _Chains(nearby, place, counts)
    task, columns = nearby.task, nearby.group.columns[place]
    points, k, _ = chains.guides[0].U.shape
    units = max(counts[columns].sum() / task.sizes.step, k)
    moving = min(units, _MOST_UNITS)
    work = (
        len(_TEMPERATURES) * points * k * k * (len(columns) + (1 if chains.is_exact else 300) * k)
    )
    steps = min(_STEPS * moving * k * np.log2(len(columns)), _WORK / work)
    best, least = chains.plans[0].copy(), chains.scores[0]
    checked: set[float] = set()  # the guide's scores, which its ridge makes a little too good
    for step in range(int(steps / task.problem.strata) + 100):
        gap = min(least - np.log(bound), 1)
        if gap <= close:
            break
        temperatures = _TEMPERATURES * max(gap / moving, _BARRIER * k / units**2)
        chains.step(temperatures)
        chains.swap(temperatures, step % 2)
        i = chains.scores.argmin()
        if chains.scores[i] < least and (key := round(chains.scores[i], 10)) not in checked:
            checked.add(key)
            (score,) = chains.evaluate(chains.plans[[i]], chains.scores[[i]] + _NOT_ESTIMABLE)
            if score < least:
                best, least = chains.plans[i].copy(), score
    result = counts.copy()
    result[columns] = best
    return result
