"""Checks for authors of models and objectives. Needs the extra `testing`: Hypothesis and pytest."""

from optdesign.errors import optional

optional("hypothesis", "testing", "optdesign.testing")

from optdesign.testing.strategies import (  # noqa: E402
    designs,
    linear_models,
    mixture_models,
    models,
    panel_models,
    points,
    regions,
    targets,
)
from optdesign.testing.suite import (  # noqa: E402
    check_model,
    check_objective,
    check_theorems,
    parametrize_with_checks,
)

__all__ = [
    "check_model",
    "check_objective",
    "check_theorems",
    "designs",
    "linear_models",
    "mixture_models",
    "models",
    "panel_models",
    "parametrize_with_checks",
    "points",
    "regions",
    "targets",
]
