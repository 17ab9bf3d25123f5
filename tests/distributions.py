"""Distributions whose Fisher information is known by formula, or by a sum over formulas."""

import numpy as np
from scipy import integrate, special, stats

import optdesign as od

INF = np.inf
POSITIVE, REAL, UNIT = (0, INF), (-INF, INF), (0, 1)
EULER = np.euler_gamma


def trigamma(x):
    return special.polygamma(1, x)


def model(distribution, *bounds, censoring=None, vectorized=False):
    members = {
        "parameters": [od.Parameter(f"p{j}", *ends) for j, ends in enumerate(bounds)],
        "patterns": [od.Pattern("one", 1)],
        "distribution": lambda self, p, pattern: distribution(*p),
        "censoring": lambda self, pattern: censoring,
        "vectorized": vectorized,
    }
    return type("Family", (od.DistributionModel,), members)()


def gamma(shape, scale):
    return [[trigamma(shape), 1 / scale], [1 / scale, shape / scale**2]]


def beta(a, b):
    return np.diag([trigamma(a), trigamma(b)]) - trigamma(a + b)


def weibull(scale, shape):
    cross = (EULER - 1) / scale
    return [[(shape / scale) ** 2, cross], [cross, ((1 - EULER) ** 2 + np.pi**2 / 6) / shape**2]]


def student(nu, mean, scale):
    on_nu = (trigamma(nu / 2) - trigamma((nu + 1) / 2)) / 4 - (nu + 5) / (
        2 * nu * (nu + 1) * (nu + 3)
    )
    cross = -2 / ((nu + 1) * (nu + 3) * scale)
    return [
        [on_nu, 0, cross],
        [0, (nu + 1) / (nu + 3) / scale**2, 0],
        [cross, 0, 2 * nu / (nu + 3) / scale**2],
    ]


def negative_binomial(mean, size):
    """The size's entry is Σ P(Y > y) / (size + y)² - mean / (size (size + mean))."""
    y = np.arange(1_000_000)
    tail = special.betainc(y + 1, size, mean / (size + mean))
    rest = integrate.quad(
        lambda t: (
            special.betainc(np.exp(t) + 1, size, mean / (size + mean))
            * np.exp(t)
            / (size + np.exp(t)) ** 2
        ),
        np.log(len(y) - 0.5),
        30,
        epsabs=1e-14,
    )[0]
    on_size = (tail / (size + y) ** 2).sum() + rest - mean / (size * (size + mean))
    return np.diag([size / (mean * (size + mean)), on_size])


def zipf(a, h=1e-2):
    """The second derivative of log ζ."""
    h *= min(a - 1, 1)
    weights = np.array([2, -27, 270, -490, 270, -27, 2]) / 180
    return [[weights @ np.log(special.zeta(a + h * np.arange(-3, 4))) / h**2]]


def censored_normal(mean, deviation, low, high):
    """From the moments of a truncated normal."""
    a, b = (np.clip((end - mean) / deviation, -37, 37) for end in (low, high))
    z, w = np.polynomial.legendre.leggauss(400)
    z, w = a + (b - a) * (z + 1) / 2, w * (b - a) / 2
    scores = np.array([z, z**2 - 1])
    total = scores * w * stats.norm.pdf(z) @ scores.T
    for end, tail in ((a, special.ndtr(a)), (b, special.ndtr(-b))):
        total += np.outer([1, end], [1, end]) * stats.norm.pdf(end) / tail * stats.norm.pdf(end)
    return total / deviation**2


