"""The columns that a table of results may have, and which of its forms a table is in."""

import re
from collections.abc import Mapping
from typing import Any, Literal

from optdesign.errors import InputError, listed
from optdesign.inference.results import outcomes
from optdesign.inference.results.settings import setting_names
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.discrete import DiscreteModel, discrete_evaluator
from optdesign.models.panel import PanelModel
from optdesign.tables import review
from optdesign.tables.layout import STRATUM, Layout
from optdesign.tables.names import key, phrase, text
from optdesign.tables.table import Table
from optdesign.tables.words import WORDS, fold

Models = Mapping[Any, ParametricModel]  # by stratum; the one key None without strata
Form = Literal["assays", "outcome", "tallies", "spread", "y"]
"""A column for each assay; one of outcomes; numbers positive and tested; a count for each of the
model's outcomes; or one of observations."""

_OUTCOME = ("result", "results", "test result", "status", "response")
_TALLIES = {
    "positive": ("pos", "positives", "seropositive", "reactive", "infected", "cases"),
    "negative": ("neg", "negatives", "seronegative", "non-reactive"),
    "tested": ("tot", "total", "n", "examined", "sampled", "pools", "sample size", "trials"),
}
_COUNTED = ("{}", "n {}", "no {}", "num {}", "number {}", "total {}", "{} pools", "pools {}")
_TELLING = {
    **review.WEIGHTS,
    **review.DESIGN_EFFECT,
    r"clusters?|psu|villages?|households?": "clusters, whose units are not independent",
    r"pool size|pooled": "the sizes of pools",
    r"sensitivity|specificity": "accuracies, which belong in the model",
}


