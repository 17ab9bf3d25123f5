"""How often `fit` accuses a true model: python tests/stress/misfit.py [surveys for each setting]"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import optdesign as od
from cases import GUESS, Poisson, one_test

SERO, PANEL = od.load_model("serosurvey"), ["IgG", "RAT+IgG", "RAT+RTPCR+IgG"]
# Each has a model, the true point, the units on each pattern, and the number of strata.
SETTINGS = {
    "one test, on the boundary": (one_test(0.9, 0.95), [0], {"T": 1000}, 1),
    "the same in 10 strata": (one_test(0.9, 0.95), [0], {"T": 300}, 10),
    "three assays, large": (SERO, GUESS, dict.fromkeys(PANEL, 3000), 1),
    "three assays, small, in a corner": (SERO, [0, 0.02, 0], dict.fromkeys(PANEL, 15), 1),
    "pools": (od.load_model("pooled"), [0.01], {f"pool of {s}": 12 for s in (1, 10, 50)}, 1),
    "20 ages, 2 of each": (
        od.load_model("catalytic"),
        [0.05],
        {f"age {age}": 2 for age in range(2, 80, 4)},
        1,
    ),
    "Poisson counts": (Poisson(), [1.5], {"short": 6, "long": 4}, 1),
    "a straight line": (
        od.LinearModel(np.vander(range(4), 2)),
        [1, 2],
        dict.fromkeys("0123", 3),
        1,
    ),
}


def survey(model, p, plan, rng):
    patterns = {pattern.name: pattern for pattern in model.patterns}
    p = np.array(p, float)
    if isinstance(model, od.DiscreteModel):
        return {t: rng.multinomial(n, model.probabilities(p, patterns[t])) for t, n in plan.items()}
    return {t: model.sample(p, patterns[t], n, rng) for t, n in plan.items()}


def false_alarms(name, repeats):
    (model, p, plan, strata), rng = SETTINGS[name], np.random.default_rng(0)
    populations, alarms = {str(i): 1 for i in range(strata)}, 0
    for _ in range(repeats):
        data = {stratum: survey(model, p, plan, rng) for stratum in populations}
        with warnings.catch_warnings(action="ignore", category=od.OptDesignWarning):
            fit = od.fit(model, data, populations=populations)
        alarms += any("contradict" in sentence for sentence in fit.warnings)
    return alarms


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 1000
    with ProcessPoolExecutor() as pool:
        for name, alarms in zip(
            SETTINGS, pool.map(partial(false_alarms, repeats=repeats), SETTINGS)
        ):
            print(f"{alarms:>4} of {repeats:,}  {name}", flush=True)
