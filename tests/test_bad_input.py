"""At every public entry, nonsense gets an OptDesignError; and the usual slips get their cause."""

import contextlib
import json

import numpy as np
import pytest

import optdesign as od
from cases import BOX, GUESS, THREE, sero

MODEL = sero()
LOCAL = od.COptimal(MODEL, GUESS)
DESIGN = LOCAL.solve(1e5)
FIT = od.fit(MODEL, {"RAT+IgG": [84, 37, 9, 2]})
ASSAY = {"name": "T", "cost": 1, "sensitivity": 0.9, "specificity": 0.9, "detects": ["a"]}
STRATUM = od.Stratum("a", 1, LOCAL)
SETTINGS = {
    "confidence": 0.9,
    "design_effect": 2,
    "response_rate": 0.5,
    "patterns": ["RAT+IgG"],
    "limits": [],
}


def loading(name, p):
    return lambda **options: od.COptimal(od.load_model(name, **options), p)


ENTRIES = [
    (od.Parameter, {"name": "a", "low": 0, "high": 1}),
    (od.Pattern, {"name": "a", "cost": 1, "uses": {}}),
    (lambda **a: od.PanelModel(["a", "b"], [od.Assay(**a)]), ASSAY),
    (
        od.PanelModel,
        {"states": ["a", "b"], "assays": [od.Assay(**ASSAY)], "participant_cost": 0, "targets": {}},
    ),
    (
        od.MixtureModel,
        {"states": ["a", "b"], "patterns": [od.Pattern("t", 1)], "tables": [np.eye(2)]},
    ),
    (
        lambda **a: od.AOptimal(od.LinearModel(**a)),
        {"rows": np.eye(2), "costs": [1, 2], "names": ["a", "b"]},
    ),
    (lambda name: od.load_model(name), {"name": "pooled"}),
    (od.register, {"plugin": None}),
    (
        loading("serosurvey", GUESS),
        {"costs": {}, "sensitivity": {}, "specificity": {}, "participant_cost": 0},
    ),
    (
        loading("pooled", [0.1]),
        {"sizes": [2], "test_cost": 1, "specimen_cost": 1, "sensitivity": 1},
    ),
    (loading("validation", [0.1, 0.9, 0.9]), {"costs": {}}),
    (
        loading("catalytic", [0.1]),
        {"ages": [1], "breaks": [], "waning": False, "cost": 1, "immune_at": []},
    ),
    (lambda **a: od.Minimax(MODEL, od.Box(**a)), {"low": [0] * 3, "high": [0.2] * 3}),
    (lambda **a: od.Minimax(MODEL, od.Polytope(**a)), {"A": [[1, 1, 1]], "b": [0.5]}),
    (
        lambda **a: od.Minimax(MODEL, od.Ellipsoid(**a)),
        {"center": GUESS, "covariance": np.eye(3), "level": 0.5},
    ),
    (lambda **a: od.Bayesian(MODEL, od.Scenarios(**a)), {"points": [GUESS], "weights": [1]}),
    (od.COptimal, {"model": MODEL, "p": GUESS, "target": "active"}),
    (od.LOptimal, {"model": MODEL, "p": GUESS, "targets": ["active"]}),
    (od.DOptimal, {"model": MODEL, "p": GUESS}),
    (od.Minimax, {"model": MODEL, "region": BOX, "target": None, "relative": False}),
    (od.Bayesian, {"model": MODEL, "prior": THREE, "target": None}),
    (
        lambda **a: od.Stratified([od.Stratum(**a)]),
        {
            "name": "a",
            "population": 1,
            "criterion": LOCAL,
            "design_effect": 1,
            "size": 9,
            "response_rate": 1,
        },
    ),
    (od.Stratified, {"strata": [STRATUM]}),
    (LOCAL.solve, {"budget": 1e4, "max_patterns": 2, "strict": False, **SETTINGS}),
    (LOCAL.solve, {"margin": 0.1}),
    (LOCAL.evaluate, {"counts": {"RAT+IgG": 5}, **SETTINGS}),
    (od.Stratified([STRATUM]).evaluate, {"counts": {"a": {"RAT+IgG": 5}}}),
    (
        lambda **a: LOCAL.solve(1e5, limits=[od.Limit(**a)]),
        {"at_least": 1, "at_most": 9, "pattern": None, "resource": None, "stratum": None},
    ),
    (
        lambda **a: LOCAL.solve(margin=od.Margin(**a)),
        {"width": 0.1, "target": None, "relative": False, "stratum": None, "per_stratum": False},
    ),
    (DESIGN.round, {"random": True, "seed": 1}),
    (od.check_a1, {"model": MODEL, "p": GUESS}),
    (od.check_a2, {"model": MODEL, "region": THREE}),
    (MODEL.likelihood, {"p": GUESS, "pattern": "RAT", "y": 0}),
    (lambda **a: MODEL.sample(GUESS, "RAT", **a), {"size": 2, "rng": np.random.default_rng(0)}),
    (od.fit, {"model": MODEL, "data": {"RAT": [5, 1]}, "populations": None}),
    (lambda counts: od.fit(MODEL, {"RAT": counts}), {"counts": [5, 1]}),
    (lambda y: od.fit(od.LinearModel([[1]]), {"0": y}), {"y": [1.0]}),
    (FIT.interval, {"target": None, "confidence": 0.9, "method": "wald"}),
    (FIT.region, {"level": 0.9}),
    (
        od.simulate,
        {
            "design": DESIGN,
            "p": GUESS,
            "repeats": 3,
            "seed": 0,
            "executor": None,
            "interval": None,
            "target": None,
        },
    ),
    (od.sweep, {"criterion": lambda _: LOCAL, "values": [1]}),
]
NAN, INF = float("nan"), float("inf")
NONSENSE = [
    None,
    NAN,
    INF,
    -1,
    0,
    95,
    1e-300,
    10**400,
    True,
    1j,
    "",
    "x",
    b"x",
    object(),
    np.array(1.0),
    [],
    [NAN] * 3,
    [INF] * 3,
    [0] * 3,
    [10, 30, 1],
    [0.1] * 4,
    ["a"] * 3,
    [None],
    [[1, 2], [3]],
    np.ones((3, 3, 3)),
    {},
    {"x": 1},
    {"RAT": NAN},
    {"RAT": -1},
    {"a": {"RAT": "1"}},
    {1: 1},
    lambda *_: NAN,
]


