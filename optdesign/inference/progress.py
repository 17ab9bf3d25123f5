"""A progress bar for people, and silence for programs."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def tracked(steps: Iterable[T], total: int, label: str) -> Iterator[T]:
    watched = sys.stderr is not None and (
        sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    )
    line = ""
    try:
        for done, step in enumerate(steps, 1):
            if watched and total > 1:
                line = f"{label} [{'#' * (30 * done // total):<30}] {done / total:4.0%}"
                print("\r" + line, end="", file=sys.stderr, flush=True)
            yield step
    finally:
        if line:
            print("\r" + " " * len(line) + "\r", end="", file=sys.stderr, flush=True)
