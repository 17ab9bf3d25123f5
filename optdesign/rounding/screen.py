"""Quick values of very many plans. They only steer the search: the result is evaluated exactly."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from optdesign.core.information import Information, transpose
from optdesign.solvers.objective import Objective
from optdesign.solvers.problem import Problem
from optdesign.solvers.worst import Worst
from optdesign.validate import Array

_SHIFT = 1e-11  # makes singular plans solvable; those that lean on it are marked infinite


@attrs.frozen(eq=False)
class Screen:
    """One objective for each of several strata, on their candidate patterns, whitened."""

    matrices: Array  # (strata, patterns, points * k * k)
    targets: Array  # (strata, points, k, m)
    weights: Array | None  # None for the worst point
    volume: Array | None  # for a determinant, its value where the whitened one is 1
    original: tuple[Information, Array | None]
    fragile: Array
    """Strata whose target leans so lightly on some pattern that only an exact test can tell."""

    @classmethod
    def of(
        cls, objectives: list[Objective], worst: bool, reference: Array, fragile: Array
    ) -> "Screen":
        first = objectives[0].information
        information = Information(
            np.array([o.information.rows for o in objectives]), first.starts, first.noise
        )
        total = information.matrix(reference[:, None])
        matrices = information.matrices(total.root).swapaxes(1, 2).reshape(*reference.shape, -1)
        weights = None if worst else np.array([o.weights for o in objectives])
        if objectives[0].targets is None:
            eye = np.broadcast_to(np.eye(total.root.shape[-1]), total.root.shape)
            return cls(matrices, eye, weights, total.variance(None), (information, None), fragile)
        targets = np.array([o.targets for o in objectives])
        return cls(
            matrices,
            transpose(total.root) @ targets,
            weights,
            None,
            (information, targets),
            fragile,
        )

    def exact(self, which: Array, plans: Array) -> Array:
        """The true value of each plan, in the stratum that `which` gives for it."""
        information, targets = self.original
        total = information.at(which).matrix(plans[:, None])
        variances = total.variance(None if targets is None else targets[which])
        if self.weights is None:
            return variances.max(axis=1)
        return (variances * self.weights[which]).sum(axis=1)

    def _solve(self, which: Array, plans: Array) -> tuple[Array, Array]:
        _, points, k, _ = self.targets.shape
        alone = len(self.targets) == 1
        M = plans @ self.matrices[0] if alone else plans[:, None] @ self.matrices[which]
        M = M.reshape(-1, points, k, k)
        shift = _SHIFT + 4e-15 * np.einsum("...ii", M)
        M += shift[..., None, None] * np.eye(k)
        U = self.targets if alone else self.targets[which]
        x = np.linalg.solve(M, U)
        variances, leaning = (U * x).sum(axis=(2, 3)), shift * (x * x).sum(axis=(2, 3))
        blind = leaning > 1e-3 * variances
        variances = variances + leaning
        if self.volume is not None:
            variances = self.volume[which] * np.exp(-np.linalg.slogdet(M)[1] / k)
        return np.where(blind, np.inf, variances), x

    def values(self, which: Array, plans: Array) -> Array:
        result = np.empty(len(plans))
        step = max(1, 1_000_000 // self.matrices[0, : 1 if len(self.targets) == 1 else None].size)
        for part in (slice(i, i + step) for i in range(0, len(plans), step)):
            variances = self._solve(which[part], plans[part])[0]
            result[part] = (
                variances.max(axis=1)
                if self.weights is None
                else (variances * self.weights[which[part]]).sum(axis=1)
            )
        doubtful = np.flatnonzero(self.fragile[which] & np.isfinite(result))
        if doubtful.size:
            result[doubtful[self._blind(which[doubtful], plans[doubtful] > 0)]] = np.inf
        # Faint information looks like none here. A refusal rests on single plans, so check those.
        if len(plans) <= len(self.targets) and (faint := np.isinf(result)).any():
            result[faint] = self.exact(which[faint], plans[faint])
        return result

    def _blind(self, which: Array, supports: Array) -> Array:
        keys = np.column_stack([which[:, None].view(np.uint8), np.packbits(supports, axis=1)])
        _, first, back = np.unique(
            keys.view(f"V{keys.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        (whole, targets), blind = self.original, []
        for part in np.array_split(first, 1 + len(first) * whole.rows[0].size // 1_000_000):
            own = which[part]
            total = whole.at(own).matrix(1.0 * supports[part, None])
            blind.append(
                np.isinf(total.variance(None if targets is None else targets[own])).any(axis=1)
            )
        return np.concatenate(blind)[back]

    def tangents(self, which: Array, plans: Array) -> tuple[Array, Array]:
        """Values, and how fast one more unit of each pattern lowers them."""
        variances, x = self._solve(which, plans)
        finite = np.where(np.isfinite(variances), variances, 0)
        if self.weights is None:
            weights = 1.0 * (np.arange(finite.shape[1]) == finite.argmax(axis=1)[:, None])
        else:
            weights = self.weights[which]
        spread = (
            x @ transpose(x) if self.volume is None else x * (finite / x.shape[-1])[..., None, None]
        )
        slopes = self.matrices[which] @ (spread * weights[..., None, None]).reshape(
            len(plans), -1, 1
        )
        values = np.where(
            np.isfinite(variances).all(axis=1), (finite * weights).sum(axis=1), np.inf
        )
        return values, np.maximum(slopes[..., 0], 0)


@attrs.frozen(eq=False)
class Group:
    """Strata of the same shape, handled as one batch."""

    blocks: Array
    columns: Array  # (strata, patterns), into the flat counts
    terms: Array  # (strata, objectives)
    screens: list[Screen]

    def values(self, which: Array, plans: Array) -> Array:
        return np.array([screen.values(which, plans) for screen in self.screens]).T

    def tangents(self, which: Array, plans: Array) -> tuple[Array, Array]:
        values, slopes = zip(*(screen.tangents(which, plans) for screen in self.screens))
        return np.array(values).T, np.array(slopes).swapaxes(0, 1)


def groups(problem: Problem, candidates: Array, relaxed: Array) -> Iterator[Group]:
    terms = defaultdict(list)
    for j, block in enumerate(problem.blocks):
        terms[block].append(j)
    alike: dict[Any, list[tuple[int, Array, list[Objective]]]] = defaultdict(list)
    everything, flat = candidates.all(), np.arange(len(candidates))
    for block, own in terms.items():
        span, objectives = problem.span(block), [problem.objectives[j] for j in own]
        worst, columns = tuple(isinstance(o, Worst) for o in objectives), flat[span]
        if not everything and not candidates[span].all():
            chosen = np.flatnonzero(candidates[span])
            objectives, columns = [o.restricted(chosen) for o in objectives], columns[chosen]
        shapes = tuple(objective.shape for objective in objectives)
        alike[worst, shapes].append((block, columns, objectives))
    for (worst, _), members in alike.items():
        blocks, spans, slots = zip(*members)
        columns = np.array(spans)
        reference, spent = relaxed[columns] + 1, (relaxed * problem.cost)[columns]
        fragile = ((spent > 0) & (spent < 1e-4 * spent.sum(axis=1, keepdims=True))).any(axis=1)
        screens = [
            Screen.of(list(slot), w, reference, fragile) for slot, w in zip(zip(*slots), worst)
        ]
        yield Group(np.array(blocks), columns, np.array([terms[b] for b in blocks]), screens)
