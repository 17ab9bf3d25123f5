"""Seeded hard data sets for `fit`, each with its mathematics kept apart from the product's.

The product's side is scalar code, as a user would write it. The judge's side is NumPy, in which
`p[j]` is an array that holds parameter j at many points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import optdesign as od

FAR = 1e200  # stands for infinity where a ratio of infinite parameters must survive


@dataclass
class Target:
    given: object  # what the product is asked for
    values: Callable  # the same, for the judge
    denominator: Callable | None = None  # where this changes sign, the target has a pole
    identified: bool = True  # false if no data on these patterns could identify it


@dataclass
class Case:
    model: od.ParametricModel
    data: dict
    log_likelihood: Callable
    axes: list  # for each parameter, a map from [0, 1] onto its whole range, ends included
    targets: dict
    fold: Callable = list  # from the box of the axes onto the domain, if that is not a box
    populations: dict | None = None
    separated: bool = False  # known to rise for ever in a direction that is not an axis
    rough: bool = False  # has peaks too narrow for the judge's quick search
    note: str = ""
    family: str = ""


# The judge's side


def between(low, high):
    """Denser towards the ends, as a proportion's standard error is smaller there."""
    return lambda u: low + (high - low) * np.sin(np.pi / 2 * u) ** 2


def evenly(low, high):
    return lambda u: low + (high - low) * u


def half_line(scale):
    return lambda u: scale * (u / (1 - u)) ** 2


def whole_line(centre, scale):
    return lambda u: centre + scale * (u - 0.5) / (u * (1 - u))


SHARE = between(0, 1)


def simplex(box):
    """Each coordinate takes a share of what the earlier ones left."""
    left, shares = 1, []
    for share in box:
        shares.append(left * share)
        left = left * (1 - share)
    return shares


def count_log(counts, chances):
    """The sum of count * log(chance), with 0 log 0 = 0."""
    return sum(n * np.log(np.maximum(chance, 0)) for n, chance in zip(counts, chances) if n)


def binomials(data, positives):
    return sum(count_log(counts, [1 - q, q]) for counts, q in zip(data.values(), positives))


def mixed(data, tables):
    def log_likelihood(p):
        shares = np.array([*p, 1 - sum(p)])
        total = sum(count_log(data[name], tables[name].T @ shares) for name in data)
        return np.where(shares[-1] > -1e-9, total, np.nan)

    return log_likelihood


def poissons(rate, counts):
    constant = sum(math.lgamma(y + 1) for y in counts)
    return count_log([sum(counts)], [rate]) - len(counts) * rate - constant


def column(name, j, **options):
    return {name: Target(name, lambda p: p[j], **options)}


def columns(*names):
    return {k: v for j, name in enumerate(names) for k, v in column(name, j).items()}


# The product's side


class Discrete(od.DiscreteModel):
    """`chances(p, setting)` gives the probabilities. Patterns are named after their settings."""

    def __init__(self, parameters, settings, chances, domain=None):
        self.parameters = [od.Parameter(*parameter) for parameter in parameters]
        self.patterns = [od.Pattern(f"at {s:g}", 1, setting=s) for s in settings]
        self.chances = chances
        if domain is not None:
            self.domain = domain

    def probabilities(self, p, pattern):
        return self.chances([float(x) for x in p], pattern.setting)


class Density(od.ParametricModel):
    """A model with `likelihood` alone, which can underflow."""

    def __init__(self, parameters, settings, log_density, information):
        self.parameters = [od.Parameter(*parameter) for parameter in parameters]
        self.patterns = [od.Pattern(f"at {s:g}", 1, setting=s) for s in settings]
        self.log_density, self.one_unit = log_density, information

    def likelihood(self, p, pattern, y):
        return math.exp(self.log_density([float(x) for x in p], pattern.setting, y))

    def fisher(self, p, pattern):
        return self.one_unit([float(x) for x in p], pattern.setting)


class LogDensity(Density):
    def log_likelihood(self, p, pattern, y):
        return self.log_density([float(x) for x in p], pattern.setting, y)


def binary(parameters, settings, positive, domain=None):
    def chances(p, setting):
        chance = positive(p, setting)
        return [1 - chance, chance]

    return Discrete(parameters, settings, chances, domain)


def log_poisson(mean, y):
    return y * math.log(mean) - mean - math.lgamma(y + 1)  # raises at a mean of zero


# Drawing


def pick(rng, *options):
    return options[rng.integers(len(options))]


