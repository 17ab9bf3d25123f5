"""A progress bar for people, and silence for programs."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_WIDTH = 30  # characters


def tracked(steps: Iterable[T], total: int, label: str) -> Iterator[T]:
    """The steps, with a bar on standard error that is wiped at the end."""
    shown = _is_watched() and total > 1
    line = ""
    try:
        for done, step in enumerate(steps, 1):
            if shown:
                bar = "#" * (_WIDTH * done // total)
                line = f"{label} [{bar:<{_WIDTH}}] {done / total:4.0%}"
                print("\r" + line, end="", file=sys.stderr, flush=True)
            yield step
    finally:
        if line:
            print("\r" + " " * len(line) + "\r", end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    if sys.stderr is None:
        return False
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
