"""Local search: exchange a few units, within a stratum or between two, while that helps."""

import itertools
import math
from functools import lru_cache

import attrs
import numpy as np

from optdesign.rounding.screen import Group
from optdesign.rounding.task import Task
from optdesign.validate import Array

_WIDE = 100  # patterns in play in one stratum
_PAIRS = 400  # moves, of which every pair is tried


@lru_cache(maxsize=64)
def _bags(kinds: int, width: int, most: int) -> Array:
    """Every way to pick at most `most` units from the first `kinds` of `width` patterns."""
    picks = np.array(list(itertools.combinations_with_replacement(range(kinds + 1), most)), int)
    return (picks[..., None] == np.arange(width)).sum(axis=1) * (np.arange(width) < kinds)


@lru_cache(maxsize=16)
def _lattice(used: int, width: int, room: int) -> Array:
    """Moves that take out a few units and put in a few: as many as `room` allows."""
    sizes = [(4, 4), (3, 3), (2, 3), (2, 2), (2, 1), (1, 1), (1, 0)]
    out, into = next(
        ((a, b) for a, b in sizes if math.comb(used + a, a) * math.comb(width + b, b) <= room),
        (0, 0),
    )
    taken, given = _bags(used, width, out), _bags(width, width, into)
    i, j = np.nonzero(taken @ given.T == 0)
    return (given[j] - taken[i]).astype(float)


@attrs.frozen(eq=False)
class _Strata:
    """A group with the few rows that each stratum enters; padding points at a row of no effect."""

    group: Group
    rows: Array  # (strata, R)
    linear: Array  # (strata, R, patterns)
    curved: Array  # (strata, R, objectives)


@attrs.frozen(eq=False)
class _Moves:
    blocks: Array
    effects: Array  # on the aim, then on the rows that several strata share
    merit: Array  # the change in the Lagrangian
    deltas: Array
    columns: Array


def improve(task: Task, counts: Array) -> Array:
    strata, shared = _layout(task)
    bounds, prices = np.append(task.bounds, np.inf), np.append(task.prices, 0)
    weigh = prices.copy()
    weigh[0] = 1
    counts, credit, stride = counts.copy(), 0.0, 1.0
    for sweep in range(300):
        tangents = [
            s.group.tangents(np.arange(len(s.rows)), counts[s.group.columns]) for s in strata
        ]
        values = np.zeros(len(task.problem.objectives))
        for s, (own, _) in zip(strata, tangents):
            values[s.group.terms] = own
        rows = np.append(task.rows(counts, values), 0)
        slack, least = bounds - rows, (1e-13 if sweep < 20 else 1e-10) * rows[0]
        live = (task.waste <= task.gap(counts, values)) | (counts > 0)
        worth = prices * np.where(prices > 0, slack, 0)
        found = [
            _moves(s, counts, tangent, live, task, slack, weigh, shared, worth, credit, stride)
            for s, tangent in zip(strata, tangents)
        ]
        lowest = min(moves.merit.min(initial=0) for moves in found) * (len(task.problem.costs) > 1)
        moved = _apply(found, counts, slack[shared], least)
        if not moved and stride == 1 and -lowest <= credit:
            break
        credit = -lowest  # a move can afford to lose what its partner gains
        # Cheap patterns can be thousands of units out, so lengthen the moves while they help.
        stride = stride * 4 if moved and sweep > 5 else max(1.0, stride / 4)
    return counts


