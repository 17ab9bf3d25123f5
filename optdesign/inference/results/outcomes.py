"""What a cell, or a row of counts, says about a pattern's outcome."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from optdesign.errors import InputError, listed
from optdesign.models.parts import Pattern
from optdesign.tables.names import chooser, loose, text
from optdesign.tables.words import WORDS, fold


def binary(labels: Sequence[Any]) -> tuple[Any, Any] | None:
    """The negative and the positive outcome, if those are all that there are."""
    if len(labels) != 2:
        return None
    plain = [
        label[0] if isinstance(label, tuple) and len(label) == 1 else label for label in labels
    ]
    meanings = [WORDS.get(fold(label)) for label in plain]
    if set(meanings) != {0, 1}:
        return None
    return labels[meanings.index(0)], labels[meanings.index(1)]


def require_binary(labels: Sequence[Any], pattern: Pattern) -> tuple[Any, Any]:
    if (found := binary(labels)) is None:
        raise InputError(
            f"the outcomes of pattern {pattern.name!r} are {listed(map(repr, labels))}, not "
            "negative and positive; use the columns outcome and count"
        )
    return found


def labelled(labels: Sequence[Any], pattern: str) -> Callable[[Any], Any]:
    """Looks a cell up among a pattern's outcomes by their labels."""
    choose = chooser(f"outcome of pattern {pattern!r}:", labels)
    numbered = any(text(label).isdecimal() for label in labels)

    def find(cell: Any) -> Any:
        try:
            return choose(text(cell))
        except InputError:
            if numbered and fold(cell) != text(cell):
                return choose(fold(cell))
            raise

    return find


def parts(cell: Any) -> list[str]:
    """The results in a panel's outcome, such as "neg pos", "(0, 1)" or "not detected / pos"."""
    written = text(cell).strip("()[] ,")
    if fold(written) in WORDS:
        return [written]
    marked = re.split(r"\s*(?:[,;|]|(?<!\b[nN])/|/(?![aA]\b))\s*", written)
    return marked if len(marked) > 1 else written.split()


def assays_as_written(pattern: Pattern, written: str) -> list[str]:
    """A pattern's assays in the order of its name in the table, which its outcome follows."""
    by_name = {loose(assay): assay for assay in pattern.setting}
    order = [by_name.get(loose(name)) for name in written.split("+")]
    return [name for name in order if name] if all(order) else list(pattern.setting)
