"""The four-state serosurvey of Athreya et al. (arXiv:2012.12135), with that paper's figures."""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import optdesign as od

COSTS = {"RAT": 450, "RTPCR": 1600, "IgG": 300}
SENSITIVITY = {"RAT": 0.5, "RTPCR": 0.95, "IgG": 0.921}
SPECIFICITY = {"RAT": 0.975, "RTPCR": 0.97, "IgG": 0.977}
ACTIVE = ("active_only", "both")
ANTIBODIES = ("antibody_only", "both")
DETECTS = {"RAT": ACTIVE, "RTPCR": ACTIVE, "IgG": ANTIBODIES}


def serosurvey(
    *,
    costs: Mapping[str, float] = COSTS,
    sensitivity: Mapping[str, Any] = SENSITIVITY,
    specificity: Mapping[str, Any] = SPECIFICITY,
    participant_cost: float = 0,
    control_cost: float | None = None,
    sequential: bool = False,
) -> od.PanelModel:
    """Active and past infection, from antigen (RAT), RNA (RTPCR) and antibody (IgG) tests."""
    costs = _completed("costs", costs, COSTS)
    sensitivity = _completed("sensitivity", sensitivity, SENSITIVITY)
    specificity = _completed("specificity", specificity, SPECIFICITY)
    assays = [
        od.Assay(
            name,
            cost=costs[name],
            sensitivity=sensitivity[name],
            specificity=specificity[name],
            detects=detects,
        )
        for name, detects in DETECTS.items()
    ]
    return od.PanelModel(
        ["active_only", "antibody_only", "both", "neither"],
        assays,
        participant_cost=participant_cost,
        control_cost=control_cost,
        sequential=sequential,
        targets={"burden": (1, 1, 1), "active": (1, 0, 1), "seroprevalence": (0, 1, 1)},
    )


def _completed(option: str, given: Mapping[str, Any], paper: Mapping[str, float]) -> dict[str, Any]:
    """An option by assay, with the paper's figure for any assay that is left out."""
    if not hasattr(given, "items"):  # a pandas Series will do
        raise od.InputError(f"{option} must be a mapping by assay, such as {paper}, not {given!r}.")
    given = dict(given.items())
    unknown = [name for name in given if name not in paper]
    if unknown:
        raise od.InputError(
            f"Unknown assay {unknown[0]!r} in {option}. Choose from: RAT, RTPCR, IgG."
        )
    return {**paper, **given}


@od.hookimpl
def optdesign_models() -> dict[str, Callable[..., od.ParametricModel]]:
    return {"serosurvey": serosurvey}


@od.hookimpl
def optdesign_examples() -> dict[str, str]:
    studies = resources.files(__name__).joinpath("examples").iterdir()
    return {study.name.removesuffix(".toml"): study.read_text("utf-8") for study in studies}
