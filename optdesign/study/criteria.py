"""From a study's keys to the criterion for one population.

A belief is what is assumed about the parameters: a guess, a region of some shape, or a prior.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from optdesign import validate
from optdesign.criteria.base import Single
from optdesign.criteria.bayesian import Bayesian
from optdesign.criteria.local import AOptimal, COptimal, DOptimal, LOptimal, Optimal
from optdesign.criteria.minimax import Minimax
from optdesign.criteria.objectives import Determinant, Eigenvalue, Objective, Trace
from optdesign.errors import InputError, listed, unknown
from optdesign.models.base import ParametricModel, schema_of
from optdesign.tables.names import chooser

BELIEFS = ("guess", "region", "polytope", "ellipsoid", "scenarios", "prior")
CRITERION_KEYS = ("model", "target", "targets", "criterion", "relative", *BELIEFS)
OBJECTIVES: dict[str, type[Objective]] = {
    "L": Trace,
    "A": Trace,
    "D": Determinant,
    "E": Eigenvalue,
}
# The name of the variance criterion for a belief. Any other belief is a minimax region.
_VARIANCE_NAMES = {"guess": "c", "prior": "bayesian"}


def target_named(model: ParametricModel, target: Any) -> Any:
    """A target's name as the model spells it, whatever its letter case; anything else as it is."""
    names = dict.fromkeys([*model.targets, *schema_of(model).domain.names])
    if isinstance(target, str) and target not in names:
        with suppress(InputError):
            return chooser("target", names)(target)
    return target


def single(
    data: Mapping[str, Any], model: ParametricModel, region_of: Callable[[str, Any], Any]
) -> Single:
    """`region_of` makes a region or a prior from a belief's key and its content."""
    belief = _only_belief(data)
    kind = _kind(data, belief)
    target = target_named(model, data.get("target"))
    targets = None
    if "targets" in data or kind == "L":
        given = validate.several("targets", data.get("targets", ()))
        targets = [target_named(model, name) for name in given]
        if not targets:
            raise InputError(f"The criterion {kind!r} needs a list of at least one in `targets`.")
    objective = OBJECTIVES[kind](targets) if kind in OBJECTIVES else None
    if belief == "prior":
        return Bayesian(model, region_of(belief, data[belief]), target, objective=objective)
    if belief != "guess":
        region, relative = region_of(belief, data[belief]), data.get("relative", False)
        return Minimax(model, region, target, objective=objective, relative=relative)
    guess = data[belief]
    if objective is None:
        return COptimal(model, guess, target)
    if kind == "L":
        return LOptimal(model, guess, targets or ())
    if kind in "AD" and targets is None:
        return AOptimal(model, guess) if kind == "A" else DOptimal(model, guess)
    return Optimal(model, guess, objective=objective)


def _only_belief(data: Mapping[str, Any]) -> str:
    beliefs = [key for key in BELIEFS if key in data]
    if len(beliefs) != 1:
        raise InputError(
            f"Give exactly one of {listed(f'[{key}]' for key in BELIEFS)}; found "
            f"{listed(beliefs) or 'none'}."
        )
    return beliefs[0]


def _kind(data: Mapping[str, Any], belief: str) -> str:
    """The criterion that is named or implied; an error unless the other keys go with it."""
    variance = _VARIANCE_NAMES.get(belief, "minimax")
    name = str(data.get("criterion", "L" if "targets" in data else variance))
    if name.startswith("<") and name.endswith(">"):
        raise InputError(
            f"The objective {name[1:-1]} is code of your own, so this design can only be solved "
            "again from Python."
        )
    choices = list(dict.fromkeys([variance, "c", *OBJECTIVES]))
    kind = next((choice for choice in choices if choice.lower() == name.lower()), None)
    if kind is None:
        raise unknown(f"criterion for a [{belief}]:", data["criterion"], choices)
    has_meaning = {
        "relative": variance == "minimax",
        "targets": kind in ("L", "D", "E"),
        "target": kind not in OBJECTIVES,
    }
    for key in has_meaning:
        if data.get(key, False) is not False and not has_meaning[key]:
            where = f" with a [{belief}]" if key == "relative" else ""
            raise InputError(
                f"`{key}` has no meaning for the criterion {kind!r}{where}; remove it."
            )
    return kind
