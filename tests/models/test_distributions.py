"""Models given by a distribution: their information, and all that follows from it."""

import json
import math

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import distributions as known
import optdesign as od
from distributions import FAMILIES, POSITIVE, REAL, UNIT


def family(name, **options):
    distribution, bounds, _ = FAMILIES[name]
    return known.model(distribution, *bounds, **options)


def test_known_answers():
    """From separate calculations, to seven digits."""
    counts = family("negative binomial").information([20, 0.5])[0]
    assert known.error(counts, np.diag([1.2195122e-3, 2.047463])) < 1e-6
    times = family("weibull", censoring=(0, 365)).information([900, 1.5])[0]
    assert times.ravel() == approx([6.322613e-7, 3.589168e-4, 3.589168e-4, 0.3113496], rel=1e-6)
    for model in (family("mixture"), od.load_model("titre")):
        information = model.information([0.2, 5, 0.6, 8, 0.9])[0]
        assert np.linalg.inv(information)[0, 0] == approx(0.1990098, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "p"),
    [
        ("cauchy", (1e6, 1)),
        ("student", (0.1, 0, 1)),
        ("pareto", (0.01,)),
        ("zipf", (1.2,)),
        ("gamma", (0.005, 1)),
        ("beta", (0.3, 0.2)),
        ("newer normal", (1e6, 0.01)),
        ("poisson", (1e6,)),
        ("poisson", (1e-9,)),
        ("negative binomial", (1e6, 0.5)),
        ("mixture", (0.01, 0, 1, 0.3, 1e-4)),
        ("mixture", (1e-4, 0, 1, 500, 1e-4)),
        ("laplace", (5.07, 12.67)),  # a kink that moves with p
        ("logistic", (0, 1.3e-6)),  # a long step makes it look like a Laplace
    ],
)
def test_hard_information(name, p):
    assert known.error(family(name).information(p)[0], FAMILIES[name][2](*p)) < 1e-6


def test_a_narrow_component_that_is_not_declared():
    p = 1e-3, 0, 1, 0.4, 1e-4
    assert known.error(od.load_model("titre").information(p)[0], known.two_normals(*p)) < 1e-6


def test_counts_with_a_far_second_mode():
    class ZeroInflated(stats.rv_discrete):
        def _pmf(self, y, mean):
            return 0.7 * (y == 0) + 0.3 * stats.poisson.pmf(y, mean)

    model = known.model(ZeroInflated(name="zero_inflated"), POSITIVE)
    assert model.information([2000]).item() == approx(0.3 / 2000, rel=1e-6)


@pytest.mark.parametrize("ends", [(-1, 2), (0, np.inf), (9, np.inf), (-np.inf, -7), (1, 1.001)])
def test_censored_information(ends):
    found = family("normal", censoring=ends).information([0, 1])[0]
    assert known.error(found, known.censored_normal(0, 1, *ends)) < 1e-6


@pytest.mark.parametrize(("mean", "low", "high"), [(3, 0, 5), (3, 1, 2), (100, 90, 200)])
def test_censored_counts(mean, low, high):
    model = family("poisson", censoring=(low, high))
    (pattern,) = model.patterns
    assert model.information([mean])[0] == approx(np.array(known.censored_poisson(mean, low, high)))
    assert sum(model.likelihood([mean], pattern, y) for y in range(300)) == approx(1)
    drawn = model.sample([mean], pattern, 1000, np.random.default_rng(0))
    assert low == drawn.min() <= drawn.max() <= high


def test_listed_values_and_the_newer_discrete_kind():
    listed = known.model(lambda q: stats.rv_discrete(values=([0.5, 7], [q, 1 - q])), UNIT)
    assert listed.information([0.3]).item() == approx(1 / 0.21, rel=1e-6)
    if hasattr(stats, "Binomial"):
        newer = known.model(lambda q: stats.Binomial(n=10, p=q), UNIT)
        assert newer.information([0.3]).item() == approx(10 / 0.21, rel=1e-6)


@pytest.mark.parametrize(
    "distribution",
    [lambda a: stats.uniform(0, a), lambda a: stats.expon(a), lambda a: stats.pareto(3, scale=a)],
)
def test_a_support_that_moves(distribution):
    model = known.model(distribution, POSITIVE)
    with pytest.raises(od.ModelError, match="no Fisher information, as its support moves with p"):
        od.COptimal(model, [2]).solve()


