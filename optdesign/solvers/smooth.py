"""The best use of a unit budget for objectives that are means, many at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from optdesign.core.information import Information, InformationMatrix, transpose
from optdesign.solvers import newton
from optdesign.solvers.objective import Dual, Objective, Optimum, levels, unseen
from optdesign.validate import Array

FEW = 64  # patterns; with more, solve on a working set
DUST = 1e-7  # of the budget: a smaller share must earn its place
AIM = 1 - 1e-8  # the efficiency at which to stop looking for better


def without_dust(weights: Array, slacks: Array) -> Iterator[Array]:
    """Masks of the weights to keep, from the strictest to the most cautious.

    At the optimum each weight or its slack is zero, so the smaller of the two is rounding error.
    A tiny weight can still be what makes the target estimable; callers check each mask.
    """
    for ratio in (100, 1, 1e-2, 1e-4, 1e-7, 0):
        yield weights > ratio * (slacks + 1e-8)


def pruned(counts: Array, costs: Array, value: Callable[[Array], float]) -> Array:
    """If some tiny counts are needed, the masks keep others too. Drop those one at a time."""
    spent = counts * costs
    tiny = np.flatnonzero((spent > 0) & (spent < DUST * spent.sum()))
    ceiling = value(counts) * (1 + 1e-9) if tiny.size else 0
    for t in tiny[np.argsort(spent[tiny], kind="stable")]:
        trial = counts.copy()
        trial[t] = 0
        if value(trial) <= ceiling < np.inf:
            counts = trial
    return counts


def most_promising(scores: Array, threshold: float, count: int) -> Array:
    """The best pattern from each of `count` stretches; on a grid, the top few are neighbours."""
    width = -(-len(scores) // count)
    whole = len(scores) // width * width
    best = scores[:whole].reshape(-1, width).argmax(axis=1) + np.arange(0, whole, width)
    if whole < len(scores):
        best = np.append(best, whole + scores[whole:].argmax())
    return best[scores[best] > threshold]


def optimise(objectives: Sequence[Objective], costs: Sequence[Array]) -> list[Optimum]:
    """Each objective's optimum, as far as Newton's method gets; the bounds say how far."""
    groups = defaultdict(list)
    for i, objective in enumerate(objectives):
        groups[objective.shape].append(i)
    found: dict[int, Optimum] = {}
    for members in groups.values():
        points, outcomes, k = objectives[members[0]].information.shape
        patterns = len(costs[members[0]])
        size = points * max(outcomes * k, patterns * k * k) + patterns**2
        step = 1 if patterns > FEW else max(1, 200_000 // size)
        for start in range(0, len(members), step):
            batch = members[start : start + step]
            found.update(
                zip(
                    batch, _batch([objectives[i] for i in batch], _stack([costs[i] for i in batch]))
                )
            )
    return [found[i] for i in range(len(objectives))]


def _stack(arrays: list[Array]) -> Array:
    return arrays[0][None] if len(arrays) == 1 else np.array(arrays)


def _batch(objectives: list[Objective], costs: Array) -> Iterator[Optimum]:
    first = objectives[0]
    information = first.information.at(None)
    if len(objectives) > 1:
        rows = np.array([o.information.rows for o in objectives])
        information = Information(rows, information.starts, information.noise)
    weights = _stack([o.weights for o in objectives])
    targets = None if first.targets is None else _stack([o.targets for o in objectives])  # type: ignore[misc]
    total = information.uniform(costs[:, None])
    if not total.in_range.all():
        for i in np.flatnonzero(np.isinf(total.variance(targets)).any(axis=1)):
            raise unseen(objectives[i], 1 / costs[i])
    roots = np.sqrt(weights)[..., None, None]
    aims = None if targets is None else transpose(total.root) @ targets * roots

    with np.errstate(all="ignore"):
        if len(information) > FEW:
            chosen, fractions, slacks, x = _working_set(information, costs[0], total, aims)
            used = information.take(chosen)
        else:
            matrices = information.matrices(total.root) / costs[:, None, :, None, None]
            fractions, slacks, x = newton.split_budget(matrices, aims, ~total.in_range)
            chosen, used = slice(None), information  # type: ignore[assignment]
        x = total.root @ x / roots
        x = np.nan_to_num(x / levels(targets, weights, x)[:, None, None, None], posinf=0, neginf=0)
        gains = (weights[:, None] @ information.traces(x))[:, 0]
        top = (gains / costs).max(axis=1)
        bounds = np.where(top > 0, 1 / top, 0)

        counts, values = np.zeros_like(costs), np.full(len(costs), np.inf)
        best = counts[:, chosen].copy()
        for keep in without_dust(fractions, slacks):
            kept = np.where(
                keep | (fractions == fractions.max(axis=1, keepdims=True)), fractions, 0
            )
            trial = kept / (kept.sum(axis=1, keepdims=True) * costs[:, chosen])
            value = (used.matrix(trial[:, None]).variance(targets) * weights).sum(axis=1)
            better = (bounds < AIM * values) & (value < AIM * values)
            best[better], values[better] = trial[better], value[better]
            if (bounds >= AIM * values).all():
                break
        counts[:, chosen] = best
    for i in np.flatnonzero(((best > 0) & (best * costs[:, chosen] < DUST)).any(axis=1)):
        counts[i] = pruned(counts[i], costs[i], objectives[i].value)
        counts[i] /= counts[i] @ costs[i]
        values[i] = objectives[i].value(counts[i])
    for o, n, value, bound, x_o, g in zip(
        objectives, counts, values.tolist(), bounds.tolist(), x, gains
    ):
        yield Optimum(n, value, bound, Dual(o.points, o.weights, o.targets, x_o, g))


def _working_set(
    information: Information, costs: Array, total: InformationMatrix, aims: Array | None
) -> tuple[Array, Array, Array, Array]:
    """Solve on a few patterns, price them all, bring in the best, and repeat."""
    k = total.root.shape[-1]
    x = np.eye(k)[None, None] if aims is None else aims
    count = min(20 + k * max(4, x.shape[-1]), 500)
    # Half of the widest design stands in as one more pattern. It keeps the target estimable on any
    # working set, and is too poor to survive at the optimum.
    stand_in = total.in_range[:, :, None, :, None] * np.eye(k) / 2
    chosen = dropped = np.zeros(0, int)
    fractions, slacks = np.zeros((1, 1)), np.zeros((1, 1))
    for sweep in range(200):
        scores = information.traces(total.root @ x).sum(axis=(0, 1)) / costs
        level = scores[chosen].max(initial=0)
        if sweep and fractions[0, -1] > slacks[0, -1]:
            level = min(level, float(fractions[0, :-1] @ scores[chosen]))
        # At a singular optimum unused patterns still hold x in place, so drop each only once.
        idle = np.setdiff1d(chosen[fractions[0, :-1] < 1e-9 * slacks[0, :-1]], dropped)
        kept, dropped = np.setdiff1d(chosen, idle), np.append(dropped, idle)
        scores[chosen] = 0
        fresh = most_promising(scores, level * (1 + 1e-10), count)
        if not fresh.size:
            break
        chosen = np.union1d(kept, fresh)
        matrices = information.take(chosen).matrices(total.root) / costs[chosen, None, None]
        matrices = np.concatenate([matrices, stand_in], axis=2)
        fractions, slacks, x = newton.split_budget(matrices, aims, ~total.in_range)
    return chosen, fractions[:, :-1], slacks[:, :-1], x