def _layout(task: Task) -> tuple[list[_Strata], Array]:
    count, blocks = len(task.bounds), np.asarray(task.problem.blocks)
    (i, t, a), (g, j, w) = task.linear, task.curved
    bounded = np.isfinite(task.bounds)
    bounded[0] = True
    first, second = bounded[i] & task.candidates[t], bounded[g]
    i, t, a, g, j, w = i[first], t[first], a[first], g[second], j[second], w[second]
    keys, slots = np.unique(
        np.append(task.block_of[t] * count + i, blocks[j] * count + g), return_inverse=True
    )
    owners, rows = np.divmod(keys, count)
    places = np.arange(len(keys)) - owners.searchsorted(owners)
    table = np.full((len(task.problem.costs), places.max() + 1), count)
    table[owners, places] = rows
    linear, curved = (
        np.zeros((table.shape[1], len(task.relaxed))),
        np.zeros((table.shape[1], len(blocks))),
    )
    linear[places[slots[: len(i)]], t], curved[places[slots[len(i) :]], j] = a, w
    shared = np.bincount(rows, minlength=count + 1) > 1
    shared[0] = True
    strata = [
        _Strata(
            g,
            table[g.blocks],
            linear[:, g.columns].swapaxes(0, 1),
            curved[:, g.terms].swapaxes(0, 1),
        )
        for g in task.groups
    ]
    return strata, shared


