"""Numbers with decimal points or commas, grouped thousands and percent signs."""

import math
import re
import unicodedata
from decimal import Decimal
from typing import Any


def _grammar(point: str, group: str) -> re.Pattern[str]:
    # Groups of three, or of two before the last three, as in India.
    whole = rf"[1-9]\d{{0,2}}(?P<g>[{group} '])(?:(?:\d{{3}}(?P=g))*|(?:\d\d(?P=g))+)\d{{3}}|\d*"
    return re.compile(rf"([+-]?)({whole})(?:[{point}](\d*))?(e[+-]?\d{{1,3}})? ?(%?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that it makes sense with."""
    if not isinstance(cell, str):
        usable = isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e300
        return dict.fromkeys(_GRAMMARS, float(cell)) if usable else {}
    text = unicodedata.normalize("NFC", " ".join(cell[:100].split())).translate(_LOOKALIKES).lower()
    found = {}
    for mark, grammar in _GRAMMARS.items():
        if len(cell) < 100 and (match := grammar.fullmatch(text)):
            sign, whole, _, fraction, exponent, percent = match.groups("")
            digits = re.sub(r"\D", "", whole)
            value = float(
                Decimal(f"{sign}{digits or 0}.{fraction}{exponent}").scaleb(-2 * bool(percent))
            )
            if (digits or fraction) and math.isfinite(value):
                found[mark] = value
    return found


def evidence(cells: list[dict[str, float]]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    return {mark for cell in cells if len(cell) == 1 for mark in cell}