def test_an_end_that_censoring_hides_may_move():
    model = known.model(lambda a: stats.uniform(0, a), POSITIVE, censoring=(0, 1))
    assert model.information([2]).item() == approx(1 / 4, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "p", "words"),
    [
        (family("poisson"), [0], "information is infinite"),
        (family("normal"), [0, 0], "parameters that SciPy does not allow"),
        (known.model(lambda q: known.mixture(q, 0, 1, 2, 2), UNIT), [0], "cannot be worked out"),
        (known.model(lambda m: stats.norm, REAL), [0], "must return a univariate distribution"),
        (known.model(lambda m: stats.multivariate_normal([m, m]), REAL), [0], "univariate"),
        (known.model(lambda m: stats.norm([m, m]), REAL), [0], "distribution of one number"),
        (known.model(lambda m: 1 / 0, REAL), [0], "raised ZeroDivisionError"),
        (family("normal", censoring=(2, 1)), [0, 1], "low < high"),
        (family("mixture", vectorized=True), [0.2, 0, 1, 2, 1], "remove `vectorized`"),
    ],
)
def test_refusals(model, p, words):
    with pytest.raises(od.ModelError, match=words):
        model.information(p)


def test_what_the_distribution_cannot_tell_apart_is_not_estimable():
    model = known.model(lambda a, b: stats.gamma(a * b), POSITIVE, POSITIVE)
    with pytest.raises(od.NotEstimableError):
        od.COptimal(model, [2, 3], "p0").solve()
    product = od.COptimal(model, [2, 3], lambda p: p[0] * p[1]).solve()
    assert product.variance == approx(1 / known.trigamma(6), rel=1e-6)


def test_a_worst_case_and_a_prior():
    model = family("gamma", vectorized=True)

    def variance(p):
        return np.linalg.inv(known.gamma(*p))[1, 1]

    worst = od.Minimax(model, od.Box([0.5, 1], [3, 2]), "p1").solve()
    assert worst.variance == approx(variance([0.5, 2]), rel=1e-6)
    points = [(0.5, 1), (3, 2)]
    mean = od.Bayesian(model, od.Scenarios(points), "p1").solve()
    assert mean.variance == approx(np.mean(list(map(variance, points))), rel=1e-6)


def test_a_censored_fit_against_scipy():
    model = family("weibull", censoring=(None, 700), vectorized=True)
    y = model.sample([900, 1.5], model.patterns[0], 300, np.random.default_rng(0))

    def loss(scale, shape):
        own = stats.weibull_min
        seen = own.logpdf(y[y < 700], shape, scale=scale).sum()
        return -seen - (y == 700).sum() * own.logsf(700, shape, scale=scale)

    shape, _, scale = stats.weibull_min.fit(stats.CensoredData.right_censored(y, y == 700), floc=0)
    fit = od.fit(model, {"one": y})
    assert fit.p == approx([scale, shape], rel=1e-5)
    assert (fit.log_likelihood, fit.warnings) == (approx(-loss(*fit.p)), ())
    for end in fit.interval("p0"):
        profile = optimize.minimize_scalar(lambda c, end=end: loss(end, c), bounds=(0.5, 4)).fun
        assert 2 * (profile + fit.log_likelihood) == approx(3.841459, rel=1e-3)


def test_censored_observations_as_people_write_them():
    model = known.model(lambda m: stats.Normal(mu=m, sigma=1), REAL, censoring=(4.5, None))
    written = od.fit(model, {"y": ["<4.5", "< 4.5", "5", "6.5"]}).estimate()
    assert written == od.fit(model, {"one": [4.5, 4.5, 5, 6.5]}).estimate() < 5.125
    with pytest.raises(od.InputError, match=r"1 below the censoring limit of 4.5, such as 0"):
        od.fit(model, {"one": [0, 5, 6]})
    with pytest.raises(od.InputError, match=r"censors 'one' at 4.5"):
        od.fit(model, {"y": ["<4", "5", "6.5"]})


@pytest.mark.slow
def test_a_simulation_meets_its_prediction():
    model = family("lognormal", censoring=(0.5, None), vectorized=True)
    plan = od.COptimal(model, [0, 1], "p0").solve(100)
    result = od.simulate(plan, [0, 1], repeats=200, seed=0)
    assert result.variance == approx(result.predicted_variance, abs=3 * result.variance_error)
    assert result.coverage == approx(0.95, abs=0.047)
    assert "searched in full had one peak" in str(result)


