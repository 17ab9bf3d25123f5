"""Inputs that several test files share."""

import math

import optdesign as od

GUESS, BUDGET = [0.10, 0.30, 0.01], 10_000_000
BOX = od.Box([0.01, 0.10, 0], [0.15, 0.50, 0.02])
THREE = od.Scenarios([(0.02, 0.10, 0.002), GUESS, (0.15, 0.50, 0.02)], [1, 2, 1])
Z = 1.959963984540054


def sero(rtpcr=1600, **options):
    return od.load_model("serosurvey", costs={"RTPCR": rtpcr}, **options)


def one_test(sensitivity=1, specificity=1):
    assay = od.Assay("T", cost=1, sensitivity=sensitivity, specificity=specificity, detects=["ill"])
    return od.PanelModel(["ill", "well"], [assay])


def symptom_groups(**options):
    return od.Stratified(
        od.Stratum(name, share, od.COptimal(sero(sensitivity={"RAT": se}), GUESS), **options)
        for name, share, se in [("S", 0.1, 0.68), ("A", 0.9, 0.47)]
    )


def bernoulli(chance, parameters, settings=(None,), domain=None, **methods):
    """A model from P(positive) alone, with a pattern of cost 1 for each setting."""

    def probabilities(self, p, pattern):
        positive = chance(p, pattern.setting)
        return [1 - positive, positive]

    members = {
        "parameters": [od.Parameter(f"p{j}", *ends) for j, ends in enumerate(parameters)],
        "patterns": [od.Pattern(str(s), 1, setting=s) for s in settings],
        "domain": domain,
        "probabilities": probabilities,
    }
    return type("Bernoulli", (od.DiscreteModel,), members | methods)()


def logistic():
    return bernoulli(
        lambda p, x: 1 / (1 + math.exp(p[0] - x)), [()], [x / 10 for x in range(-50, 51)]
    )


class Poisson(od.ParametricModel):
    parameters = [od.Parameter("rate", 0.01, 20)]
    patterns = [od.Pattern("short", 2, setting=1), od.Pattern("long", 3, setting=2)]

    def likelihood(self, p, pattern, y):
        mean = p[0] * pattern.setting
        return math.exp(y * math.log(mean) - mean - math.lgamma(y + 1))

    def fisher(self, p, pattern):
        return [[pattern.setting / p[0]]]

    def sample(self, p, pattern, size, rng):
        return rng.poisson(p[0] * pattern.setting, size)
