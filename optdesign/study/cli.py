"""The `optdesign` command."""

import argparse
import inspect
import io
import itertools
import json
import os
import sys
import tomllib
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from optdesign import validate
from optdesign.criteria import runs
from optdesign.criteria.base import Criterion
from optdesign.criteria.local import Local
from optdesign.design.result import Design
from optdesign.errors import InfeasibleError, InputError, OptDesignError, PluginError, optional
from optdesign.inference.fit import fit_strata
from optdesign.inference.simulation import simulate
from optdesign.models.registry import list_models, load_model, registry
from optdesign.study import file, tables
from optdesign.tables import files
from optdesign.version import __version__

Arguments = argparse.Namespace


def _json(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False)


def _solve(args: Arguments) -> None:
    study = file.read(args.study, args.strata)
    settings = study.settings()
    design = study.criterion().solve(**settings)
    if args.seed is not None and args.json:
        raise InputError("--json reports the best plan; save a random one with --csv or --output.")
    try:
        plan = design.round(random=args.seed is not None, seed=args.seed)
        text = f"{plan}\n\n\n{design}"
    except InfeasibleError as error:
        if args.csv or (not args.json and settings.keys() & {"budget", "margin"}):
            raise
        plan, text = design, f"No whole-number plan. {error}\n\n\n{design}"
    _deliver(args, study, design, plan, text)


def _deliver(args: Arguments, study: file.Study, design: Design, plan: Design, text: str) -> None:
    outputs = {}
    if args.plot:
        plots = optional("optdesign.plots", "plot", "--plot")
        outputs[args.plot] = plots._overview(plan, args.plot.suffix)
    if args.csv:
        outputs[args.csv] = plan.to_csv().encode("utf-8-sig")  # the mark tells Excel it is UTF-8
    if args.output:
        forms: dict[str, Callable[[], str]] = {
            ".json": lambda: _json(design.to_dict()) + "\n",
            ".tex": plan.to_latex,
            ".html": lambda: f'<!doctype html><meta charset="utf-8">{plan._repr_html_()}\n',
            ".txt": lambda: text + "\n",
        }
        if args.output.suffix.lower() not in forms:
            raise InputError(
                f"--output must end in one of {', '.join(forms)}; use --csv for the plan."
            )
        outputs[args.output] = forms[args.output.suffix.lower()]().encode()
    for path, source in itertools.product(outputs, study.inputs):
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is one of the inputs; save under another name.")
    for path, content in outputs.items():
        files.write(path, content)
    print(_json(design.to_dict()) if args.json else text)


def _given(study: file.Study, criterion: Criterion, path: Path, limits: bool = True) -> Design:
    keys = ("confidence", "design_effect", "response_rate", *("patterns", "limits") * limits)
    settings = {key: value for key, value in study.settings().items() if key in keys}
    return criterion.evaluate(tables.plan(path, criterion), **settings)


def _evaluate(args: Arguments) -> None:
    study = file.read(args.study, args.strata)
    design = _given(study, study.criterion(), args.plan)
    if design.cost > validate.positive(
        "budget", budget := study.data.get("budget", design.cost)
    ) * (1 + 1e-12):
        warnings.warn(
            f"The plan costs {design.cost:,.10g}, over the budget of {budget:,.10g}.", stacklevel=1
        )
    if (margins := study.settings().get("margin")) is not None:
        for report in runs.margins_of(design, margins):
            if report.achieved > report.wanted * (1 + 1e-9):
                warnings.warn(f"The plan misses the margin on {report}.", stacklevel=1)
    study.inputs.append(args.plan)
    _deliver(args, study, design, design, str(design))


def _fit(args: Arguments) -> None:
    study = file.read(args.study, args.strata)
    target, entries = study.data.get("target"), study.strata(beliefs=False)
    if entries is not None:
        validate.distinct(
            "strata", [validate.label("A stratum's name", e["name"]) for e in entries]
        )
    strata = {
        e["name"]: (
            validate.positive("A population", e["population"]),
            study.model(e.get("model")),
            e.get("target", target),
        )
        for e in ([{"name": None, "population": 1}] if entries is None else entries)
    }
    if any(entry.get("design_effect", 1) != 1 for entry in [study.data, *(entries or ())]):
        warnings.warn("Standard errors and intervals leave out the design effect.", stacklevel=1)
    result, options = (
        fit_strata(strata, args.results, _start(study, args)),
        (study.data.get("confidence", 0.95), args.interval),
    )
    print(_json(result._data(*options)) if args.json else result._sheet(*options).text())


def _simulate(args: Arguments) -> None:
    study = file.read(args.study, args.strata)
    criterion = study.criterion()
    design = (
        _given(study, criterion, args.plan, False)
        if args.plan
        else criterion.solve(**study.settings())
    )
    changes, truth = _pairs(args.truth), {}
    for part in criterion._parts():
        own = part.criterion
        if not isinstance(own, Local) and not changes:
            raise InputError(
                "The study has no single guess; give the true point with --truth NAME=VALUE ..."
            )
        truth[part.name] = (own._named(own.p) if isinstance(own, Local) else {}) | changes
    with ExitStack() as stack:
        workers = validate.whole("--workers", args.workers)
        executor = stack.enter_context(ProcessPoolExecutor(workers)) if workers > 1 else None
        interval = None if args.interval == "none" else args.interval
        p: Any = truth.get(None, truth)
        result = simulate(
            design,
            p,
            repeats=args.repeats,
            seed=args.seed,
            executor=executor,
            interval=interval,
            start=_start(study, args),
        )
    print(_json(result.to_dict()) if args.json else result)


