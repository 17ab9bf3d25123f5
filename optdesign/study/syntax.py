"""A study file's text as data, with the real cause of the slips that people make in TOML."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from optdesign.errors import InputError

MAX_DEPTH = 32
_DEEP_KEY = re.compile(rf"^[ \t\[]*+(?:[\w\"' -]++\.){{{MAX_DEPTH}}}", re.MULTILINE)
# A regular expression for a line with each slip, and what to say about it.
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
    """JSON if the text starts with a brace, and TOML otherwise. `path` is for messages."""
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
    if _is_too_deep(data):
        raise too_deep
    return data


def _is_too_deep(data: Any) -> bool:
    """Level by level, since recursion is what such data would break."""
    level = [data]
    for _ in range(MAX_DEPTH):
        below = []
        for container in level:
            items = container.values() if isinstance(container, dict) else container
            below += [item for item in items if isinstance(item, dict | list)]
        level = below
    return bool(level)


def _cause(text: str, error: ValueError) -> str:
    """The line at which TOML failed, and the usual slip that it shows, if any."""
    if not isinstance(error, tomllib.TOMLDecodeError):
        return ""
    if position := re.search(r"at line (\d+)", str(error)):
        line = text.split("\n")[int(position[1]) - 1]
    else:  # at the end of the document
        line = text.rstrip().rpartition("\n")[2]
    line = line.strip()[:200]
    remedies = (f"{remedy}." for slip, remedy in _SLIPS.items() if re.search(slip, line))
    return f"\n    {line}\n{next(remedies, '')}".rstrip()
