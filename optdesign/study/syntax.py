"""A study file's text as data, with the real cause of the slips that people make in TOML."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from optdesign.errors import InputError

MAX_DEPTH = 32
_DEEP_KEY = re.compile(rf"^[ \t\[]*+(?:[\w\"' -]++\.){{{MAX_DEPTH}}}", re.MULTILINE)
_SLIPS = {
    r'"[^"]*\\': "In double quotes a backslash starts an escape. Write a path with forward "
    "slashes, or in single quotes",
    r"=\s*-?\d+(,\d{2,3})*,\d{3}\s*(#|$)": "A number cannot have commas. Group its digits with "
    "underscores, as in 1_000_000, or not at all",
    r"=\s*-?\d+,\d+\s*(#|$)": "A number needs a decimal point, not a comma",
    r"\d\s*%": "A number cannot have a percent sign: write 10% as 0.10",
    r"[\u201c\u201d\u2018\u2019]": "It has curly quotation marks; type straight ones",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case",
    r"=\s*-?\.\d": "A number needs a digit before its point, as in 0.5",
    r"=\s*[^\W\d][^\"']*$": "Text needs quotation marks around it",
}


def parse(text: str, path: Path) -> dict[str, Any]:
    too_deep = InputError(f"{path} is not a valid study file: it is nested over {MAX_DEPTH} deep.")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        data = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(
            f"{path} is not a valid study file: {error}.{_cause(text, error)}"
        ) from None
    level: list[Any] = [data]
    for _ in range(MAX_DEPTH):
        inner = (item for own in level for item in (own.values() if isinstance(own, dict) else own))
        level = [item for item in inner if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return data


def _cause(text: str, error: ValueError) -> str:
    if not isinstance(error, tomllib.TOMLDecodeError):
        return ""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line.strip()[:200]
    cures = (f"{cure}." for slip, cure in _SLIPS.items() if re.search(slip, line))
    return f"\n    {line}\n{next(cures, '')}".rstrip()