def two_normals(share, m0, s0, m1, s1, low=-INF):
    """Exact scores on a fine grid over each component."""
    cuts = np.concatenate([m + s * np.linspace(-14, 14, 141) for m, s in ((m0, s0), (m1, s1))])
    cuts = np.unique(cuts.clip(low))
    x, w = np.polynomial.legendre.leggauss(20)
    y = (cuts[:-1, None] + np.diff(cuts)[:, None] * (x + 1) / 2).ravel()
    w = (np.diff(cuts)[:, None] * w / 2).ravel()
    z0, z1 = (y - m0) / s0, (y - m1) / s1
    g0, g1 = stats.norm.pdf(z0) / s0, stats.norm.pdf(z1) / s1
    f0, f1 = (1 - share) * g0, share * g1
    slopes = np.array(
        [g1 - g0, f0 * z0 / s0, f0 * (z0**2 - 1) / s0, f1 * z1 / s1, f1 * (z1**2 - 1) / s1]
    )
    total = slopes * (w / (f0 + f1).clip(1e-300)) @ slopes.T
    if low > -INF:
        z0, z1 = (low - m0) / s0, (low - m1) / s1
        d0, d1 = -(1 - share) * stats.norm.pdf(z0) / s0, -share * stats.norm.pdf(z1) / s1
        slope = np.array([special.ndtr(z1) - special.ndtr(z0), d0, d0 * z0, d1, d1 * z1])
        below = (1 - share) * special.ndtr(z0) + share * special.ndtr(z1)
        total += np.outer(slope, slope) / max(below, 1e-300)
    return total


def mixture(share, m0, s0, m1, s1):
    parts = [stats.Normal(mu=m0, sigma=s0), stats.Normal(mu=m1, sigma=s1)]
    return stats.Mixture(parts, weights=[1 - share, share])


def censored_poisson(mean, low, high):
    y = np.arange(low + 1, high)
    inside = stats.poisson.pmf(y, mean) @ (y / mean - 1) ** 2
    below = stats.poisson.pmf(low, mean) ** 2 / stats.poisson.cdf(low, mean)
    return [
        [inside + below + stats.poisson.pmf(high - 1, mean) ** 2 / stats.poisson.sf(high - 1, mean)]
    ]


# By name: the distribution, its parameters' bounds, and the information.
FAMILIES = {
    "normal": (stats.norm, [REAL, POSITIVE], lambda m, s: np.diag([1, 2]) / s**2),
    "newer normal": (
        lambda m, s: stats.Normal(mu=m, sigma=s),
        [REAL, POSITIVE],
        lambda m, s: np.diag([1, 2]) / s**2,
    ),
    "lognormal": (
        lambda m, s: stats.lognorm(s, scale=np.exp(m)),
        [REAL, POSITIVE],
        lambda m, s: np.diag([1, 2]) / s**2,
    ),
    "cauchy": (stats.cauchy, [REAL, POSITIVE], lambda m, s: np.eye(2) / (2 * s**2)),
    "laplace": (stats.laplace, [REAL, POSITIVE], lambda m, s: np.eye(2) / s**2),
    "logistic": (
        stats.logistic,
        [REAL, POSITIVE],
        lambda m, s: np.diag([1 / 3, (3 + np.pi**2) / 9]) / s**2,
    ),
    "student": (stats.t, [POSITIVE, REAL, POSITIVE], student),
    "pareto": (stats.pareto, [POSITIVE], lambda b: [[1 / b**2]]),
    "gamma": (lambda a, s: stats.gamma(a, scale=s), [POSITIVE] * 2, gamma),
    "beta": (stats.beta, [POSITIVE] * 2, beta),
    "weibull": (lambda s, c: stats.weibull_min(c, scale=s), [POSITIVE] * 2, weibull),
    "poisson": (stats.poisson, [POSITIVE], lambda m: [[1 / m]]),
    "geometric": (stats.geom, [UNIT], lambda q: [[1 / (q**2 * (1 - q))]]),
    "binomial": (lambda q: stats.binom(2000, q), [UNIT], lambda q: [[2000 / (q * (1 - q))]]),
    "negative binomial": (
        lambda m, r: stats.nbinom(r, r / (r + m)),
        [POSITIVE] * 2,
        negative_binomial,
    ),
    "zipf": (stats.zipf, [(1, INF)], zipf),
    "mixture": (mixture, [UNIT, REAL, POSITIVE, REAL, POSITIVE], two_normals),
}


def error(found, expected):
    """The largest, with each entry relative to the root of its two diagonal entries."""
    roots = np.sqrt(np.diagonal(expected))
    return np.abs((found - np.array(expected)) / np.outer(roots, roots)).max()
