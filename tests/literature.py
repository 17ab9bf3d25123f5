"""Models from published examples of optimal design, on grids of unit cost."""

import numpy as np

import optdesign as od


class Curve(od.ParametricModel):
    """One observation at x has the information f f', where `rows(p, x)` gives f for many x."""

    def __init__(self, names, x, rows):
        self.parameters = [od.Parameter(name) for name in names]
        self.patterns = [od.Pattern(f"{value:.6g}", 1, setting=value) for value in x]
        self.x, self.rows = np.asarray(x), rows

    def likelihood(self, p, pattern, y):
        raise NotImplementedError

    def fisher(self, p, pattern):
        f = self.rows(p, np.array([pattern.setting]))[0]
        return np.outer(f, f)

    def information(self, p):
        f = self.rows(np.asarray(p, float), self.x)
        return f[:, :, None] * f[:, None]


def binary(eta, *gradient):
    """For P = 1 / (1 + exp(-eta))."""
    return np.column_stack(np.broadcast_arrays(*gradient)) / (2 * np.cosh(eta / 2))[:, None]


def logistic(x):
    return Curve(["b0", "b1"], x, lambda p, x: binary(p[0] + p[1] * x, 1, x))


def two_parameter(x):
    return Curve(["a", "b"], x, lambda p, x: binary(p[1] * (x - p[0]), -p[1], x - p[0]))


def log_linear(x):
    def rows(p, x):
        return np.column_stack([np.ones(len(x)), np.log(x + p[2]), p[1] / (x + p[2])])

    return Curve(["t0", "t1", "t2"], x, rows)


def hill(x):
    def rows(p, x):
        _, emax, ed50, h = p
        share = x**h / (x**h + ed50**h)
        slope = emax * share * (1 - share)
        logs = np.log(np.where(x > 0, x, 1) / ed50)
        return np.column_stack([np.ones(len(x)), share, -slope * h / ed50, slope * logs])

    return Curve(["e0", "emax", "ed50", "h"], x, rows)


HILL_PRIOR = od.Scenarios([[1, 2, 0.4, h] for h in (1, 2, 3, 4)], [0.1, 0.3, 0.4, 0.2])


class Pools(od.DiscreteModel):
    """Group testing with unknown accuracy."""

    parameters = [od.Parameter(name, 0, 1) for name in ("p", "se", "sp")]
    patterns = [od.Pattern(str(size), 1, setting=size) for size in range(1, 62)]

    def probabilities(self, p, pattern):
        positive = p[1] - (p[1] + p[2] - 1) * (1 - p[0]) ** pattern.setting
        return [1 - positive, positive]


POOLS_GUESS = [0.07, 0.93, 0.96]


def product(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def gauss_legendre(count, *ranges):
    """The uniform prior on a box."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    points = product(*(low + (high - low) * (nodes + 1) / 2 for low, high in ranges))
    return od.Scenarios(points, product(*[weights] * len(ranges)).prod(axis=1))


def quadratic(factors, levels):
    """The rows of the full second-order model on an even grid over [-1, 1]."""
    x = product(*[np.linspace(-1, 1, levels)] * factors)
    i, j = np.triu_indices(factors)
    return np.column_stack([np.ones(len(x)), x, x[:, i] * x[:, j]])


def main_effects(factors):
    x = product(*[[-1.0, 1.0]] * factors)
    return np.column_stack([np.ones(len(x)), x])


# The best that OptimalDesign's od_KL and AlgDesign found: det(M)^(1/k), and k / trace(M⁻¹).
BEST_KNOWN = {
    "3^3 quadratic, 10 runs": (quadratic(3, 3), 10, {"D": 4.09535, "A": 2.57732}),
    "3^3 quadratic, 14 runs": (quadratic(3, 3), 14, {"D": 6.48263, "A": 4.34783}),
    "5^3 quadratic, 20 runs": (quadratic(3, 5), 20, {"D": 9.27984, "A": 6.66667}),
    "3^4 quadratic, 15 runs": (quadratic(4, 3), 15, {"D": 6.37571, "A": 3.28073}),
    "3^5 quadratic, 30 runs": (quadratic(5, 3), 30, {"D": 14.58026, "A": 9.50321}),
    "7 factors, 12 runs": (main_effects(7), 12, {"D": 12, "A": 12}),
    "11 factors, 12 runs": (main_effects(11), 12, {"D": 12, "A": 12}),
}


def exact_design(rows, runs, letter):
    """The value of our plan on the same scale, from its counts."""
    criterion = {"D": od.DOptimal, "A": od.AOptimal}[letter](od.LinearModel(rows))
    counts = criterion.solve(runs).round().counts
    assert sum(counts.values()) <= runs
    M = sum(n * np.outer(rows[int(t)], rows[int(t)]) for t, n in counts.items())
    return np.linalg.det(M) ** (1 / len(M)) if letter == "D" else len(M) / np.linalg.inv(M).trace()