def some(rng, options, count):
    return [options[i] for i in sorted(rng.choice(len(options), count, replace=False))]


def few(rng, targets, count=2):
    return dict(some(rng, list(targets.items()), count))


def magnitude(rng):
    return 10.0 ** int(rng.integers(-12, 13))


def draw(rng, size, chance):
    positive = int(rng.binomial(size, chance))
    return [int(size) - positive, positive]


def survey(rng, settings, size, chances):
    return {f"at {s:g}": draw(rng, size, q) for s, q in zip(settings, chances)}


def tiny(rng, names, chances):
    """From 1 to 20 units in all, and at least one on each pattern."""
    extra = rng.integers(21 - len(names))
    sizes = 1 + rng.multinomial(extra, np.full(len(names), 1 / len(names)))
    return {name: draw(rng, size, q) for name, size, q in zip(names, sizes, chances)}


# Several peaks


def change_point(rng, data=None):
    ages = [2, 5, 8, 12, 17, 25, 35, 50]

    def hazards(p):
        return [p[0] * np.minimum(a, p[2]) + p[1] * np.maximum(a - p[2], 0) for a in ages]

    def chances(p, age):
        now, past, tau = p
        hazard = now * age if age <= tau else now * tau + past * (age - tau)
        return [math.exp(-hazard), -math.expm1(-hazard)]

    def log_likelihood(p):
        pairs = zip(data.values(), hazards(p))
        return sum(count_log([yes], [-np.expm1(-h)]) - no * h for (no, yes), h in pairs)

    truth = [10 ** rng.uniform(-2.6, -1.4), 10 ** rng.uniform(-1.6, -0.7), rng.uniform(4, 30)]
    data = data or survey(rng, ages, pick(rng, 20, 50, 100), -np.expm1(-np.array(hazards(truth))))
    model = Discrete([("now", 0, 1), ("past", 0, 1), ("tau", 0, 60)], ages, chances)
    axes = [lambda u: u**4, lambda u: u**3, lambda u: 20 * u + 40 * u**2]
    targets = few(rng, columns("now", "past", "tau"))
    return Case(model, data, log_likelihood, axes, targets, rough=True)


def periodic(rng):
    times = some(rng, range(1, 13), rng.integers(3, 6))
    free = pick(rng, False, True)

    def chances(p):
        return [0.5 + (p[1] if free else 0.4) * np.sin(p[0] * t) for t in times]

    parameters = [("frequency", 0.1, 3), ("amplitude", 0, 0.5)][: 1 + free]
    model = binary(parameters, times, lambda p, t: 0.5 + [*p, 0.4][1] * math.sin(p[0] * t))
    truth = [rng.uniform(0.1, 3), rng.uniform(0.15, 0.45)]
    data = survey(rng, times, pick(rng, 5, 15, 60), chances(truth))
    targets = columns(*[name for name, _, _ in parameters])
    targets["period"] = Target(lambda p: 2 * math.pi / p[0], lambda p: 2 * np.pi / p[0])
    axes = [evenly(0.1, 3), evenly(0, 0.5)][: 1 + free]
    return Case(model, data, lambda p: binomials(data, chances(p)), axes, few(rng, targets))


def latent_classes(rng):
    """Each person is tested several times. Swapping the classes gives an equal peak."""
    tests = pick(rng, 3, 4, 6)

    def cells(p):
        share, a, b = p
        return [
            math.comb(tests, y)
            * (share * a**y * (1 - a) ** (tests - y) + (1 - share) * b**y * (1 - b) ** (tests - y))
            for y in range(tests + 1)
        ]

    def chances(p, n):
        def given(rate, y):
            return math.comb(n, y) * rate**y * (1 - rate) ** (n - y)

        return [p[0] * given(p[1], y) + (1 - p[0]) * given(p[2], y) for y in range(n + 1)]

    truth = [rng.uniform(0.1, 0.5), rng.uniform(0.65, 0.98), rng.uniform(0.02, 0.3)]
    counts = rng.multinomial(pick(rng, 30, 100, 400), cells(truth)).tolist()
    model = Discrete([("share", 0, 1), ("a", 0, 1), ("b", 0, 1)], [tests], chances)
    targets = columns("share", "a")
    targets["gap"] = Target(lambda p: (p[1] - p[2]) ** 2, lambda p: np.square(p[1] - p[2]))
    data, targets = {f"at {tests}": counts}, few(rng, targets, 1)
    return Case(model, data, lambda p: count_log(counts, cells(p)), [SHARE] * 3, targets)


