"""The optimal design as one input varies."""

from collections.abc import Callable, Iterable
from typing import Any

from optdesign import validate
from optdesign.criteria.base import Criterion
from optdesign.errors import InputError, OptDesignError
from optdesign.results.design import Design


def sweep(
    criterion: Callable[[float], Criterion], values: Iterable[float], **options: Any
) -> dict[float, Design]:
    """The optimal design at each value of an input, such as a price.

    Args:
        criterion: Builds the criterion for one value.
        values: The values to try.
        **options: Passed to `solve`.
    """
    if not callable(criterion):
        raise InputError(
            f"sweep needs a function from a value to a criterion, not {validate.brief(criterion)}."
        )
    designs = {}
    for value in (validate.real("Each of values", v) for v in validate.several("values", values)):
        try:
            made = criterion(value)
            if not isinstance(made, Criterion):
                raise InputError(
                    f"The function must return a criterion, not {validate.brief(made)}."
                )
            designs[value] = made.solve(**options)
        except OptDesignError as error:
            raise type(error)(f"At the value {value:g}: {error}") from error
    if not designs:
        raise InputError("values is empty.")
    return designs
