"""Names in cells, which people write in any letter case and with any spacing."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

from optdesign.display import printable
from optdesign.errors import InputError, unknown


def key(name: object) -> str:
    """A name without its letter case, spacing and punctuation."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[^\w+.%]|_|(?<!\d)\.|\.(?!\d)", "", folded)


def phrase(name: str) -> str:
    """A name as lower-case words: "No. of people" and "noOfPeople" give "no of people"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def text(cell: Any) -> str:
    """A cell as a name: trimmed, and without the apostrophe that guards a would-be formula."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    value = "" if cell is None else unicodedata.normalize("NFC", str(cell)).replace("\u200b", "")
    return " ".join(printable(re.sub(r"^\s*'(?=\s*[=+\-@\t\r'])", "", value)).split())


def loose(name: str) -> str:
    """Without letter case or spaces, and with the parts that "+" joins in any order."""
    return "+".join(sorted(name.casefold().replace(" ", "").split("+")))


def chooser(kind: str, names: Iterable[Any]) -> Callable[[str], Any]:
    """Looks a cell up among names: exactly, or else loosely."""
    exact: dict[str, list[Any]] = {}
    alike: dict[str, list[Any]] = {}
    for name in names:
        # An apostrophe that is part of a name is no guard, so keep it from being taken for one.
        written = text(f"'{name}" if str(name).startswith("'") else name)
        exact.setdefault(written, []).append(name)
        alike.setdefault(loose(written), []).append(name)

    def choose(cell: str) -> Any:
        found = exact.get(cell) or alike.get(loose(cell), [])
        if len(found) > 1:
            squeezed = cell.casefold().replace(" ", "")
            found = [n for n in found if text(n).casefold().replace(" ", "") == squeezed] or found
        if not found:
            raise unknown(kind, cell, exact)
        if len(found) > 1:
            raise InputError(f"The {kind} {cell!r} could be {found[0]!r} or {found[1]!r}.")
        return found[0]

    return choose
