"""The `optdesign` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from optdesign.display import printable
from optdesign.errors import OptDesignError, OptDesignWarning
from optdesign.study import commands
from optdesign.version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="optdesign", description="Certified optimal design of surveys under a budget."
    )
    parser.add_argument("--version", action="version", version=f"optdesign {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        run: Callable[[argparse.Namespace], str], about: str, study: bool = True
    ) -> Callable[..., Any]:
        sub = choices.add_parser(run.__name__, help=about, description=about)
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
        if run in (commands.solve, commands.evaluate, commands.fit):
            what = "the estimates" if run is commands.fit else "the plan"
            sub.add_argument(
                "--csv", type=Path, metavar="FILE", help=f"save {what} as .csv, .tsv or .xlsx"
            )
            sub.add_argument(
                "--output", type=Path, metavar="FILE", help="save as .json, .tex, .html or .txt"
            )
            sub.add_argument(
                "--plot", type=Path, metavar="FILE", help=f"draw {what}, as .png, .pdf or .svg"
            )
        if run in (commands.fit, commands.simulate):
            about = "a point for the search of the likelihood to start from"
            sub.add_argument("--start", nargs="+", default=[], metavar="NAME=VALUE", help=about)
        return sub.add_argument

    add = command(commands.solve, "find the optimal design, and a whole-number plan")
    add(
        "--random",
        dest="seed",
        type=int,
        metavar="SEED",
        help="round at random, keeping the budget on average",
    )
    command(commands.evaluate, "judge a plan of your own")(
        "plan", type=Path, metavar="PLAN", help="a table: pattern, participants"
    )
    add = command(commands.fit, "estimate from a survey's results")
    add(
        "results",
        type=Path,
        metavar="RESULTS",
        help="a table with a row for each unit, or of counts",
    )
    add("--interval", choices=["profile", "wald"], default="profile")
    add = command(commands.simulate, "test a plan on simulated surveys")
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
    add = command(commands.check, "check a model's algebra, and the theorems on it", False)
    add("model", metavar="MODEL", help="a model's name, or a study file")
    add("--option", nargs="+", default=[], metavar="NAME=VALUE", help="the model's options")
    add("--examples", type=int, default=20, help="examples for each check (default 20)")
    command(commands.models, "list the installed models", False)
    command(commands.example, "print a commented study file", False)(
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


def _say(kind: str, message: object) -> None:
    lines = "\n".join(map(printable, str(message).split("\n")))
    print(f"optdesign: {kind}: {lines}", file=sys.stderr)


def _run(args: argparse.Namespace) -> None:
    """Warnings go to standard error, unless the report shows them on the same screen."""
    printed = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OptDesignWarning)
        try:
            printed = args.run(args)
        finally:
            shown = " ".join(printed.split()) if sys.stdout.isatty() and sys.stderr.isatty() else ""
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if " ".join(message.split()) not in shown:
                    _say("warning", message)
    print(printed, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a character of a name
        sys.stdout.reconfigure(errors="replace")
    with _own_stdout(getattr(args, "json", False)):
        try:
            _run(args)
        except OptDesignError as error:
            _say("error", error)
            return 1
        except MemoryError:
            _say("error", "There is not enough memory for this input. Split it, or allow more.")
            return 1
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
