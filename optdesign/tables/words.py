"""The words and codes in which laboratories write positive, negative and missing."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import attrs

from optdesign import validate
from optdesign.errors import InputError, listed, unknown
from optdesign.tables import numbers
from optdesign.tables.layout import Layout
from optdesign.tables.names import text

Result = int | None  # 1 for positive, 0 for negative, None for missing

KINDS: dict[str, Result] = {"positive": 1, "negative": 0, "missing": None}
_USUAL = {
    1: "positive pos + +ve reactive detected seropositive present yes y true t p 1",
    0: "negative neg - -ve nonreactive notreactive unreactive notdetected undetected seronegative "
    "absent no n false f 0",
    None: "na n/a nan null missing unknown invalid inconclusive equivocal indeterminate borderline "
    "notdone nottested untested notavailable noresult pending insufficient void",
}
WORDS: dict[str, Result] = {"": None} | {
    word: result for result, words in _USUAL.items() for word in words.split()
}
# These also stand for "not done" or "pending". Each is clear beside one of its partners.
_PARTNERS = {"-": {"+"}, "n": {"p", "y"}, "p": {"n"}}
_CENSORED = re.compile(r"([<>≤≥])=?\s*(.+)")


def fold(cell: Any) -> str:
    """A cell as it is looked up: "Non-reactive" gives nonreactive, and 1.0 gives 1."""
    word = text(cell).casefold().replace("\u2212", "-").replace("\u2013", "-")
    if len(values := set(numbers.readings(cell).values())) == 1 and "%" not in word:
        return text(values.pop())
    if re.fullmatch(r"[01][.,]0+", word):
        return word[0]
    return re.sub(r"\s|(?<=[a-z])[-_]|\.$", "", word)


class UnclearError(InputError):
    """A cell that `values` or `cutoffs` would explain."""


@attrs.frozen
class Vocabulary:
    """The usual words, with the user's own codes and cut-offs."""

    codes: Mapping[str, Result]
    cutoffs: Mapping[str, float]

    @classmethod
    def of(cls, values: Any, cutoffs: Any, tests: Collection[str]) -> "Vocabulary":
        """`tests` are the names that a cut-off may have."""
        codes: dict[str, Result] = {}
        for kind, given in validate.mapping("values", {} if values is None else values).items():
            if kind not in KINDS:
                raise unknown("key in values:", kind, KINDS)
            for code in validate.several(
                kind, [given] if isinstance(given, int | float) else given
            ):
                if codes.setdefault(fold(code), KINDS[kind]) != KINDS[kind]:
                    raise InputError(f"In values, {code!r} has two meanings.")
        limits = validate.mapping("cutoffs", {} if cutoffs is None else cutoffs)
        for name, limit in limits.items():
            if name not in tests:
                raise unknown("key in cutoffs:", name, tests)
            validate.real(f"The cut-off for {name}", limit)
        return cls(codes, limits)

    def is_missing(self, cell: Any) -> bool:
        word = fold(cell)
        return self.codes.get(word, WORDS.get(word, 1)) is None

    def reader(
        self, columns: Mapping[str, Iterable[Any]], number: Callable[[str, Any], float]
    ) -> tuple[Callable[[str, Any], Result], list[str]]:
        """Reads a test's cell, given all the cells of each test; and any doubts about that."""
        folded = {test: {cell: fold(cell) for cell in own} for test, own in columns.items()}
        spelt = {test: set(own.values()) for test, own in folded.items()}
        meanings, doubts = {}, list[str]()
        for test in columns:
            meanings[test] = self._meanings(test, spelt, doubts)

        def read(test: str, cell: Any) -> Result:
            word = folded[test][cell]
            if word in meanings[test]:
                return meanings[test][word]
            if test in self.cutoffs and (numbers.readings(cell) or _CENSORED.fullmatch(text(cell))):
                return _against(self.cutoffs[test], cell, lambda own: number(test, own))
            shown = validate.brief(text(cell))
            if word in _PARTNERS:
                kind = "positive" if WORDS[word] else "negative"
                raise UnclearError(
                    f"{shown} could be {kind} or missing, as {kind} is also spelt another way"
                )
            raise UnclearError(f"{shown} is not a result that is known")

        return read, doubts

    def _meanings(
        self, test: str, spelt: Mapping[str, set[str]], doubts: list[str]
    ) -> dict[str, Result]:
        """What each word means in this test's column."""
        own, everywhere = spelt[test], set().union(*spelt.values())
        known = {word: result for word, result in (WORDS | dict(self.codes)).items() if word in own}
        for word, result in list(known.items()):
            is_number = bool(numbers.readings(word))
            if is_number and test in self.cutoffs and result is not None:
                del known[word]  # a reading that happens to equal a code
            elif word in self.codes or result is None:
                continue
            elif is_number:  # where 2 is said to be negative, 0 is something else
                if any(numbers.readings(w) for w in own if self.codes.get(w, -1) == result):
                    del known[word]
            elif word in _PARTNERS and not own & _PARTNERS[word]:
                scope = everywhere if word == "-" else own
                others = {w for w in scope - {word} if self.codes.get(w, WORDS.get(w)) == result}
                if len(others & own) > 1 and everywhere & _PARTNERS[word]:
                    doubts.append(f"{word!r} in {test} was read as a result, and not as missing")
                elif others:
                    del known[word]
        return known

    def advice(self, layout: Layout, unclear: Mapping[str, set[str]], seen: set[str]) -> str:
        """The lines that would explain these cells of each test. `seen` are all their cells."""
        options: dict[str, Any] = {}
        if readings := [test for test, cells in unclear.items() if are_readings(cells)]:
            options["cutoffs"] = dict(self.cutoffs) | dict.fromkeys(readings, 1.0)
        cells = {
            cell
            for test, own in unclear.items()
            for cell in own
            if test not in readings or not is_reading(cell)
        }
        if cells:
            codes = dict(self.codes) | dict.fromkeys(sorted(cells)[:20])
            if "2" in cells and "1" in seen and "0" not in seen:
                codes |= {"1": 1, "2": 0}
            options["values"] = {
                kind: [
                    int(code) if code.isdecimal() else code
                    for code in codes
                    if codes[code] == result
                ]
                for kind, result in KINDS.items()
            }
        if not options:
            return ""
        checks = {
            "cutoffs": "put in the reading at or above which a result is positive",
            "values": "move each value to its meaning",
        }
        return (
            f"\nAdd these lines to the study file, or pass the same to `fit`, and "
            f"{listed((checks[name] for name in options), separator=' and ')}:"
            + layout.advice(**options)
        )


def is_reading(cell: str) -> bool:
    censored = _CENSORED.fullmatch(cell)
    return bool(numbers.readings(censored[2] if censored else cell))


def are_readings(cells: Collection[str]) -> bool:
    """Whether unknown cells are measurements, and not a few codes."""
    found = [cell for cell in cells if is_reading(cell)]
    return len(found) > 5 or any(not cell.lstrip("-").isdecimal() for cell in found)


def _against(cutoff: float, cell: Any, number: Callable[[Any], float]) -> int:
    """A reading at or above the cut-off is positive; one such as "<0.1" must be clear of it."""
    if (censored := _CENSORED.fullmatch(text(cell))) is None:
        return int(number(cell) >= cutoff)
    bound, strictly = number(censored[2]), censored[1] == "<" and "=" not in censored[0]
    if censored[1] in ">≥" and bound >= cutoff:
        return 1
    if censored[1] in "<≤" and (bound < cutoff or (strictly and bound == cutoff)):
        return 0
    raise UnclearError(f"{text(cell)!r} could be on either side of the cut-off {cutoff:g}")
