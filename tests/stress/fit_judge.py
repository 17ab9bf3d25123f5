"""Judge `fit` by brute force: a grid over the whole domain, then zooms from many of its points.

The search runs in the unit cube, which each case maps onto its domain, infinite ends included.
A quick search comes first, and a much finer one has to agree before anything is called a miss.
"""

import itertools
import warnings

import numpy as np

import optdesign as od
from stress.fit_problems import case

DROP = 1.920729410347062  # half the 95% point of chi-squared on one degree of freedom
SLACK = 2e-4  # an end may be right for any drop this close, since ends can jump with the drop
RIVAL = 1.8  # a second peak this close to the maximum needs a warning,
VALLEY = 0.1  # if every path to it dips this far below it
HUGE = 1e100  # anything larger is infinite

# By the number of parameters: points along each axis of the grid, and of a zoom's window.
QUICK = {1: (4001, 17), 2: (121, 7), 3: (33, 5)}
FINE = {1: (100_001, 33), 2: (601, 13), 3: (101, 9)}


def lattice(ticks):
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)


def local_maxima(values):
    padded = np.pad(values, 1, constant_values=-np.inf)
    highest = np.isfinite(values)
    for shift in itertools.product(range(3), repeat=values.ndim):
        highest &= values >= padded[tuple(slice(s, s + n) for s, n in zip(shift, values.shape))]
    return highest


def spread_out(points, scores, gap, count):
    """The best points, no two of them within `gap` on every axis."""
    chosen = []
    while len(points) and len(chosen) < count:
        chosen.append(points[scores.argmax()])
        apart = (np.abs(points - chosen[-1]) > gap).any(axis=1)
        points, scores = points[apart], scores[apart]
    return np.reshape(chosen, (-1, points.shape[1]))