class Columns:
    """The roles that these models give a table."""

    def __init__(self, models: Models) -> None:
        distinct = list({id(model): model for model in models.values()}.values())
        panels = [model for model in distinct if isinstance(model, PanelModel)]
        self.stratified = None not in models
        self.discrete = all(isinstance(model, DiscreteModel) for model in distinct)
        self.one_pattern = all(len(schema_of(model).costs) == 1 for model in distinct)
        self.assays = list(dict.fromkeys(assay.name for model in panels for assay in model.assays))
        self.setting, *aliases = [name for model in distinct for name in setting_names(model)]
        self.labels = _labels(distinct[0]) if self.discrete and not panels else []

        roles: dict[str, tuple[str, ...]] = {}
        for name in self.assays:
            roles[name] = (f"{name} result", f"{name} results", f"{name} test", f"result {name}")
        more = {"pattern": ("assay", "test") if panels else (), self.setting: tuple(aliases)}
        if self.setting == "age":
            more["age"] += ("age years", "age in years", "age yrs")
        if panels:
            del more[self.setting]
        if self.stratified:
            more["stratum"] = STRATUM
        if self.discrete:
            more["outcome"] = (*_OUTCOME, "y")
            for role, names in _TALLIES.items():
                more[role] = tuple(
                    form.format(name) for name in (role, *names) for form in _COUNTED
                )
            more |= dict.fromkeys(self.labels, ())
        else:
            more["y"] = ("outcome", *_OUTCOME, "value", "observation", "reading")
        more["count"] = ()
        roles |= {role: names for role, names in more.items() if role not in roles}
        weak = {"y", "positive", "negative", *self.labels} - set(self.assays)
        self.layout = Layout(roles, "results", weak=frozenset(weak))

    def settle(self, table: Table) -> Form:
        """Decide the table's form, and keep the columns of that form."""
        has, where = table.places.keys(), ["stratum"] if self.stratified else []
        count = [] if "count" in self.assays else ["count"]
        if has & set(self.assays):
            table.keep(where, [*self.assays, *count])
            review.refuse_misspelt(table, self.assays)
            return "assays"
        if "pattern" in has or self.setting in has:
            by_setting = "pattern" not in has or self.setting in table.layout.columns
            where.append(self.setting if by_setting else "pattern")
        elif not self.one_pattern:
            raise self._unrecognised(table)
        if not self.discrete:
            table.keep([*where, "y"], count)
            return "y"
        if has >= {"positive", "count"} and not has & {"tested", "outcome"} and _adds_up(table):
            table.places["tested"] = table.places.pop("count")
        tallies = "positive" in has and has & {"tested", "negative"}
        if tallies and not ("outcome" in has and "count" in has):
            table.keep([*where, "positive"], ["negative", "tested"])
            return "tallies"
        if self.labels and has >= set(self.labels) and "outcome" not in has:
            table.keep([*where, *self.labels])
            return "spread"
        if "positive" in has and "outcome" not in has:  # yes or no, for each unit
            table.places["outcome"] = table.places.pop("positive")
        if "outcome" not in has and not self.assays and not self.labels:
            missing = table.layout.missing(table.name, ["outcome"], table.header)
            raise InputError(
                f"{missing}\nOr if it has the numbers positive, name those and either `tested` or "
                "`negative`:"
                + table.layout.advice(columns=dict.fromkeys(["positive", "tested"], "its header"))
            )
        table.keep([*where, "outcome"], count)
        return "outcome"

    def _unrecognised(self, table: Table) -> InputError:
        wanted = self.assays or [self.setting if self.setting != "setting" else "pattern"]
        forms = (
            f"a column for each assay ({listed(self.assays)})"
            if self.assays
            else f"a column {self.setting}"
        )
        return InputError(
            f"{table.name} needs {forms}, or a column pattern. Its header reads: "
            f"{listed(filter(None, table.header), 30)}. If it has other names there, say so:"
            + table.layout.advice(columns=dict.fromkeys(wanted[:4], "its header"))
        )

    def account(self, table: Table, doubts: dict[int, str]) -> review.Reading:
        """With a warning for each ignored column that looks like results, or has a telling name."""
        absent = [a for a in self.assays if a not in table.places and a not in table.layout.columns]
        by_assay = bool(table.places.keys() & set(self.assays))
        rivals = {key(role) for role in table.layout.roles if role != self.setting}
        if "tested" in table.places:
            rivals |= {key(name) for name in table.layout.roles["tested"]}
        subtracted = "tested" in table.places and "negative" not in table.places
        for place in table.others[:500]:
            header, header_words = table.label(place), phrase(table.header[place]).split()
            words = {fold(cell) for cell in set(table.column(place)[:2000])}
            results = {word for word in words if WORDS.get(word) is not None}
            clinical = any(re.search(r"pos|neg|react|detect|\+", word) for word in results)
            named = [
                assay for assay in absent if key(assay) in key(header) and _has_word(header, assay)
            ]
            if (
                named
                or clinical
                or (
                    absent
                    and by_assay
                    and results
                    and words <= WORDS.keys()
                    and not _PERSONAL.search(table.header[place])
                )
            ):
                kind = "test results"
                if absent and by_assay:
                    kind += f": to use it, {table.layout.cure((named or absent)[0], header)}"
                doubts.setdefault(place, kind)
            elif not by_assay and key(header) in rivals:
                doubts.setdefault(place, "results or counts, beside those that were read")
            elif subtracted and None in {WORDS.get(w, 0) for w in (fold(header), *header_words)}:
                doubts.setdefault(place, "units with no result, which `tested` must leave out")
        telling = dict(_TELLING)
        if not self.stratified:
            telling |= dict.fromkeys(
                review.STRATA, "strata: without their populations, all rows are pooled"
            )
        return review.account(table, telling, doubts)


_PERSONAL = re.compile(
    r"sex|gender|male|\bid\b|^$|consent|vaccin|symptom|fever|cough|pregnan|smok|urban|rural", re.I
)


def _adds_up(table: Table) -> bool:
    """Whether the column `positive` holds numbers of units, and not a yes or a no."""
    return not {fold(cell) for cell in table.column(table.places["positive"])} <= WORDS.keys()


def _has_word(header: str, name: str) -> bool:
    """Whether the name stands in the header as a word, however its letters are spaced."""
    letters = r"[\W_]*".join(map(re.escape, key(name)))
    return bool(re.search(rf"(?<![a-z]){letters}(?![a-z])", header.casefold()))


def _labels(model: Any) -> list[str]:
    """The outcomes' labels, if they could head a column each."""
    labels = discrete_evaluator(model).labels(schema_of(model).patterns[0])
    return [] if len(labels) > 50 or outcomes.binary(labels) else [*map(text, labels)]