def cauchy(rng):
    scale = pick(rng, 1.0, magnitude(rng))
    centres = pick(rng, 0, 0, 300) + rng.uniform(-15, 15, rng.integers(2, 4))
    y = scale * np.concatenate([c + rng.normal(size=rng.integers(1, 4)) for c in centres])
    model = pick(rng, Density, LogDensity)(
        [("location",)],
        [scale],
        lambda p, s, y: -math.log(math.pi * s * (1 + ((y - p[0]) / s) ** 2)),
        lambda p, s: [[0.5 / s**2]],
    )

    def log_likelihood(p):
        return -sum(np.log1p(np.square((x - p[0]) / scale)) + np.log(np.pi * scale) for x in y)

    axes = [whole_line(y.mean(), 10 * scale)]
    return Case(model, {f"at {scale:g}": y.tolist()}, log_likelihood, axes, columns("location"))


# Estimates on a boundary


def one_assay(rng, data=None, accuracy=None):
    se, sp = accuracy or pick(rng, (1, 1), (0.9, 1), (0.9, 0.95), (0.7, 0.99))
    assay = od.Assay("T", cost=1, sensitivity=se, specificity=sp, detects=["ill"])
    chance = pick(rng, 0, 0.01, 1 - sp, 0.5, se, 1)
    data = data or {"T": draw(rng, pick(rng, 1, 5, 77, 1000, 100_000), chance)}
    targets = columns("ill") | {
        "p(1 - p)": Target(lambda p: p[0] * (1 - p[0]), lambda p: p[0] - p[0] ** 2),
        "log": Target(lambda p: math.log(p[0]), lambda p: np.log(p[0])),
        "logit": Target(
            lambda p: math.log(p[0] / (1 - p[0])), lambda p: np.log(p[0]) - np.log1p(-p[0])
        ),
    }
    tables = {"T": np.array([[1 - se, se], [sp, 1 - sp]])}
    model = od.PanelModel(["ill", "well"], [assay])
    return Case(model, data, mixed(data, tables), [SHARE], targets, note=f"accuracy {se}, {sp}")


def panel(rng):
    """A detects both stages and B the late one. One of them alone is a singular design."""
    se, sp = (rng.choice([0.8, 0.95, 1], 2).tolist() for _ in range(2))
    assays = [
        od.Assay(name, cost=1, sensitivity=se[j], specificity=sp[j], detects=detects)
        for j, (name, detects) in enumerate([("A", ["early", "late"]), ("B", ["late"])])
    ]
    a, b = np.array([se[0], se[0], 1 - sp[0]]), np.array([1 - sp[1], se[1], 1 - sp[1]])
    tables = {"A": np.column_stack([1 - a, a]), "B": np.column_stack([1 - b, b])}
    tables["A+B"] = np.column_stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b])
    used = pick(rng, ["A+B"], ["A+B"], ["A", "B"], ["B", "A+B"], ["A"], ["B"])
    truth, size = rng.dirichlet([0.3, 0.3, 0.6]), pick(rng, 3, 20, 300)
    data = {name: rng.multinomial(size, truth @ tables[name] * (1 - 1e-12)) for name in used}
    data = {name: counts.tolist() for name, counts in data.items()}
    targets = (
        column("early", 0, identified=used not in (["A"], ["B"]))
        | column("late", 1, identified=used != ["A"])
        | {"infected": Target([1, 1], lambda p: p[0] + p[1], identified=used != ["B"])}
    )
    model, note = od.PanelModel(["early", "late", "clear"], assays), f"accuracy {se}, {sp}"
    return Case(
        model, data, mixed(data, tables), [SHARE] * 2, few(rng, targets), fold=simplex, note=note
    )


def mixture(rng):
    states = pick(rng, 3, 4)
    table = 0.6 * np.eye(states, 5) + 0.4 * rng.dirichlet(np.full(5, 0.5), states)
    truth = rng.dirichlet(np.full(states, 0.3))
    data = {"T": rng.multinomial(pick(rng, 4, 30, 300), truth @ table).tolist()}
    model = od.MixtureModel(list("abcd")[:states], [od.Pattern("T", 1)], {"T": table.tolist()})
    targets = columns("a") | {
        "a - b": Target({"a": 1, "b": -1}, lambda p: p[0] - p[1]),
        "ab": Target(lambda p: p[0] * p[1], lambda p: p[0] * p[1]),
    }
    axes, targets = [SHARE] * (states - 1), few(rng, targets, 5 - states)
    return Case(model, data, mixed(data, {"T": table}), axes, targets, fold=simplex)


