import json
from pathlib import Path

import pytest
from pytest import approx

import optdesign as od
from cases import BOX, GUESS, THREE, sero
from stress import losses

MODEL = '[model]\nname = "serosurvey"\n'
POINTS = f"points = {THREE.points.tolist()}\n"
GUESSED = "[guess]\nactive_only = 0.1\nantibody_only = 0.3\nboth = 0.01\n"
BELIEFS = {
    "guess": ("", GUESSED, lambda m, o: od.Optimal(m, GUESS, objective=o)),
    "prior": (
        "",
        f"[prior]\n{POINTS}weights = [1, 2, 1]",
        lambda m, o: od.Bayesian(m, THREE, objective=o),
    ),
    "relative": (
        "relative = true\n",
        f"[scenarios]\n{POINTS}",
        lambda m, o: od.Minimax(m, THREE, objective=o, relative=True),
    ),
    "region": (
        "",
        "[region]\nactive_only = [0.01, 0.15]\nantibody_only = [0.1, 0.5]\nboth = [0, 0.02]",
        lambda m, o: od.Minimax(m, BOX, objective=o),
    ),
}
TARGETS = 'targets = ["Both", "burden"]\n'
LETTERS = {
    'criterion = "A"\n': od.Trace(),
    'criterion = "d"\n': od.Determinant(),
    'criterion = "E"\n': od.Eigenvalue(),
    f'criterion = "L"\n{TARGETS}': od.Trace(["both", "burden"]),
    f'criterion = "D"\n{TARGETS}': od.Determinant(["both", "burden"]),
}


def solved_twice(cli, text):
    """The JSON of a study, which must solve again to the same design."""
    Path("study.toml").write_text(f"budget = 100000\n{text}")
    Path("saved.json").write_text(cli("solve", "study.toml", "--json"))
    saved, again = (
        json.loads(Path("saved.json").read_text()),
        json.loads(cli("solve", "saved.json", "--json")),
    )
    assert again == saved
    return saved


@pytest.mark.parametrize("belief", BELIEFS)
@pytest.mark.parametrize("keys", LETTERS)
def test_any_letter_with_any_belief(cli, model, keys, belief):
    top, table, criterion = BELIEFS[belief]
    saved = solved_twice(cli, f"{keys}{top}{MODEL}{table}")
    assert saved["value"] == approx(criterion(model, LETTERS[keys]).solve(1e5).value, rel=1e-9)


def test_a_compromise_over_rival_models(cli, model):
    entries = '[[criteria]]\ncriterion = "D"\n[[criteria]]\ntarget = "both"\n'
    entries += "model = { sensitivity = { RAT = 0.3 } }\n"
    entries += f"[[criteria]]\nprior = {{ {POINTS.strip()}, weights = [1, 2, 1] }}\n"
    saved = solved_twice(cli, f"{MODEL}{GUESSED}{entries}")
    criteria = [
        od.DOptimal(model, GUESS),
        od.COptimal(sero(sensitivity={"RAT": 0.3}), GUESS, "both"),
    ]
    design = od.Compromise([*criteria, od.Bayesian(model, THREE)]).solve(1e5)
    assert saved["efficiencies"] == approx(design.efficiencies)
    assert "2. variance of both" in cli(
        "solve", "study.toml", "--csv", "plan.csv", "--plot", "a.png"
    )
    assert "worst ratio" in cli("evaluate", "study.toml", "plan.csv")
    assert "first criterion" in cli("simulate", "study.toml", "--repeats", "20")


def test_an_objective_of_one_s_own_says_why_it_cannot_be_solved_again(cli, model):
    design = od.Optimal(model, GUESS, objective=losses.Own("frobenius")).solve(1e5)
    Path("saved.json").write_text(json.dumps(design.to_dict()))
    assert "Own is code of your own" in cli("solve", "saved.json", fails=True)


@pytest.mark.parametrize(
    ("top", "tables", "message"),
    [
        ('criterion = "E"\ntarget = "both"', "", "`target` has no meaning"),
        ('criterion = "L"', "", "needs a list"),
        ('criterion = "D"\nrelative = true', "", "`relative` has no meaning"),
        ('criterion = "D"', '[[criteria]]\ncriterion = "A"', "belongs in each"),
        ("", '[[criteria]]\ncriterion = "Z"', "In criterion 1: Unknown"),
        ("", "[[criteria]]\nbudget = 3", "Unknown key in criterion 1"),
        ("", '[[criteria]]\n[[strata]]\nname = "a"\npopulation = 1', "not both"),
        ('criterion = "E"', '[[strata]]\nname = "a"\npopulation = 1', "must give a variance"),
    ],
)
def test_slips_get_their_cause(cli, top, tables, message):
    Path("study.toml").write_text(f"{top}\n{MODEL}{GUESSED}{tables}")
    assert message in cli("solve", "study.toml", fails=True)
