"""Searches and fits on models that are not mixtures, against plain SciPy.

The peers are written for their one problem, with exact derivatives and local searches.
"""

import numpy as np
from scipy import differentiate, integrate, optimize, stats

import optdesign as od
from benchmarks.racing import case, race
from optdesign import plots, testing

DROP = stats.chi2.ppf(0.95, 1) / 2


def curve(p, x):
    """A logistic curve with a midpoint and a slope; and a floor, if there is a third parameter."""
    floor = p[2] if len(p) > 2 else 0
    return floor + (1 - floor) / (1 + np.exp(-p[1] * (x - p[0])))


def dose_response(k, doses, vectorized):
    class DoseResponse(od.DiscreteModel):
        parameters = [od.Parameter("a"), od.Parameter("b", low=0), od.Parameter("c", 0, 1)][:k]
        patterns = [od.Pattern(f"{x:g}", 1, setting=x) for x in doses]

        def probabilities(self, p, pattern):
            positive = curve(p, pattern.setting)
            return [1 - positive, positive]

    DoseResponse.vectorized = vectorized
    return DoseResponse()


def rows(p, doses):
    """∇P / √(P (1 - P)) for each dose, by complex steps."""
    P = curve(p, doses)
    slopes = [curve(p + 1e-30j * axis, doses).imag / 1e-30 for axis in np.eye(len(p))]
    return np.transpose(slopes / np.sqrt(P * (1 - P)))


def variance(weights, F, j=0):
    return np.linalg.inv(F.T * weights @ F)[j, j]


def local_optimum(F, j=0):
    both = np.hstack([F.T, -F.T])
    return optimize.linprog(np.ones(2 * len(F)), A_eq=both, b_eq=np.eye(F.shape[1])[j]).fun ** 2


def exchange(doses, low, high, relative):
    """SLSQP for the design, and L-BFGS-B from the best of 128 Sobol points for the worst point."""
    sobol = stats.qmc.Sobol(len(low), rng=0).random(128)
    corners = np.indices([2] * len(low)).reshape(len(low), -1).T
    cover = stats.qmc.scale(np.vstack([corners, sobol]), low, high)

    def scaled(p):
        F = rows(p, doses)
        return F * np.sqrt(local_optimum(F)) if relative else F

    on_cover = [scaled(p) for p in cover]
    points, weights = on_cover[: len(corners)], np.full(len(doses), 1 / len(doses))
    for _ in range(30):
        size = max(variance(weights, F) for F in points)

        def room(z, size=size, points=points):
            return z[-1] - np.array([variance(z[:-1], F) for F in points]) / size

        def slopes(z, size=size, points=points):
            each = [(F @ np.linalg.inv(F.T * z[:-1] @ F)[0]) ** 2 / size for F in points]
            return np.column_stack([each, np.ones(len(points))])

        found = optimize.minimize(
            lambda z: z[-1],
            np.append(weights, 1),
            jac=lambda z: np.eye(len(z))[-1],
            method="SLSQP",
            bounds=[(1e-12, None)] * (len(doses) + 1),
            constraints=[
                {"type": "ineq", "fun": room, "jac": slopes},
                {"type": "eq", "fun": lambda z: z[:-1].sum() - 1},
            ],
            options={"ftol": 1e-12, "maxiter": 500},
        )
        weights = found.x[:-1]
        tops = [
            optimize.minimize(
                lambda p, w=weights: -variance(w, scaled(p)), cover[i], bounds=list(zip(low, high))
            )
            for i in np.argsort([-variance(weights, F) for F in on_cover])[:10]
        ]
        worse = [top for top in tops if -top.fun > found.fun * size * (1 + 1e-6)]
        if not worse:
            break
        points += [scaled(p) for p in np.unique([top.x.round(6) for top in worse], axis=0)]
    return max(-top.fun for top in tops)


def minimax(k, doses, relative, vectorized):
    low, high = [-1, 0.5, 0.05][:k], [1, 2, 0.3][:k]
    model, box = dose_response(k, doses, vectorized), od.Box(low, high)
    return race(
        lambda: od.Minimax(model, box, "a", relative=relative).solve().value,
        lambda: exchange(doses, low, high, relative),
        rounds=2,
        rtol=1e-3,  # the peer's search stops short on the kinks of a relative worst case
    )


FINE, COARSE = np.linspace(-4, 4, 41), np.linspace(-6, 6, 13)
case("searched worst case, 3 parameters, against SciPy", -3)(
    lambda: minimax(3, COARSE, False, True)
)
case("searched, not vectorized, against SciPy", -6)(lambda: minimax(3, COARSE, False, False))
case("searched relative worst case, against SciPy", 3)(lambda: minimax(2, FINE, True, True))
case("searched relative, not vectorized, against SciPy", 1)(lambda: minimax(2, FINE, True, False))


