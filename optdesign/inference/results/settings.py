"""Patterns by name or by setting, including those that the design did not offer."""

import copy
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from optdesign.errors import InputError, ModelError, OptDesignError, listed
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.parts import Pattern
from optdesign.tables.names import chooser, loose, phrase, text

_NUMBER = re.compile(r"(?<![\d.])-?\d+(?:\.\d+)?(?:e[+-]?\d+)?")
_MOST = 100_000  # patterns whose settings are looked through


class Catalogue:
    """A model's patterns, and those that its `pattern_for` has made for the results."""

    def __init__(self, model: ParametricModel) -> None:
        self._model, self._made = model, dict[str, Pattern]()
        self._choose: Any = None
        self._by_setting: dict[Any, list[Pattern]] | None = None

    def by_name(self, name: Any, *, exactly: bool = False) -> Pattern:
        """A declared pattern; or one such as "age 86", if the model makes it from that number."""
        schema = schema_of(self._model)
        try:
            if exactly or schema.find(name) is not None:
                return schema.patterns[schema.index(name)]
            self._choose = self._choose or chooser("pattern", schema.names)
            return schema.patterns[schema.index(self._choose(name))]
        except InputError:
            for number in _NUMBER.findall(name) if isinstance(name, str) else ():
                with suppress(InputError):
                    made = self._make(float(number))
                    if loose(_NUMBER.sub("", made.name)) == loose(_NUMBER.sub("", name)):
                        return self._keep(made)
            raise

    def by_setting(self, setting: float | str) -> Pattern:
        if self._by_setting is None:
            self._by_setting = {}
            for pattern in schema_of(self._model).patterns[:_MOST]:
                self._by_setting.setdefault(loose(text(pattern.setting)), []).append(pattern)
        found = self._by_setting.get(loose(text(setting)), [])
        if len(found) > 1:
            names = listed(pattern.name for pattern in found)
            raise InputError(f"{text(setting)} is the setting of {names}; use a column pattern")
        return found[0] if found else self._keep(self._make(setting))

    def _make(self, setting: float | str) -> Pattern:
        owner = type(self._model).__name__
        if isinstance(setting, float) and setting.is_integer():
            setting = int(setting)
        try:
            made = self._model.pattern_for(setting)
        except OptDesignError:
            raise
        except Exception as error:
            raise InputError(f"{owner}.pattern_for({setting!r}) failed: {error}") from error
        if not isinstance(made, Pattern):
            raise ModelError(f"{owner}.pattern_for must return a Pattern, not {made!r}.")
        return made

    def _keep(self, made: Pattern) -> Pattern:
        schema = schema_of(self._model)
        place = schema.find(made.name)
        same = (
            schema.patterns[place] if place is not None else self._made.setdefault(made.name, made)
        )
        with suppress(ValueError):  # settings that are arrays do not compare
            if same.setting != made.setting:
                raise InputError(
                    f"The settings {same.setting!r} and {made.setting!r} both give a pattern named "
                    f"{made.name!r}; `pattern_for` must name them apart"
                )
        return same

    def model(self, only: Sequence[Pattern] | None = None) -> ParametricModel:
        """The model with every pattern that has been made as well, or with `only` these."""
        if not self._made:
            return self._model
        extended = copy.copy(self._model)
        vars(extended)["patterns"] = [*self._model.patterns, *(only or self._made.values())]
        return extended


def setting_names(model: ParametricModel) -> list[str]:
    """What a column of this model's settings may be called: its own word first."""
    names = schema_of(model).names
    stems = {phrase(_NUMBER.sub(" ", name)) for name in names[:50]}
    stem = stems.pop() if len(stems) == 1 and _NUMBER.search(names[0]) else ""
    own = model.setting_name if isinstance(model.setting_name, str) else ""
    first = stem.partition(" ")[0]
    found = [own, stem, f"{first} {own}" if own else "", "setting"]
    return list(dict.fromkeys(name for name in found if name))
