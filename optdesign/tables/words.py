"""The words and codes in which laboratories write positive, negative and missing."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import attrs

from optdesign import validate
from optdesign.errors import InputError, listed, unknown
from optdesign.tables import numbers
from optdesign.tables.layout import Layout
from optdesign.tables.names import cell_text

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
_CENSORED = re.compile(r"([<>≤≥])=?\s*(.+)")  # a measurement such as "<0.1": the sign, the bound


def normalise(cell: Any) -> str:
    """A cell as it is looked up: "Non-reactive" gives nonreactive, and 1.0 gives 1."""
    word = cell_text(cell).casefold().replace("\u2212", "-").replace("\u2013", "-")
    values = set(numbers.interpretations(cell).values())
    if len(values) == 1 and "%" not in word:
        return cell_text(values.pop())
    if re.fullmatch(r"[01][.,]0+", word):
        return word[0]
    return re.sub(r"\s|(?<=[a-z])[-_]|\.$", "", word)


def is_missing_word(word: str) -> bool:
    """Whether a normalised word is one of the usual ones for no result."""
    return word in WORDS and WORDS[word] is None


class UnclearError(InputError):
    """A cell that `values` or `cutoffs` would explain."""


@attrs.frozen
class Vocabulary:
    """The usual words, with the user's own codes and cut-offs.

    Attributes:
        codes: The result for each normalised code in the option `values`.
        cutoffs: For each test that has one, the measurement at or above which it is positive.
    """

    codes: Mapping[str, Result]
    cutoffs: Mapping[str, float]

    @classmethod
    def of(cls, values: Any, cutoffs: Any, tests: Collection[str]) -> "Vocabulary":
        """From the user's options. `tests` are the names that a cut-off may have."""
        codes: dict[str, Result] = {}
        by_kind = {} if values is None else validate.mapping("values", values)
        for kind, given in by_kind.items():
            if kind not in KINDS:
                raise unknown("key in values:", kind, KINDS)
            if isinstance(given, int | float):
                given = [given]
            for code in validate.several(kind, given):
                if codes.setdefault(normalise(code), KINDS[kind]) != KINDS[kind]:
                    raise InputError(f"In values, {code!r} has two meanings.")
        by_test = {} if cutoffs is None else validate.mapping("cutoffs", cutoffs)
        for name, cutoff in by_test.items():
            if name not in tests:
                raise unknown("key in cutoffs:", name, tests)
            validate.real(f"The cut-off for {name}", cutoff)
        return cls(codes, by_test)

    def is_missing_code(self, word: str) -> bool:
        """Whether the user lists this normalised word as missing."""
        return word in self.codes and self.codes[word] is None

    def is_missing(self, cell: Any) -> bool:
        """By the user's codes, or failing that by the usual words."""
        word = normalise(cell)
        return self.is_missing_code(word) if word in self.codes else is_missing_word(word)

    def result_reader(
        self, columns: Mapping[str, Iterable[Any]], read_number: Callable[[str, Any], float]
    ) -> tuple[Callable[[str, Any], Result], list[str]]:
        """A function that reads a test's cell, given all the cells of each test; and any doubts."""
        word_of = {
            test: {cell: normalise(cell) for cell in cells} for test, cells in columns.items()
        }
        table_words = {word for words in word_of.values() for word in words.values()}
        meanings = {}
        doubts = []
        for test in columns:
            meanings[test], doubtful = self._meanings(
                test, set(word_of[test].values()), table_words
            )
            for word in doubtful:
                doubts.append(f"{word!r} in {test} was read as a result, and not as missing")

        def read_result(test: str, cell: Any) -> Result:
            word = word_of[test][cell]
            if word in meanings[test]:
                return meanings[test][word]
            if test in self.cutoffs and (
                numbers.is_number(cell) or _CENSORED.fullmatch(cell_text(cell))
            ):
                return _dichotomise(cell, self.cutoffs[test], lambda x: read_number(test, x))
            shown = validate.brief(cell_text(cell))
            if word in _PARTNERS:
                kind = "positive" if WORDS[word] else "negative"
                raise UnclearError(
                    f"{shown} could be {kind} or missing, as {kind} is also spelt another way"
                )
            raise UnclearError(f"{shown} is not a result that is known")

        return read_result, doubts

    def _meanings(
        self, test: str, column_words: set[str], table_words: set[str]
    ) -> tuple[dict[str, Result], list[str]]:
        """What each clear word means in this test's column; and which of them are in some doubt."""
        known = WORDS | dict(self.codes)
        meanings = {word: result for word, result in known.items() if word in column_words}
        doubtful = []
        for word, result in list(meanings.items()):
            if result is None:
                continue
            is_number = numbers.is_number(word)
            if is_number and test in self.cutoffs:
                del meanings[word]  # a measurement that happens to equal a code
            elif word in self.codes:
                continue
            elif is_number:  # where 2 is said to be negative, 0 is something else
                same_codes = [code for code in column_words if self.codes.get(code) == result]
                if any(map(numbers.is_number, same_codes)):
                    del meanings[word]
            elif word in _PARTNERS and not column_words & _PARTNERS[word]:
                scope = table_words if word == "-" else column_words
                synonyms = {other for other in scope - {word} if known.get(other) == result}
                if len(synonyms & column_words) > 1 and table_words & _PARTNERS[word]:
                    doubtful.append(word)
                elif synonyms:
                    del meanings[word]
        return meanings, doubtful

    def advice(self, layout: Layout, unclear: Mapping[str, set[str]], words: set[str]) -> str:
        """The lines of a study file that would explain the unclear cells of each test.

        `words` are all the normalised cells of those tests, clear or not.
        """
        options: dict[str, Any] = {}
        steps = []
        measured = [test for test, cells in unclear.items() if are_measurements(cells)]
        if measured:
            options["cutoffs"] = dict(self.cutoffs) | dict.fromkeys(measured, 1.0)
            steps.append("put in the reading at or above which a result is positive")
        unexplained = {
            cell
            for test, cells in unclear.items()
            for cell in cells
            if not (test in measured and is_measurement(cell))
        }
        if unexplained:
            options["values"] = self._suggested_values(unexplained, words)
            steps.append("move each value to its meaning")
        if not options:
            return ""
        return (
            "\nAdd these lines to the study file, or pass the same to `fit`, and "
            f"{listed(steps, separator=' and ')}:{layout.advice(**options)}"
        )

    def _suggested_values(self, unexplained: set[str], words: set[str]) -> dict[str, list[Any]]:
        """The option `values` with these cells added: as missing, but for the coding 1 and 2."""
        codes = dict(self.codes) | dict.fromkeys(sorted(unexplained)[:20])
        if "2" in unexplained and "1" in words and "0" not in words:
            codes |= {"1": 1, "2": 0}
        return {
            kind: [
                int(code) if code.isdecimal() else code for code in codes if codes[code] == result
            ]
            for kind, result in KINDS.items()
        }


def is_measurement(cell: str) -> bool:
    """Whether a cell is a number, or a censored one such as "<0.1"."""
    censored = _CENSORED.fullmatch(cell)
    return numbers.is_number(censored[2] if censored else cell)


def are_measurements(cells: Collection[str]) -> bool:
    """Whether unknown cells are measurements, and not a few whole-number codes."""
    found = [cell for cell in cells if is_measurement(cell)]
    return len(found) > 5 or any(not cell.lstrip("-").isdecimal() for cell in found)


def _dichotomise(cell: Any, cutoff: float, read_number: Callable[[Any], float]) -> int:
    """1 at or above the cut-off, and 0 below it. A censored measurement must be clear of it."""
    text = cell_text(cell)
    censored = _CENSORED.fullmatch(text)
    if censored is None:
        return int(read_number(cell) >= cutoff)
    sign = censored[1]
    bound = read_number(censored[2])
    strictly_below = sign == "<" and "=" not in text
    if sign in ">≥" and bound >= cutoff:
        return 1
    if sign in "<≤" and (bound < cutoff or (strictly_below and bound == cutoff)):
        return 0
    raise UnclearError(f"{text!r} could be on either side of the cut-off {cutoff:g}")