def _start(study: file.Study, args: Arguments) -> Any:
    """The study's `start`, with the values from the command line laid over it."""
    given = study.data.get("start")
    if not args.start:
        return given
    return (given if isinstance(given, dict) else {}) | _pairs(args.start)


def _pairs(words: Sequence[str]) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(words))
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"Expected NAME=VALUE with a TOML value, not {' '.join(words)!r}."
        ) from None


def _check(args: Arguments) -> None:
    testing = optional("optdesign.testing", "testing", "optdesign check")
    from_file = args.model.endswith((".toml", ".json"))
    model = (
        file.read(Path(args.model)).model(_pairs(args.option))
        if from_file
        else load_model(args.model, **_pairs(args.option))
    )
    try:
        print(testing.check_model(model, examples=args.examples), end="\n\n", flush=True)
        print(testing.check_theorems(model, examples=args.examples))
    except AssertionError as error:
        raise OptDesignError(str(error)) from error


def _models(args: Arguments) -> None:
    names = list_models()
    for name in names:
        try:
            about = (inspect.getdoc(registry().find("model", name)) or "").partition("\n")[0]
        except PluginError as error:
            about = str(error)
        print(f"{name:<{max(map(len, names))}}  {about}".rstrip())


def _example(args: Arguments) -> None:
    if args.name is not None:
        print(registry().find("example", args.name), end="")
        return
    examples = registry().claims("example")
    for name, plugins in sorted(examples.items()):
        about = plugins[0].offers["example"][name].partition("\n")[0].lstrip("# ")
        print(f"{name:<{max(map(len, examples))}}  {about}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="optdesign", description="Certified optimal design of surveys under a budget."
    )
    parser.add_argument("--version", action="version", version=f"optdesign {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[Arguments], None], about: str, study: bool = True
    ) -> Callable[..., Any]:
        sub = commands.add_parser(run.__name__.strip("_"), help=about, description=about)
        sub.set_defaults(run=run)
        if study:
            sub.add_argument(
                "study", type=Path, metavar="STUDY", help="a study file, or a design's JSON"
            )
            sub.add_argument(
                "--strata",
                type=Path,
                metavar="TABLE",
                help="a table of strata, in place of the study's",
            )
            sub.add_argument("--json", action="store_true", help="print JSON")
        if run in (_solve, _evaluate):
            sub.add_argument("--csv", type=Path, metavar="FILE", help="save the plan as CSV")
            sub.add_argument(
                "--output", type=Path, metavar="FILE", help="save as .json, .tex, .html or .txt"
            )
            sub.add_argument(
                "--plot", type=Path, metavar="FILE", help="draw the allocation and the certificate"
            )
        if run in (_fit, _simulate):
            about = "a point for the search of the likelihood to start from"
            sub.add_argument("--start", nargs="+", default=[], metavar="NAME=VALUE", help=about)
        return sub.add_argument

    add = command(_solve, "find the optimal design, and a whole-number plan")
    add(
        "--random",
        dest="seed",
        type=int,
        metavar="SEED",
        help="round at random, keeping the budget on average",
    )
    command(_evaluate, "judge a plan of your own")(
        "plan", type=Path, metavar="PLAN", help="a table: pattern, participants"
    )
    add = command(_fit, "estimate from a survey's results")
    add("results", type=Path, metavar="RESULTS", help="a table of participants, or of counts")
    add("--interval", choices=["profile", "wald"], default="profile")
    add = command(_simulate, "test a plan on simulated surveys")
    add("--plan", type=Path, metavar="PLAN", help="a plan of your own, in place of the optimal one")
    add(
        "--truth",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="true values that differ from the guess",
    )
    add("--repeats", type=int, default=1000, help="how many surveys (default 1000)")
    add("--seed", type=int, default=0, help="(default 0)")
    add("--workers", type=int, default=1, help="how many processes (default 1)")
    add("--interval", choices=["profile", "wald", "none"], default="profile")
    add = command(_check, "check a model's algebra, and the theorems on it", False)
    add("model", metavar="MODEL", help="a model's name, or a study file")
    add("--option", nargs="+", default=[], metavar="NAME=VALUE", help="the model's options")
    add("--examples", type=int, default=20, help="examples for each check (default 20)")
    command(_models, "list the installed models", False)
    command(_example, "print a commented study file", False)(
        "name", nargs="?", metavar="NAME", help="leave it out for a list"
    )
    return parser


@contextmanager
def _own_stdout(strict: bool) -> Iterator[None]:
    """HiGHS sometimes prints from C, which would spoil JSON; send that to standard error."""
    if not strict or sys.stdout is not sys.__stdout__:
        yield
        return
    saved = os.dup(1)
    os.dup2(2, 1)
    with open(saved, "w", encoding="utf-8") as own, redirect_stdout(own):
        try:
            yield
        finally:
            os.dup2(saved, 1)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a character of a name
        sys.stdout.reconfigure(errors="replace")
    with warnings.catch_warnings(), _own_stdout(getattr(args, "json", False)):
        warnings.showwarning = lambda message, *_, **__: print(
            f"optdesign: warning: {message}", file=sys.stderr
        )
        try:
            args.run(args)
            sys.stdout.flush()
        except OptDesignError as error:
            print(f"optdesign: error: {error}", file=sys.stderr)
            return 1
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
