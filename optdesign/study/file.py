"""Study files: TOML, or the JSON of a published design."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from optdesign import validate
from optdesign.criteria.base import Criterion, Single
from optdesign.criteria.bayesian import Bayesian
from optdesign.criteria.local import AOptimal, COptimal, DOptimal, LOptimal
from optdesign.criteria.minimax import Minimax
from optdesign.criteria.stratified import Stratified, Stratum
from optdesign.display import printable
from optdesign.errors import InputError, listed, unknown, warn
from optdesign.models.base import ParametricModel, schema_of
from optdesign.models.regions import Box, Ellipsoid, Polytope, Scenarios
from optdesign.models.registry import CHANGED, call, load_model
from optdesign.planning.request import Limit, Margin
from optdesign.study import strata as strata_table
from optdesign.study import syntax, tables
from optdesign.tables import files
from optdesign.tables.names import chooser
from optdesign.tables.review import Reading
from optdesign.version import FORMAT

MAX_BYTES = 50_000_000
BELIEFS = ("guess", "region", "polytope", "ellipsoid", "scenarios", "prior")
_CRITERION = ("model", "target", "targets", "criterion", "relative", *BELIEFS)
_SETTINGS = (
    "budget",
    "margin",
    "confidence",
    "design_effect",
    "response_rate",
    "patterns",
    "max_patterns",
    "strict",
)
_READING = {
    "results": ("columns", "values", "cutoffs", "sheet"),
    "strata_table": ("columns", "sheet"),
}
_STRATUM = ("name", "population", "design_effect", "size", "response_rate")


def _only(table: Any, keys: Iterable[str], where: str) -> dict[str, Any]:
    entries = validate.mapping(where.capitalize(), table)
    for key in sorted(entries.keys() - set(keys)):
        raise unknown(f"key in {where}:", key, keys)
    return entries


def target_named(model: ParametricModel, target: Any) -> Any:
    """A target's name as the model spells it, whatever its letter case; anything else as it is."""
    names = dict.fromkeys([*model.targets, *schema_of(model).domain.names])
    if isinstance(target, str) and target not in names:
        with suppress(InputError):
            return chooser("target", names)(target)
    return target


def read(path: Path, strata: Path | None = None) -> "Study":
    """`strata` replaces the study's own."""
    text = files.decode(files.read_bytes(path, MAX_BYTES), path)
    data = syntax.parse(text, path)
    if (version := data.get("format", FORMAT)) != FORMAT or isinstance(version, bool):
        raise InputError(
            f"{path} has format {version!r}; this version of optdesign needs `format = {FORMAT}`."
        )
    data = data.get("inputs", data) if "version" in data else data
    keys = ("format", "strata", "limits", "margins", "start", *_READING, *_SETTINGS, *_CRITERION)
    study = Study(
        _only(data, keys, str(path)), path.parent, strata, [path, *filter(None, [strata])]
    )
    for table in ("guess", "region", "start"):
        for key in set(keys) & set(data[table]) if isinstance(data.get(table), dict) else ():
            if key not in schema_of(study.model()).domain.names:
                raise InputError(
                    f"In {path}, `{key}` has landed in [{table}]. Move it above the first table."
                )
    for section in _READING:
        study.reading(section)
    return study


