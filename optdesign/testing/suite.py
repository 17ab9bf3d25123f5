"""The checks as an author calls them."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import attrs

from optdesign import validate
from optdesign.errors import optional
from optdesign.models.base import ParametricModel, checked
from optdesign.models.mixture import is_mixture
from optdesign.models.registry import load_model
from optdesign.testing import theorems
from optdesign.testing.conformance import CHECKS
from optdesign.testing.running import Report, Verdict, run


def _verdict(name: str, examples: int, model: ParametricModel) -> Verdict:
    if name in CHECKS:
        return run(
            name,
            CHECKS[name],
            model,
            -(-examples // 5) if name == "fisher_by_sampling" else examples,
        )
    if name in ("Concavity lemma", "Theorem 2"):
        concave = run("Concavity lemma", theorems.concavity, model, 3 * examples)
        if name == "Concavity lemma" and not is_mixture(model):
            premise = "the model is not a MixtureModel" + f", and {concave.premise}" * (
                not concave.held
            )
            return Verdict(name, 0, premise, concave.counterexample)
        if name == "Concavity lemma" or concave.premise == theorems.CONCAVITY:
            return attrs.evolve(concave, name=name)
        examples = examples if is_mixture(model) else -(-examples // 4)  # each is a search
    return run(name, theorems.STATEMENTS[name], model, examples)


def _report(title: str, names: Iterable[str], model: ParametricModel, examples: int) -> Report:
    count = validate.whole("examples", examples)
    verdicts = tuple(_verdict(name, count, checked(model)) for name in names)
    return Report(f"{title} {type(model).__name__} (sampled, not proved)", verdicts)


def check_model(model: ParametricModel, *, examples: int = 20) -> Report:
    """Test a model's own algebra at random points, and return a printable report.

    Raises:
        AssertionError: Naming the check, the pattern and a shrunk counterexample.
    """
    return _report("Checks of", CHECKS, model, examples)


def check_theorems(model: ParametricModel, *, examples: int = 20) -> Report:
    """Test the paper's statements on a model, and return a printable report.

    Each statement either held on some number of examples, or does not apply as a premise fails.

    Raises:
        AssertionError: A statement fails where its premises hold.
    """
    return _report("The paper's statements on", theorems.STATEMENTS, model, examples)


def parametrize_with_checks(models: Iterable[ParametricModel | str], *, examples: int = 20) -> Any:
    """A pytest decorator that makes a test of each check and statement, for each model or name.

    Decorate `def test(model, check): check(model)`.
    """
    pytest, count = (
        optional("pytest", "testing", "parametrize_with_checks"),
        validate.whole("examples", examples),
    )
    cases = []
    for given in validate.several("models", models):
        label, model = (
            (given, load_model(given))
            if isinstance(given, str)
            else (type(given).__name__, checked(given))
        )
        cases += [
            pytest.param(model, partial(_verdict, name, count), id=f"{label}-{name}")
            for name in (*CHECKS, *theorems.STATEMENTS)
        ]
    return pytest.mark.parametrize(("model", "check"), cases)