def fit_by_scipy(positive, x, tested, bounds):
    """The estimate and the ends of its profile interval, for P(positive) = positive(p)."""

    def loss(p):
        P = positive(p)
        return -(x @ np.log(P) + (tested - x) @ np.log1p(-P))

    best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-10})
    ends = [optimize.brentq(lambda p: loss(p) - best.fun - DROP, best.x, end) for end in bounds]
    return best.x, *ends


@case("catalytic fit with all 81 intervals, against SciPy", -1000)
def _():
    model, ages, tested = od.load_model("catalytic"), np.arange(1, 81), np.full(80, 20)
    x = np.random.default_rng(0).binomial(20, -np.expm1(-0.05 * ages))
    data = {f"age {age}": [20 - n, n] for age, n in zip(ages, x)}

    def ours():
        estimates = od.fit(model, data).to_dict()["estimates"]
        return [estimates[f"immune_at_{age}"]["interval"] for age in ages]

    def peer():
        _, *ends = fit_by_scipy(lambda p: -np.expm1(-p * ages), x, tested, (1e-6, 0.4))
        return -np.expm1(-np.outer(ages, ends))

    return race(ours, peer)


def simulation(name, p, budget, positive):
    model = od.load_model(name)
    plan = od.COptimal(model, [p]).solve(budget).round()
    settings = np.array([t.setting for t in model.patterns if t.name in plan.counts])
    tested = np.array(list(plan.counts.values()))

    def peer():
        draws = np.random.default_rng(0).binomial(
            tested, positive(p, settings), (2000, len(tested))
        )
        bounds = p / 10, 3 * p
        fits = {  # surveys that come out alike are fitted once
            tuple(x): fit_by_scipy(lambda q: positive(q, settings), x, tested, bounds)
            for x in np.unique(draws, axis=0)
        }
        return np.var([fits[tuple(x)][0] for x in draws])

    return race(lambda: od.simulate(plan, [p], repeats=2000, seed=0).variance, peer, rtol=0.15)


case("2,000 pooled surveys with intervals, against a SciPy loop", 1)(
    lambda: simulation("pooled", 0.01, 50_000, lambda p, n: 0.95 - 0.94 * (1 - p) ** n)
)
case("2,000 catalytic surveys with intervals, against a SciPy loop", 1)(
    lambda: simulation("catalytic", 0.05, 2000, lambda p, age: -np.expm1(-p * age))
)


@case("plots.region on 41 patterns, against a loop over linprog", 5)
def _():
    from matplotlib.figure import Figure

    model = dose_response(2, FINE, True)
    design = od.COptimal(model, [0, 1], "b").solve()
    weights = np.array([design.counts.get(t.name, 0) for t in model.patterns])
    a, b = np.meshgrid(np.linspace(-1, 1, 25), np.linspace(0.5, 2, 25))

    def ours():
        ax = plots.region(design, {"a": (-1, 1), "b": (0.5, 2)}, Figure().subplots())
        return float(ax.get_title(loc="right").split()[-1].removesuffix("%"))

    def peer():
        each = [rows(p, FINE) for p in np.column_stack([a.ravel(), b.ravel()])]
        values = [local_optimum(F, 1) / variance(weights, F, 1) for F in each]
        ax = Figure().subplots()
        ax.figure.colorbar(ax.contourf(a, b, np.reshape(values, a.shape)))
        return round(100 * min(values), 2)

    return race(ours, peer)


@case("check_model on 41 patterns, against one check by scipy.differentiate", -20)
def _():
    model = dose_response(2, FINE, True)

    def peer():
        for p in np.random.default_rng(0).uniform([-1, 0.6], [1, 2], (20, 2)):
            P = curve(p, FINE)
            slopes = differentiate.jacobian(lambda q: np.array([curve(q, x) for x in FINE]), p).df
            F = slopes / np.sqrt(P * (1 - P))[:, None]
            np.testing.assert_allclose(model.information(p), F[..., None] * F[:, None], atol=1e-7)

    return race(lambda: testing.check_model(model), peer, rtol=None)


@case("a censored Weibull's information, against quad_vec", 3)
def _():
    class Weibull(od.DistributionModel):
        parameters = [od.Parameter("scale", low=0), od.Parameter("shape", low=0)]
        patterns = [od.Pattern("year", 1)]

        def distribution(self, p, pattern):
            return stats.weibull_min(p[1], scale=p[0])

        def censoring(self, pattern):
            return None, 365

    def peer(p=(900, 1.5)):
        steps = np.diag(p) * 1e-5
        scale, shape = np.vstack([p, p + steps, p - steps]).T
        each = stats.weibull_min(shape, scale=scale)

        def term(logs):
            score = (logs[1:3] - logs[3:]) / 2e-5
            return np.exp(logs[0]) * np.outer(score, score)

        inside = integrate.quad_vec(lambda y: term(each.logpdf(y)), 0, 365, epsrel=1e-7)[0]
        return (inside + term(each.logsf(365))) / np.outer(p, p)

    return race(lambda: Weibull().information([900, 1.5])[0], peer, rtol=1e-6)