def _moves(
    strata: _Strata,
    counts: Array,
    tangent: tuple[Array, Array],
    live: Array,
    task: Task,
    slack: Array,
    weigh: Array,
    shared: Array,
    worth: Array,
    credit: float,
    stride: float,
) -> _Moves:
    """The moves that convexity does not rule out, with their effects."""
    group, rows = strata.group, strata.rows
    n, own = counts[group.columns], ~shared[rows]
    rates = strata.linear - strata.curved @ tangent[1]  # by convexity, effects are at least these
    # Order each stratum's patterns: those in use, then the least wasteful.
    order = np.where(n > 0, -1, task.waste[group.columns]).argsort(axis=1, kind="stable")
    used, width = int((n > 0).sum(axis=1).max()), int(live[group.columns].sum(axis=1).max())
    pull = (weigh[rows][:, None] @ rates)[:, 0]
    if used * width > _WIDE**2:  # too many: take those most worth adding, and most worth dropping
        ranks = [
            key.argsort(axis=1).argsort(axis=1) for key in (pull, np.where(n > 0, -pull, np.inf))
        ]
        order, used = np.minimum(*ranks).argsort(axis=1, kind="stable"), min(width, _WIDE)
        width = used
    order = order[:, :width]
    held, ranked = np.take_along_axis(n, order, 1), np.take_along_axis(rates, order[:, None], 2)
    total = len(task.problem.costs)

    steps = stride * _lattice(used, width, min(3_000_000 // total, 12_000 if stride == 1 else 500))
    threshold = worth[shared].sum() + credit + (worth[rows] * own).sum(axis=1, keepdims=True)
    which, step = np.nonzero(np.take_along_axis(pull, order, 1) @ steps.T < threshold)
    moves = steps[step]

    # Also let each pattern in turn make up the difference, by however many units that takes.
    steps = stride * _lattice(used, width, (20_000 if stride == 1 else 3000) // (total * width))
    room = (slack[rows][:, 1:, None] - ranked[:, 1:] @ steps.T)[..., None]
    rate = ranked[:, 1:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if task.problem.budget is None:
            fill = np.ceil(np.where(rate < 0, room / rate, -np.inf).max(axis=1))
        else:
            fill = np.floor(np.where(rate > 0, room / rate, np.inf).min(axis=1))
        fill = np.maximum(fill, -(held[:, None] + steps))
        helps = (ranked[:, :1] @ steps.T).swapaxes(1, 2) + fill * ranked[:, :1] < 0
    b, step, filler = np.nonzero(helps & (np.abs(fill) < 1e15) & (fill != 0))
    filled = steps[step]
    filled[np.arange(len(b)), filler] += fill[b, step, filler]
    which, moves = np.append(which, b), np.vstack([moves, filled])

    keep = (held[which] + moves >= 0).all(axis=1) & moves.any(axis=1)
    which, moves = which[keep], moves[keep]
    limit = np.where(own, slack[rows], np.inf)
    limit[:, 0] = 0 if total == 1 else np.inf
    keep = ((ranked[which] @ moves[..., None])[..., 0] <= limit[which]).all(axis=1)
    which, deltas = which[keep], np.zeros((keep.sum(), n.shape[1]))
    np.put_along_axis(deltas, order[which], moves[keep], 1)

    change = (
        np.minimum(group.values(which, n[which] + deltas), 1e100)
        - np.minimum(tangent[0], 1e100)[which]
    )
    effects = (strata.linear[which] @ deltas[..., None] + strata.curved[which] @ change[..., None])[
        ..., 0
    ]
    merit = (effects * weigh[rows][which]).sum(axis=1)
    keep = (
        (effects <= limit[which]).all(axis=1)
        & (merit < threshold[which, 0])
        & (effects.max(axis=1) < 1e90)
    )
    which, effects = which[keep], effects[keep]
    place = np.where(shared, shared.cumsum() - 1, -1)
    common = np.zeros((len(which), shared.sum() + 1))
    np.put_along_axis(common, place[rows[which]], effects, 1)
    return _Moves(
        group.blocks[which], common[:, :-1], merit[keep], deltas[keep], group.columns[which]
    )


def _apply(found: list[_Moves], counts: Array, slack: Array, least: float) -> bool:
    """Make the best single moves and pairs of moves, at most one a stratum; say if any."""
    blocks, effects, merit = (
        np.concatenate([getattr(m, a) for m in found]) for a in ("blocks", "effects", "merit")
    )
    starts = np.cumsum([0, *(len(m.blocks) for m in found)])
    moved = np.zeros(blocks.max(initial=0) + 1, bool)

    def make(*chosen: int) -> bool:
        effect = effects[list(chosen)].sum(axis=0)
        if moved[blocks[list(chosen)]].any() or (effect > slack).any():
            return False
        slack[1:] -= effect[1:]
        for move in chosen:
            part = int(starts.searchsorted(move, side="right")) - 1
            counts[found[part].columns[move - starts[part]]] += found[part].deltas[
                move - starts[part]
            ]
            moved[blocks[move]] = True
        return True

    singles = np.flatnonzero((effects[:, 0] < -least) & (effects <= slack).all(axis=1))
    singles = singles[
        np.argsort((merit if len(moved) > 1 else effects[:, 0])[singles], kind="stable")
    ]
    for move in singles[np.sort(np.unique(blocks[singles], return_index=True)[1])]:
        make(move)

    ranking = np.argsort(merit, kind="stable")
    # Moves with the same effect on the linear rows compete, so the best few of a kind will do.
    linear = (
        [c for c in effects.T if len(np.unique(c[ranking[:2000]].round(9))) < 1000]
        if len(ranking) > _PAIRS
        else []
    )
    kinds = np.unique(
        np.sum([c * math.sqrt(i + 2) for i, c in enumerate(linear)], axis=0) + 0 * merit,
        return_inverse=True,
    )[1]
    while len(np.unique(blocks[pool := ranking[~moved[blocks[ranking]]]])) > 1:
        if len(pool) > _PAIRS:
            by_kind = kinds[pool].argsort(kind="stable")
            rank = np.empty(len(pool), int)
            rank[by_kind] = np.arange(len(pool)) - kinds[pool][by_kind].searchsorted(
                kinds[pool][by_kind]
            )
            pool = pool[np.argsort(np.maximum(rank, 2), kind="stable")[:_PAIRS]]
        own = effects[pool]
        aim = own[:, :1] + own[:, 0]
        good = (aim < -least) & (blocks[pool, None] < blocks[pool])
        for column, room in zip(own.T[1:], slack[1:]):
            good &= column[:, None] + column <= room
        best = np.where(good, aim, np.inf)
        partner, first = best.argmin(axis=1), np.argsort(best.min(axis=1), kind="stable")
        if not sum(make(pool[a], pool[partner[a]]) for a in first[: good.any(axis=1).sum()]):
            break
    return bool(moved.any())