def ordered_risks(rng):
    """A polytope says that the low dose is no riskier; the data often say otherwise."""
    domain = od.Polytope([[1, -1]], [0])
    model = binary([("low", 0, 1), ("high", 0, 1)], [0, 1], lambda p, j: p[j], domain)
    data = survey(rng, [0, 1], pick(rng, 3, 20, 200), rng.beta(0.7, 1.5, 2))
    targets = columns("low", "high") | {"excess": Target([-1, 1], lambda p: p[1] - p[0])}

    def log_likelihood(p):
        return np.where(p[0] <= p[1] + 1e-9, binomials(data, p), np.nan)

    def fold(box):
        return [box[0] * box[1], box[1]]

    return Case(model, data, log_likelihood, [SHARE] * 2, few(rng, targets), fold=fold)


def poisson(rng, counts=None):
    exposure = 1.0 if counts else pick(rng, 1.0, magnitude(rng))
    mean = pick(rng, 0, 0.05, 3, 1250, 1e5)
    counts = counts or rng.poisson(mean, pick(rng, 1, 3, 20)).tolist()
    model = pick(rng, Density, LogDensity)(
        [("rate", 0)],
        [exposure],
        lambda p, t, y: log_poisson(p[0] * t, y),
        lambda p, t: [[t / p[0]]],
    )
    targets = columns("rate") | {"wait": Target(lambda p: 1 / p[0], lambda p: 1 / p[0])}
    data, axes = {f"at {exposure:g}": counts}, [half_line((np.mean(counts) + 0.3) / exposure)]
    return Case(model, data, lambda p: poissons(p[0] * exposure, counts), axes, targets)


# Tiny samples on the bundled models


def validation(rng, data=None):
    def chances(p):
        return [p[0] * p[1] + (1 - p[0]) * (1 - p[2]), p[1], 1 - p[2]]

    truth = [rng.uniform(), rng.uniform(0.55, 1), rng.uniform(0.55, 1)]
    data = data or tiny(rng, ["field", "known_positive", "known_negative"], chances(truth))
    targets = few(rng, columns("prevalence", "sensitivity", "specificity"), 1)
    model = od.load_model("validation")
    return Case(model, data, lambda p: binomials(data, chances(p)), [SHARE] * 3, targets)


def pools(sizes, prevalence, se=0.95, sp=0.99):
    return [se - (se + sp - 1) * (1 - prevalence) ** size for size in sizes]


def pooled(rng):
    sizes = some(rng, [1, 2, 5, 10, 25, 50], rng.integers(1, 4))
    se, sp = pick(rng, (0.95, 0.99), (0.95, 0.99), (0.8, 0.9))
    chances = pick(rng, pools(sizes, 10 ** rng.uniform(-2.5, 0), se, sp), rng.uniform(size=3))
    data = tiny(rng, [f"pool of {size}" for size in sizes], chances)
    model = od.load_model("pooled", sensitivity=se, specificity=sp)

    def log_likelihood(p):
        return binomials(data, pools(sizes, p[0], se, sp))

    note = f"accuracy {se}, {sp}"
    return Case(model, data, log_likelihood, [SHARE], columns("prevalence"), note=note)


def catalytic(rng):
    kind = pick(rng, "constant", "constant", "break", "waning")
    ages = [pick(rng, 1, 3, 8), pick(rng, 15, 30, 70)]
    if kind == "constant":
        ages = some(rng, ages, rng.integers(1, 3))

    def immune(p, age):
        if kind == "waning":
            total = p[0] + p[1]
            return np.where(total > 0, -np.expm1(-total * age) * p[0] / total, 0)
        if kind == "break" and age > 10:
            return -np.expm1(-10 * p[0] - (age - 10) * p[1])
        return -np.expm1(-age * p[0])

    def log_likelihood(p):
        return binomials(data, [immune(p, age) for age in ages])

    def by_total_and_share(box):
        total = np.minimum(box[0], FAR)
        return [total * box[1], total * (1 - box[1])]

    truth = 10 ** rng.uniform(-2, -0.8, 2)
    data = tiny(rng, [f"age {age}" for age in ages], [immune(truth, age) for age in ages])
    options = {"constant": {}, "break": {"breaks": [10]}, "waning": {"waning": True}}[kind]
    names = {"constant": ["force"], "break": ["force_1", "force_2"], "waning": ["force", "waning"]}
    targets = columns(*names[kind])
    targets["immune_at_20"] = Target("immune_at_20", lambda p: immune(p, 20))
    model, axes = od.load_model("catalytic", **options), [half_line(0.1)] * len(names[kind])
    result = Case(model, data, log_likelihood, axes, few(rng, targets), note=kind)
    if kind == "waning":
        result.axes, result.fold = [half_line(0.1), SHARE], by_total_and_share
    return result


