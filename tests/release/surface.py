"""What a program can call: public names, their arguments, and the command's flags.

On a release, `python tests/release/surface.py > tests/release/api-VERSION.json` pins them.
"""

import argparse
import inspect
import json

import optdesign as od
from optdesign import plots, testing
from optdesign.models.registry import registry
from optdesign.study import cli

BUNDLED = ["catalytic", "clustered_pools", "panel", "pooled", "serosurvey", "titre", "validation"]


def arguments(item):
    """[name, kind, default] for each; None if it cannot be called."""
    try:
        given = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given]


def returned():
    """A sample of each class that is only ever read."""
    model = od.load_model("serosurvey")
    guess = [0.1, 0.3, 0.01]
    local = od.COptimal(model, guess)
    design = local.solve(margin=0.01, limits=[od.Limit(at_least=1)])
    report = testing.check_model(od.LinearModel([[1.0]]), examples=1)
    return {
        "MinimaxDesign": od.Minimax(model, od.Scenarios([guess])).solve(),
        "StratifiedDesign": od.Stratified([od.Stratum("a", 1, local)]).solve(),
        "Certificate": design.certificate,
        "Witness": design.certificate.witnesses[0],
        "AssumptionReport": design.assumptions["A1"],
        "LimitReport": design.limits[0],
        "MarginReport": design.margins[0],
        "Report": report,
        "Verdict": report["declarations"],
    }


def members(name, kind):
    if issubclass(kind, Exception):
        bases = [base for base in kind.__mro__ if base.__name__ in [*od.__all__, "ValueError"]]
        return {f"{name} is a {base.__name__}": None for base in bases}
    return {
        f"{name}.{key}": arguments(member) if inspect.isfunction(member) else None
        for key, member in inspect.getmembers(kind)
        if not key.startswith("_")
    }


def actions(parser):
    return parser._actions  # noqa: SLF001 (argparse has no public way to list them)


def flags():
    (commands,) = (a for a in actions(cli.build_parser()) if a.nargs == argparse.PARSER)
    found = {}
    for command, parser in commands.choices.items():
        for action in actions(parser):
            for flag in action.option_strings or [action.metavar]:
                found[f"$ {command} {flag}"] = None
                found |= {f"$ {command} {flag} {choice}": None for choice in action.choices or ()}
    return found


def surface():
    found = flags()
    for module in (od, plots, testing):
        for key in module.__all__:
            name = f"{module.__name__}.{key}"
            item = getattr(module, key)
            only_read = key in ("Design", "Fit", "Simulation", "hookimpl")
            found[name] = None if only_read else arguments(item)
            if inspect.isclass(item):
                found |= members(name, item)
    for name, sample in returned().items():
        found |= members(name, type(sample))
    for name in BUNDLED:
        found[f"model {name}"] = arguments(registry().find("model", name))
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(own)}" for name, own in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
