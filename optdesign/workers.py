"""Independent jobs, here or on the user's executor."""

import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from optdesign import progress, validate
from optdesign.errors import InputError

T = TypeVar("T")


def check(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {validate.brief(executor)}."
        )


def run(
    function: Callable[..., T],
    jobs: Iterable[tuple[Any, ...]],
    count: int,
    executor: Executor | None,
    label: str,
    *,
    at_once: bool = False,
) -> list[T]:
    """`function(*job)` for each job, in order, with a bar as for `progress.collect`."""
    futures = []
    results = (function(*job) for job in jobs)
    try:
        if executor is not None:
            futures = [executor.submit(function, *job) for job in jobs]
            results = (future.result() for future in futures)
        return progress.collect(results, count, label, at_once=at_once)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        text = f"{type(error).__name__} {error}".lower()
        if not any(sign in text for sign in ("pickle", "pickling", "local object")):
            raise
        raise InputError(
            f"The model or the target cannot be sent to another process: {error}. Define it at "
            "the top level of a module, or use threads."
        ) from error
    finally:
        for future in futures:
            future.cancel()