@pytest.mark.parametrize(
    ("entry", "arguments", "name"),
    [(e, a, n) for e, a in ENTRIES for n in a],
    ids=lambda x: x if isinstance(x, str) else getattr(x, "__name__", ""),
)
def test_nonsense_never_crashes_or_leaks_nan(entry, arguments, name):
    for value in NONSENSE:
        with contextlib.suppress(od.OptDesignError):
            result = entry(**arguments | {name: value})
            result = result.solve(1e5) if isinstance(result, od.Criterion) else result
            assert "nan" not in str(result).split(), value
            if hasattr(result, "to_dict"):
                json.dumps(result.to_dict(), allow_nan=False)
            assert value is not NAN, "NaN was accepted"


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: od.COptimal(MODEL, [10, 30, 1]), "proportions, not percentages"),
        (lambda: od.COptimal(MODEL, [0.1, 0.3]), "Expected 3 numbers for p"),
        (lambda: od.COptimal(MODEL, {"both": 0.1}), "No value for active_only, antibody_only"),
        (lambda: od.COptimal(MODEL, GUESS, "burdn"), "Did you mean 'burden'"),
        (lambda: od.COptimal(MODEL, GUESS, [0, 0, 0]), "target is zero"),
        (lambda: od.COptimal(MODEL, GUESS, lambda p: 1), "zero gradient"),
        (lambda: od.COptimal("serosurvey", GUESS), "Load it first"),
        (lambda: LOCAL.solve(confidence=95), "For 95%, write 0.95"),
        (lambda: LOCAL.solve(margin=2), "For 2%, write 0.02"),
        (lambda: od.Margin(5, relative=True), "For 5%, write 0.05"),
        (lambda: LOCAL.solve(patterns=["IgG + RAT"]), r"Did you mean 'RAT\+IgG'"),
        (lambda: LOCAL.solve(-1), "budget must be positive"),
        (lambda: LOCAL.solve(patterns=["IGG"]), "Did you mean 'IgG'"),
        (lambda: LOCAL.solve(limits=[od.Limit(at_most=1, resource="PCR")]), "Did you mean 'RTPCR'"),
        (lambda: LOCAL.evaluate({"RAT+IgG": 9}, patterns=["IgG"]), "not among the allowed"),
        (lambda: sero(sensitivity={"RAT": 68}), "sensitivity of assay 'RAT'.*write 0.68"),
        (lambda: sero(0), "cost of assay 'RTPCR' must be positive"),
        (lambda: od.Bayesian(MODEL, od.Scenarios([GUESS, [0.6, 0.6, 0]])), "in scenario 2"),
        (lambda: od.Stratified([STRATUM, STRATUM]), "repeated: 'a'"),
        (lambda: od.Stratum("a", 1, od.Minimax(MODEL, THREE, relative=True)), "not relative"),
    ],
)
def test_slips_get_their_cause(slip, message):
    with pytest.raises(od.InputError, match=message):
        result = slip()
        result.solve()
