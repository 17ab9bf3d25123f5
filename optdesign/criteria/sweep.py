"""The optimal design as one input varies."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from optdesign import validate, workers
from optdesign.criteria.base import Criterion
from optdesign.errors import InputError, OptDesignError
from optdesign.results.design import Design


def sweep(
    criterion: Callable[[float], Criterion],
    values: Iterable[float],
    *,
    executor: Executor | None = None,
    **options: Any,
) -> dict[float, Design]:
    """The optimal design at each value of an input, such as a price.

    Args:
        criterion: Builds the criterion for one value.
        values: The values to try.
        executor: Spreads the solving. A process pool needs criteria that can be pickled; the
            function that builds them runs here.
        **options: Passed to `solve`.
    """
    if not callable(criterion):
        raise InputError(
            f"sweep needs a function from a value to a criterion, not {validate.brief(criterion)}."
        )
    workers.check(executor)
    numbers = [validate.real("Each of values", v) for v in validate.several("values", values)]
    if not numbers:
        raise InputError("values is empty.")
    options = {name: validate.materialised(option) for name, option in options.items()}
    # Without an executor, each is solved before the next is built.
    jobs = ((value, _built(criterion, value), options) for value in numbers)
    return dict(zip(numbers, workers.run(_solved, jobs, len(numbers), executor, "sweeping")))


@contextmanager
def _at(value: float) -> Iterator[None]:
    try:
        yield
    except OptDesignError as error:
        raise type(error)(f"At the value {value:g}: {error}") from error


def _built(criterion: Callable[[float], Criterion], value: float) -> Criterion:
    with _at(value):
        made = criterion(value)
        if not isinstance(made, Criterion):
            raise InputError(f"The function must return a criterion, not {validate.brief(made)}.")
    return made


def _solved(value: float, criterion: Criterion, options: dict[str, Any]) -> Design:
    with _at(value):
        return criterion.solve(**options)
