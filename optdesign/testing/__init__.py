"""Checks for model authors. Needs the extra `testing`: Hypothesis and pytest."""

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
from optdesign.testing.suite import check_model, check_theorems, parametrize_with_checks  # noqa: E402

__all__ = [
    "check_model",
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