def test_a_subclass_of_a_distribution_is_derived_afresh():
    class Counts(od.DistributionModel):
        parameters, patterns = [od.Parameter("mean", low=0)], [od.Pattern("one", 1)]
        vectorized = True

        def distribution(self, p, pattern):
            return stats.poisson(p[0])

        def fisher(self, p, pattern):
            return [[1 / p[0]]]

    class Doubled(Counts):
        def distribution(self, p, pattern):
            return stats.poisson(math.fabs(2 * p[0]))

    prior = od.Scenarios([[2], [4]])
    assert od.Bayesian(Doubled(), prior).solve().variance == approx(1.5, rel=1e-6)


def test_titre_from_a_study_to_its_saved_design(tmp_path, capsys):
    from optdesign.study.cli import main

    main(["example", "titre"])
    (tmp_path / "study.toml").write_text(capsys.readouterr().out)
    main(["solve", str(tmp_path / "study.toml"), "--json"])
    (tmp_path / "design.json").write_text(first := capsys.readouterr().out)
    main(["solve", str(tmp_path / "design.json"), "--json"])
    saved = json.loads(first)
    assert json.loads(capsys.readouterr().out) == saved

    p = 0.2, 5, 0.6, 7, 0.9
    M = saved["counts"]["field"] * known.two_normals(*p, low=4.5)
    for name, own in [("known_negative", slice(1, 3)), ("known_positive", slice(3, 5))]:
        M[own, own] += saved["counts"][name] * known.censored_normal(*p[own], 4.5, np.inf)
    assert saved["variance"] == approx(np.linalg.inv(M)[0, 0], rel=1e-6)


def _of(distribution, *bounds):
    class Model(od.DistributionModel):
        parameters = [od.Parameter(f"p{i}", *own) for i, own in enumerate(bounds)]
        patterns = [od.Pattern("y", 1)]

        def distribution(self, p, pattern):
            return distribution(p)

    return Model()


def test_a_cusp_is_refused_and_not_taken_for_no_information():
    with pytest.raises(od.ModelError, match="cusp"):
        _of(lambda p: stats.gennorm(0.7, p[0]), ()).information([0])


def test_a_component_whose_end_moves_is_refused():
    def mixture(p):
        parts = [stats.Normal(mu=p[0]), stats.Uniform(a=0, b=p[1])]
        return stats.Mixture(parts, weights=[0.999, 0.001])

    with pytest.raises(od.ModelError, match="support moves"):
        _of(mixture, (), (0,)).information([1, 2])


def test_ends_that_move_only_by_rounding_are_fixed():
    model = _of(lambda p: stats.truncnorm((1 - p[0]) / p[1], (10 - p[0]) / p[1], *p), (), (0,))
    for mean, sd in np.random.default_rng(0).uniform([2, 1], [9, 3], (12, 2)):
        variance = model.distribution([mean, sd], None).var()  # an exponential family
        assert model.information([mean, sd])[0, 0, 0] == pytest.approx(variance / sd**4, rel=1e-6)


def test_fit_refuses_a_moving_support_and_data_at_a_pole():
    with pytest.raises(od.ModelError, match="support moves"):
        od.fit(_of(lambda p: stats.uniform(0, p[0]), (0,)), {"y": [0.3, 1.1, 1.9]})
    with pytest.raises(od.InputError, match=r"observation 0 .*censoring"):
        od.fit(_of(lambda p: stats.gamma(p[0]), (0,)), {"y": [0, 0.3, 1.1]})
    exponential = _of(lambda p: stats.expon(scale=p[0]), (0,))
    assert od.fit(exponential, {"y": [0, 1, 2]}).estimate() == pytest.approx(1, rel=1e-6)


def test_a_spike_is_no_estimate():
    def contaminated(p):
        return stats.Mixture([stats.Normal(), stats.Normal(mu=2.5, sigma=p[0])], weights=[0.9, 0.1])

    with pytest.raises(od.ConvergenceError, match=r"shrinks onto the observation 2\.5"):
        od.fit(_of(contaminated, (0, 1)), {"y": [-1, -0.3, 0.1, 0.8, 2.5]})