# Extreme scales


def scaled_rate(rng, exposure=None, counts=None):
    exposure = exposure or magnitude(rng)
    counts = counts or draw(rng, pick(rng, 3, 100, 10_000), pick(rng, 0.002, 0.3, 0.63, 0.97))
    model = binary([("rate", 0)], [exposure], lambda p, t: 1 - math.exp(-t * p[0]))
    data = {f"at {exposure:g}": counts}
    targets = columns("rate")
    targets["log10"] = Target(lambda p: math.log10(p[0]), lambda p: np.log10(p[0]))

    def log_likelihood(p):
        return count_log(counts, [np.exp(-exposure * p[0]), -np.expm1(-exposure * p[0])])

    return Case(model, data, log_likelihood, [half_line(1 / exposure)], targets)


def two_rates(rng):
    """Two Poisson rates, each on a scale of its own."""
    times = [magnitude(rng), magnitude(rng)]
    counts = [rng.poisson(pick(rng, 0.2, 4, 60), rng.integers(1, 5)).tolist() for _ in times]
    model = pick(rng, Density, LogDensity)(
        [("first", 0), ("second", 0)],
        [0, 1],
        lambda p, j, y: log_poisson(p[j] * times[j], y),
        lambda p, j: np.diag([times[i] / p[i] if i == j else 0 for i in (0, 1)]),
    )

    def log_likelihood(p):
        return poissons(p[0] * times[0], counts[0]) + poissons(p[1] * times[1], counts[1])

    targets = columns("first", "second")
    targets["ratio"] = Target(lambda p: p[0] / p[1], lambda p: p[0] / p[1])
    axes = [half_line((np.mean(y) + 0.3) / t) for y, t in zip(counts, times)]
    data = {"at 0": counts[0], "at 1": counts[1]}
    return Case(model, data, log_likelihood, axes, few(rng, targets), note=f"exposures {times}")


def normal(rng):
    """The mean is unbounded, and the code raises where the standard deviation is zero."""
    scale = magnitude(rng)
    y = scale * rng.normal(pick(rng, 0, 5, -100, 1e4), 1, pick(rng, 2, 5, 20))
    model = pick(rng, Density, LogDensity)(
        [("mean",), ("sd", 0)],
        [0],
        lambda p, _, y: -(((y - p[0]) / p[1]) ** 2) / 2 - math.log(p[1] * math.sqrt(math.tau)),
        lambda p, _: [[1 / p[1] ** 2, 0], [0, 2 / p[1] ** 2]],
    )

    def log_likelihood(p):
        squares = y.var() + np.square(y.mean() - p[0])
        return -len(y) / 2 * (np.log(2 * np.pi * p[1] ** 2) + squares / p[1] ** 2)

    targets = columns("mean", "sd") | {"centile": Target([1, 1.645], lambda p: p[0] + 1.645 * p[1])}
    axes = [whole_line(y.mean(), y.std()), half_line(y.std())]
    return Case(model, {"at 0": y.tolist()}, log_likelihood, axes, few(rng, targets))


# Nonlinear targets, and ends at infinity


def two_binomials(rng, data=None):
    chances = [pick(rng, 0, 0.03, 0.1, 0.5, 0.95) for _ in range(2)]
    data = data or survey(rng, [0, 1], pick(rng, 5, 30, 100), chances)
    model = binary([("exposed", 0, 1), ("unexposed", 0, 1)], [0, 1], lambda p, j: p[j])
    targets = {
        "ratio": Target(lambda p: p[0] / p[1], lambda p: p[0] / p[1]),
        "odds ratio": Target(
            lambda p: p[0] / (1 - p[0]) / (p[1] / (1 - p[1])),
            lambda p: p[0] * (1 - p[1]) / (p[1] * (1 - p[0])),
        ),
        "log ratio": Target(lambda p: math.log(p[0] / p[1]), lambda p: np.log(p[0] / p[1])),
    }
    return Case(model, data, lambda p: binomials(data, p), [SHARE] * 2, few(rng, targets))


