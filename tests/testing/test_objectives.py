import numpy as np
import pytest

import optdesign as od
from cases import BOX, GUESS, THREE
from optdesign import testing
from optdesign.testing import theorems
from stress import losses


def written(value, gradient=None):
    members = {"value": lambda self, C: value(C)}
    if gradient:
        members["gradient"] = lambda self, C: gradient(C)
    return type("Written", (od.Objective,), members)()


BROKEN = {
    "a logarithm": (written(lambda C: np.linalg.slogdet(C)[1]), "positive|homogeneous"),
    "no root": (written(np.linalg.det), "homogeneous"),
    "a standard error": (written(lambda C: C.trace() ** 0.5), "homogeneous"),
    "an offset": (written(lambda C: C.trace() + 1), "homogeneous"),
    "a sum of absolute entries": (written(lambda C: np.abs(C).sum()), "increasing|convex"),
    "a condition number": (written(lambda C: np.linalg.cond(C) * C.trace()), "increasing|convex"),
    "the least eigenvalue": (written(lambda C: np.linalg.eigvalsh(C)[0]), "convex"),
    "the least variance": (written(lambda C: C.diagonal().min()), "convex"),
    "a power below -1": (written(lambda C: (np.linalg.eigvalsh(C) ** -2).sum() ** -0.5), "convex"),
    "a gradient by half": (written(np.trace, lambda C: np.eye(len(C)) / 2), "gradient"),
    "a diagonal gradient": (
        written(np.linalg.norm, lambda C: np.diag(C.diagonal()) / np.linalg.norm(C)),
        "gradient",
    ),
    "a matrix": (written(lambda C: C), "one positive number"),
    "a slip": (written(lambda C: C.trac()), "raised AttributeError"),
}


@pytest.mark.parametrize("name", BROKEN)
@pytest.mark.slow
def test_a_breach_is_found_and_never_certified(model, name):
    objective, cause = BROKEN[name]
    with pytest.raises(AssertionError, match=cause):
        testing.check_objective(objective)
    criteria = [od.Optimal(model, GUESS, objective=objective)]
    criteria += [od.Bayesian(model, THREE, objective=objective)]
    criteria += [od.Minimax(model, BOX, objective=objective, relative=True)]
    for criterion in criteria:
        with pytest.raises(od.InputError, match=cause):
            criterion.solve()


def test_the_counterexample_is_shrunk():
    with pytest.raises(AssertionError, match=r"1 at C = \[\[1, 0\], \[0, 1\]\], but 4 at 2 C"):
        testing.check_objective(written(np.linalg.det))


@pytest.mark.parametrize(
    "objective",
    [
        od.Trace(),
        od.Determinant(),
        od.Eigenvalue(["a", "b"]),
        *map(losses.OwnWithGradient, losses.FORMS),
    ],
)
@pytest.mark.slow
def test_sound_objectives_pass(objective):
    report = testing.check_objective(objective, examples=50)
    assert len(report) == 5 and all(verdict.held for verdict in report.values())


def test_an_objective_of_one_size():
    report = testing.check_objective(written(lambda C: C.diagonal() @ [1, 2, 3, 4, 5]), examples=20)
    assert "size 5 " in repr(report) and not report["gradient"].held


@pytest.mark.parametrize(
    "objective", [od.Determinant(), od.Eigenvalue(), losses.Own("frobenius", ["both"])]
)
def test_the_equivalence_theorem(model, monkeypatch, objective):
    monkeypatch.setattr(theorems, "STATEMENTS", {})
    verdict = testing.check_theorems(model, objective=objective, examples=8)["Equivalence theorem"]
    assert verdict.held and verdict.examples == 8

    def lazy(criterion):
        return criterion.evaluate({"RAT+RTPCR+IgG": 1})

    monkeypatch.setattr(od.Criterion, "solve", lazy)
    with pytest.raises(AssertionError, match="Equivalence theorem"):
        testing.check_theorems(model, objective=objective, examples=8)


def polynomial(degree, count):
    return od.LinearModel(np.vander(np.linspace(-1, 1, count), degree + 1, increasing=True))


def test_a_breach_far_from_the_optimum_is_not_certified():
    """The second piece is 4.6% lower than the first one's optimum, with nearly all units at 0."""
    objective = written(lambda C: min(C.trace(), 195 * C[0, 0]))
    with pytest.raises(od.InputError, match="not convex"):
        od.Optimal(polynomial(4, 11), objective=objective).solve()


def test_a_slight_kink_of_the_wrong_kind_is_found():
    with pytest.raises(AssertionError, match="convex"):
        testing.check_objective(written(lambda C: C.trace() + 0.01 * C.diagonal().min()), size=2)


def test_a_power_that_overflows():
    objective = written(lambda C: (np.linalg.eigvalsh(C) ** 50).sum() ** (1 / 50))
    model = od.LinearModel(np.eye(2) * 1e-4)
    assert od.Optimal(model, objective=objective).solve().value == pytest.approx(2e8 * 2**0.02)


def test_a_target_picked_out_inside_the_value():
    u = np.linspace(-1, 1, 21)[1] ** np.arange(5)
    objective = written(lambda C: u @ C @ u, lambda C: np.outer(u, u))
    assert od.Optimal(polynomial(4, 21), objective=objective).solve().value == pytest.approx(1)


def test_a_target_that_is_flat_where_it_is_zero(model):
    with pytest.raises(od.InputError, match="zero gradient"):
        od.COptimal(model, GUESS, lambda p: (p[0] - GUESS[0]) ** 2).solve()