class Surface:
    """A case's log likelihood, with its peaks in order of height."""

    def __init__(self, problem, fine=False):
        self.problem, self.k = problem, len(problem.axes)
        self.size, side = (FINE if fine else QUICK)[self.k]
        self.starts, self.rounds = (24, 300) if fine else (6, 50)
        self.window = lattice([np.linspace(-1, 1, side)] * self.k)
        self.shrink = min(0.5, 3 / (side - 1))
        self.peaks, self.heights = np.empty((0, self.k)), np.empty(0)

        self.survey(np.zeros(self.k), np.ones(self.k))
        floor = self.heights[0] - 8
        high = np.vstack([self.grid[self.values > floor], self.peaks[self.heights > floor]])
        low, high = high.min(axis=0) - self.step, high.max(axis=0) + self.step
        if np.prod(high - low) < 0.7:
            self.survey(np.maximum(low, 0), np.minimum(high, 1))
        self.top = self.heights[0]

    def parameters(self, points):
        box = [axis(u) for axis, u in zip(self.problem.axes, points.reshape(-1, self.k).T)]
        return self.problem.fold(box)

    def at(self, function, points):
        """A function of the parameters at points of the cube; -inf where it is undefined."""
        values = function(self.parameters(points)).reshape(points.shape[:-1])
        return np.where(np.isnan(values), -np.inf, values)

    def height(self, points):
        return self.at(self.problem.log_likelihood, points)

    def finite(self, points):
        return (np.abs(self.parameters(points)) < HUGE).all(axis=0)

    def survey(self, low, high):
        """Lay a grid over this box, and climb from its local maxima."""
        self.grid = lattice(np.linspace(low, high, self.size).T)
        self.values, self.step = self.height(self.grid), (high - low) / (self.size - 1)
        tops = local_maxima(self.values)
        starts = spread_out(self.grid[tops], self.values[tops], 2.5 * self.step, 2 * self.starts)
        self.peaks = np.vstack([self.peaks, self.climb(starts)])
        self.heights = self.height(self.peaks)
        order = np.argsort(-self.heights, kind="stable")
        self.peaks, self.heights = self.peaks[order], self.heights[order]

    def zoom(self, best_in, starts, scores, step, finest):
        """Move a window to its best point, and shrink it unless that point is near its rim."""
        points, scores, widths = starts.copy(), scores.copy(), np.full(len(starts), 1.5)
        for _ in range(self.rounds):
            live = np.flatnonzero((widths > finest) & (scores < np.inf))
            if not len(live):
                break
            reach = widths[live, None] * step
            shape = (len(live), *[1] * self.k, self.k)
            windows = points[live].reshape(shape) + reach.reshape(shape) * self.window
            found, score = best_in(np.clip(windows, 0, 1))
            better = score > scores[live]
            far = better & (np.abs(found - points[live]) > 0.9 * reach).any(axis=1)
            points[live[better]], scores[live[better]] = found[better], score[better]
            widths[live] *= np.where(far, 1.5, self.shrink)
        return points, scores

    def climb(self, starts, free=True):
        """Go uphill from each start, along the axes that are `free`."""

        def best_in(windows):
            windows = windows.reshape(len(windows), -1, self.k)
            values = self.height(windows)
            return windows[np.arange(len(windows)), values.argmax(axis=1)], values.max(axis=1)

        return self.zoom(best_in, starts, self.height(starts), self.step * free, 1e-5)[0]

    def members(self, grids, values, cut):
        """The points of these grids above the cut, and where their lines cross it, by bisection.

        Also gives the index of the grid that each point came from.
        """
        inside = values >= cut
        owners, inner, outer = [np.nonzero(inside)[0]], [], []
        for axis in range(1, self.k + 1):
            first = np.nonzero(np.diff(inside, axis=axis))
            second = tuple(index + (j == axis) for j, index in enumerate(first))
            leaving = inside[first][:, None]
            inner.append(np.where(leaving, grids[first], grids[second]))
            outer.append(np.where(leaving, grids[second], grids[first]))
            owners.append(first[0])
        inner, outer = np.vstack(inner), np.vstack(outer)
        for _ in range(9 if len(inner) else 0):
            middle = (inner + outer) / 2
            above = (self.height(middle) >= cut)[:, None]
            inner, outer = np.where(above, middle, inner), np.where(above, outer, middle)
        return np.vstack([grids[inside], inner]), np.concatenate(owners)

    def greatest(self, function, cut):
        """The greatest value of a function where the log likelihood is above the cut, and where."""

        def best_in(windows):
            points, owners = self.members(windows, self.height(windows), cut)
            scores = self.at(function, points)
            found, best = np.zeros((len(windows), self.k)), np.full(len(windows), -np.inf)
            for i in np.unique(owners):
                j = np.flatnonzero(owners == i)[scores[owners == i].argmax()]
                found[i], best[i] = points[j], scores[j]
            return found, best

        points, _ = self.members(self.grid[None], self.values[None], cut)
        starts = spread_out(points, self.at(function, points), 3.5 * self.step, self.starts // 2)
        # A peak may stand on an island too small for the grid.
        high = self.heights >= cut
        peaks = spread_out(self.peaks[high], self.heights[high], self.step, 2 * self.starts)
        peaks = spread_out(peaks, self.at(function, peaks), self.step, self.starts // 2)
        starts = np.vstack([starts, peaks])
        points, scores = self.zoom(best_in, starts, self.at(function, starts), self.step, 2e-3)
        best = scores.max()
        return best if abs(best) < HUGE else best * np.inf, points[scores.argmax()]

    def ends(self, target, drop=DROP):
        def both(function):
            cut = self.top - drop
            return -self.greatest(lambda p: -function(p), cut)[0], self.greatest(function, cut)[0]

        if target.denominator:
            low, high = both(target.denominator)
            if low < 0 < high:
                return -np.inf, np.inf
        return both(target.values)

    def tolerances(self, target, ends):
        """A thousandth of the width, or of the end itself if the interval spans decades."""
        values = self.at(target.values, self.grid[self.values >= self.top - DROP])
        values = values[np.abs(values) < HUGE]
        result = []
        for end, other in (ends, ends[::-1]):
            typical = np.median(np.abs(values - end)) if len(values) else abs(end)
            width = abs(other - end) if np.isfinite(other) else typical
            if end * other > 0 and abs(other) > 100 * abs(end):
                width = max(abs(end), 1e-6 * typical)
            result.append(1e-3 * width + 1e-9 * abs(end) if np.isfinite(end) else 0)
        return result

    def parted(self, one, other):
        """Whether some plane between two points lies wholly in a valley below them both."""
        level = min(self.height(one), self.height(other)) - VALLEY
        for j in range(self.k):
            planes, values = np.moveaxis(self.grid, j, 0), np.moveaxis(self.values, j, 0)
            planes, values = planes.reshape(self.size, -1, self.k), values.reshape(self.size, -1)
            ticks, profile = planes[:, 0, j], values.max(axis=1)
            inner = np.flatnonzero(((ticks - one[j]) * (ticks - other[j]) < 0) & (profile < level))
            if len(inner):
                i = inner[profile[inner].argmin()]
                starts = spread_out(planes[i], values[i], 3.5 * self.step, self.starts)
                if self.height(self.climb(starts, np.arange(self.k) != j)).max() < level:
                    return True
        return False

    def rival(self):
        """A clearly separate peak that is nearly as high as the highest, if there is one."""
        close = (self.heights > self.top - RIVAL) & self.finite(self.peaks)
        for peak in spread_out(self.peaks[close], self.heights[close], self.step, 2 * self.starts):
            if self.parted(self.peaks[0], peak):
                return np.ravel(self.parameters(peak)).tolist()
        return None

    def highest_at_infinity(self):
        if self.problem.separated:
            return True
        for j, end in itertools.product(range(self.k), (0, 1)):
            if np.isinf(self.problem.axes[j](np.float64(end))):
                face = np.vstack([self.peaks, self.grid.take(0, axis=j).reshape(-1, self.k)])
                face[:, j] = end
                starts = spread_out(face, self.height(face), self.step, self.starts)
                if self.height(self.climb(starts, np.arange(self.k) != j)).max() > self.top - 1e-9:
                    return True
        return False

    def varies_on_a_ridge(self, target):
        """Whether equally high points, with no valley between them, disagree about the target."""
        cut = self.top - 0.01
        tips = [self.greatest(f, cut)[1] for f in (target.values, lambda p: -target.values(p))]
        points = np.vstack([self.peaks, self.climb(np.array(tips))])
        level = points[self.height(points) > self.top - 1e-8]
        joined = np.array([point for point in level if not self.parted(self.peaks[0], point)])
        if not len(joined):
            return False
        values = target.values(self.parameters(joined))
        if np.isnan(values).any():  # such as 0 / 0, which has every value as a limit
            return True
        tolerance = max(self.tolerances(target, self.ends(target)))
        return values.max() - values.min() > 10 * tolerance


def check_interval(surface, name, target, got, fine):
    ends = surface.ends(target)
    tolerances = surface.tolerances(target, ends)
    if all(g == end or abs(g - end) <= t for g, end, t in zip(got, ends, tolerances)):
        return
    expected = f"the interval of {name} is {got}, expected {tuple(map(float, ends))}"
    assert fine, expected
    near = zip(ends, surface.ends(target, DROP - SLACK), surface.ends(target, DROP + SLACK))
    for g, values, t in zip(got, near, tolerances):
        assert min(values) - t <= g <= max(values) + t, expected


def verdict(problem, fit, intervals, fine):
    surface = Surface(problem, fine)
    if fit is None:
        return "rightly no maximum" if surface.highest_at_infinity() else "false refusal"
    assert not problem.separated, f"got the estimate {fit.p}, expected no maximum"

    parts = list(fit.strata.values()) if problem.populations else [fit]
    for part in parts:
        for x, parameter in zip(part.p, problem.model.parameters):
            assert parameter.low <= x <= parameter.high, f"got {part.p}, outside the bounds"
    p = np.concatenate([part.p for part in parts])
    own = problem.log_likelihood(p[:, None]).item()
    assert abs(fit.log_likelihood - own) <= 1e-6 + 1e-9 * abs(own), (
        f"the log likelihood at {p} is {fit.log_likelihood}, expected {own}"
    )
    assert own >= surface.top - 1e-5, (
        f"the maximum is {own} at {p}, expected {surface.top} at "
        f"{np.ravel(surface.parameters(surface.peaks[0]))}"
    )
    if own > surface.top + 1e-3:
        return "the grid missed the maximum"
    surface.top = max(surface.top, own)

    rival = surface.rival()
    assert rival is None or any("peak" in sentence for sentence in fit.warnings), (
        f"got the warnings {fit.warnings}, expected one about peaks: there is one at {rival} "
        f"besides {np.ravel(surface.parameters(surface.peaks[0]))}"
    )

    word = "right, with several peaks" if rival else "right"
    if surface.highest_at_infinity():
        word = "right, but as high at infinity"
    refusals = []
    for name, target in problem.targets.items():
        got = intervals[name]
        if isinstance(got, od.NotEstimableError):
            refusals.append(not target.identified or surface.varies_on_a_ridge(target))
        elif isinstance(got, od.ConvergenceError):
            refusals.append(False)
        else:
            check_interval(surface, name, target, got, fine)
    if refusals:
        return "rightly not estimable" if all(refusals) else "false refusal"
    return word


def ask(problem):
    """The product's fit, or None if it finds no maximum; and each interval, or its refusal."""
    try:
        fit = od.fit(problem.model, problem.data, populations=problem.populations)
    except od.ConvergenceError as error:
        if "no maximum" not in str(error):
            raise
        return None, {}
    intervals = {}
    for name, target in problem.targets.items():
        try:
            intervals[name] = tuple(map(float, fit.interval(target.given)))
        except (od.NotEstimableError, od.ConvergenceError) as error:
            intervals[name] = error
    return fit, intervals


def judge(seed):
    """How the case went, in a phrase. A silent miss is an AssertionError."""
    problem = case(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", od.OptDesignWarning)
        try:
            fit, intervals = ask(problem)
        except od.ConvergenceError:
            return "false refusal"
    with np.errstate(all="ignore"):
        for fine in (problem.rough, True):
            try:
                word = verdict(problem, fit, intervals, fine)
            except AssertionError as error:
                if fine:
                    message = f"{problem.family}: {error}; data {problem.data} {problem.note}"
                    raise AssertionError(message) from None
            else:
                if fine or word.startswith("right"):
                    return word