def dose_response(rng):
    """The code overflows far out, and the median dose has a pole where the slope is zero."""
    unit = pick(rng, 1.0, 1.0, 1e-6, 1e6)
    doses = unit * np.array([-1.0, 0, 1, 2])
    truth = rng.normal(0, 0.7) + pick(rng, 0.1, 0.6, 1.5) * doses / unit
    data = survey(rng, doses, pick(rng, 2, 6, 30), 1 / (1 + np.exp(-truth)))
    model = binary(
        [("intercept",), ("slope",)],
        doses.tolist(),
        lambda p, dose: 1 / (1 + math.exp(-p[0] - p[1] * dose)),
    )

    def log_likelihood(p):
        return -sum(
            no * np.logaddexp(0, p[0] + p[1] * x) + yes * np.logaddexp(0, -p[0] - p[1] * x)
            for (no, yes), x in zip(data.values(), doses)
        )

    no, yes = (doses[counts > 0] for counts in np.array(list(data.values())).T)
    overlap = len(no) and len(yes) and no.max() > yes.min() and yes.max() > no.min()
    targets = column("slope", 1)
    targets["median"] = Target(lambda p: -p[0] / p[1], lambda p: -p[0] / p[1], lambda p: p[1])
    axes = [whole_line(0, 1), whole_line(0, 1 / unit)]
    return Case(model, data, log_likelihood, axes, targets, separated=not overlap)


def saturation(rng):
    """Above a background of 10%, so that weak data cannot rule out an infinite half dose."""
    unit = pick(rng, 1.0, magnitude(rng))
    doses = [unit, 3 * unit, 10 * unit]

    def chances(half):
        return [0.1 + 0.8 / (1 + half / dose) for dose in doses]

    data = survey(rng, doses, pick(rng, 3, 10, 40), chances(unit * 10 ** rng.uniform(0, 2)))
    model = binary([("half", 0)], doses, lambda p, dose: 0.1 + 0.8 * dose / (dose + p[0]))
    targets = columns("half")
    targets["response"] = Target(lambda p: unit / (unit + p[0]), lambda p: 1 / (1 + p[0] / unit))
    axes = [half_line(10 * unit)]
    return Case(model, data, lambda p: binomials(data, chances(p[0])), axes, targets)


def two_strata(rng):
    """The judge's `p[j]` is stratum j's parameter, and the target is their weighted mean."""
    if pick(rng, False, True):
        model, name, axis = od.load_model("pooled"), "prevalence", SHARE
        patterns, truths = ["pool of 2", "pool of 25"], 10 ** rng.uniform(-2.5, -0.3, 2)

        def chances(x):
            return pools([2, 25], x)
    else:
        model = binary([("angle", 0, 3)], [1, 4], lambda p, t: 0.5 + 0.4 * math.cos(p[0] * t))
        name, axis, patterns, truths = "angle", evenly(0, 3), ["at 1", "at 4"], rng.uniform(0, 3, 2)

        def chances(x):
            return [0.5 + 0.4 * np.cos(x), 0.5 + 0.4 * np.cos(4 * x)]

    sizes, north = [pick(rng, 2, 8), pick(rng, 5, 30)], pick(rng, 1, 3, 20)
    data = {
        stratum: {t: draw(rng, n, q) for t, n, q in zip(patterns, sizes, chances(truth))}
        for stratum, truth in zip(["north", "south"], truths)
    }

    def log_likelihood(p):
        return binomials(data["north"], chances(p[0])) + binomials(data["south"], chances(p[1]))

    targets = {name: Target(name, lambda p: (north * p[0] + p[1]) / (north + 1))}
    people = {"north": north, "south": 1}
    return Case(model, data, log_likelihood, [axis] * 2, targets, populations=people, note=people)


FAMILIES = [
    change_point,
    periodic,
    latent_classes,
    cauchy,
    one_assay,
    panel,
    mixture,
    ordered_risks,
    poisson,
    validation,
    pooled,
    catalytic,
    scaled_rate,
    two_rates,
    normal,
    two_binomials,
    dose_response,
    saturation,
    two_strata,
]


def case(seed):
    family = FAMILIES[seed % len(FAMILIES)]
    with np.errstate(all="ignore"):
        result = family(np.random.default_rng(seed))
    result.family = family.__name__
    return result