@attrs.frozen
class Study:
    data: dict[str, Any]
    folder: Path
    table: Path | None
    inputs: list[Path]
    """Every file read so far."""
    readings: list[Reading] = attrs.field(factory=list, init=False)
    """The account of every table read so far."""
    _scenarios: dict[tuple[str, tuple[str, ...]], Scenarios] = attrs.field(factory=dict, init=False)
    _models: dict[str, ParametricModel] = attrs.field(factory=dict, init=False)

    def settings(self) -> dict[str, Any]:
        """The arguments of `solve`."""
        data = self.data
        settings = {key: data[key] for key in _SETTINGS if key in data}
        settings["limits"] = [
            call(Limit, "a limit", self._spelt(e)) for e in self._entries("limits")
        ]
        if isinstance(data.get("patterns"), list):
            settings["patterns"] = [
                self._spelt({"pattern": t})["pattern"] for t in data["patterns"]
            ]
        if "margins" in data:
            others = [call(Margin, "a margin", self._spelt(e)) for e in self._entries("margins")]
            settings["margin"] = [data["margin"], *others] if "margin" in data else others
        return settings

    def _spelt(self, entry: dict[str, Any]) -> dict[str, Any]:
        """With a pattern's or a target's name as the study's model spells it."""
        entry = dict(entry)
        with suppress(InputError):  # strata may have models of their own; errors come later
            if "target" in entry:
                entry["target"] = target_named(self.model(), entry["target"])
            if isinstance(name := entry.get("pattern"), str):
                schema = schema_of(self.model())
                if schema.find(name) is None:
                    entry["pattern"] = chooser("pattern", schema.names)(name)
        return entry

    def reading(self, section: str) -> dict[str, Any]:
        """[results] or [strata_table], which say how a table is to be read."""
        return _only(self.data.get(section, {}), _READING[section], f"[{section}]")

    def note(self, *readings: Reading) -> None:
        self.readings.extend(readings)
        warn(sentence for reading in readings for sentence in reading.warnings)

    def _entries(self, key: str) -> list[dict[str, Any]]:
        given = self.data.get(key, [])
        entries = [given] if isinstance(given, Mapping) else validate.several(key, given)
        return [validate.mapping(f"Each of [[{key}]]", entry) for entry in entries]

    def model(self, own: Any = None) -> ParametricModel:
        """The study's model, with a stratum's own options laid over it."""
        options = validate.mapping("[model]", self.data.get("model", {}))
        changes = {} if own is None else validate.mapping("A stratum's model", own)
        if changes.get("name", options.get("name")) != options.get("name"):
            options = {}
        for key, value in changes.items():
            both = isinstance(value, dict) and isinstance(options.get(key), dict)
            options[key] = options[key] | value if both else value
        if CHANGED in options:
            raise InputError(f"{options[CHANGED]}, so this design cannot be solved again.")
        if "name" not in options:
            raise InputError(
                "The study needs a [model] with a name that `optdesign models` lists, such as "
                'name = "panel".'
            )
        if (key := repr(options)) not in self._models:
            self._models[key] = load_model(options.pop("name"), **options)
        return self._models[key]

    def strata(self, beliefs: bool = True) -> list[dict[str, Any]] | None:
        given = self.data.get("strata")
        if self.table is not None or isinstance(given, str):
            shared = not beliefs or any(key in self.data for key in BELIEFS)
            path, how = self.table or self._path(given), self.reading("strata_table")
            entries, readings = strata_table.read(
                path, self.model(), self.data["model"], shared, how
            )
            self.note(*readings)
            return entries
        if given is None:
            return None
        entries = [
            _only(entry, (*_STRATUM, *_CRITERION), "a stratum") for entry in self._entries("strata")
        ]
        for i, entry in enumerate(entries, 1):
            if missing := [key for key in _STRATUM[:2] if key not in entry]:
                raise InputError(f"Stratum number {i} has no {listed(missing)}.")
        return entries

    def _path(self, name: Any) -> Path:
        if printable(validate.label("A table's path", name)) != name:
            raise InputError(
                f"The path {name!r} has a control character: in double quotes a backslash starts "
                "an escape. Write it with forward slashes, or in single quotes."
            )
        self.inputs.append(self.folder / name.replace("\\", "/"))
        return self.inputs[-1]

    def criterion(self) -> Criterion:
        if (entries := self.strata()) is None:
            return self._single(self.data, self.model())
        strata = []
        for entry in entries:
            dropped = (*BELIEFS, "criterion") if any(key in entry for key in BELIEFS) else ()
            if str(self.data.get("criterion", "")).upper() in ("L", "A", "D"):
                dropped = ()
            try:
                merged = {k: v for k, v in self.data.items() if k not in dropped} | entry
                criterion = self._single(merged, self.model(entry.get("model")))
            except InputError as error:
                raise InputError(f"In stratum {entry['name']!r}: {error}") from error
            strata.append(
                Stratum(criterion=criterion, **{k: entry[k] for k in _STRATUM if k in entry})
            )
        return Stratified(strata)

    def _single(self, data: Mapping[str, Any], model: ParametricModel) -> Single:
        beliefs = [key for key in BELIEFS if key in data]
        if len(beliefs) != 1:
            raise InputError(
                f"Give exactly one of {listed(f'[{key}]' for key in BELIEFS)}; found "
                f"{listed(beliefs) or 'none'}."
            )
        belief, target = beliefs[0], target_named(model, data.get("target"))
        choices = {"guess": ["c", "L", "A", "D"], "prior": ["bayesian"]}.get(belief, ["minimax"])
        name = data.get("criterion", "L" if "targets" in data and belief == "guess" else choices[0])
        kind = next((choice for choice in choices if choice.lower() == str(name).lower()), None)
        if kind is None:
            raise unknown(f"criterion for a [{belief}]:", name, choices)
        for key, users in (
            ("relative", ["minimax"]),
            ("targets", ["L"]),
            ("target", ["c", "bayesian", "minimax"]),
        ):
            if data.get(key, False) is not False and kind not in users:
                raise InputError(f"`{key}` has no meaning for the criterion {kind!r}; remove it.")
        given = data[belief]
        if kind == "minimax":
            return Minimax(
                model,
                self._region(belief, given, model),
                target,
                relative=data.get("relative", False),
            )
        if kind == "bayesian":
            return Bayesian(model, self._region(belief, given, model), target)
        if kind == "L":
            targets = validate.several("targets", data.get("targets", ()))
            return LOptimal(model, given, [target_named(model, own) for own in targets])
        return (
            COptimal(model, given, target)
            if kind == "c"
            else (AOptimal if kind == "A" else DOptimal)(model, given)
        )

    def _region(self, kind: str, given: Any, model: ParametricModel) -> Any:
        if kind in ("scenarios", "prior") and isinstance(given, str):
            domain = schema_of(model).domain
            if (key := (given, domain.names)) not in self._scenarios:
                self._scenarios[key], reading = tables.scenarios(self._path(given), domain)
                self.note(reading)
            return self._scenarios[key]
        entries = validate.mapping(f"[{kind}]", given)
        if kind != "region":
            return call(
                {"polytope": Polytope, "ellipsoid": Ellipsoid}.get(kind, Scenarios),
                f"[{kind}]",
                entries,
            )
        for name, pair in entries.items():
            if not isinstance(pair, list) or len(pair) != 2:
                raise InputError(
                    f"In [region], {name} must be a pair [low, high], not {validate.brief(pair)}."
                )
        return Box(*({name: pair[end] for name, pair in entries.items()} for end in (0, 1)))
