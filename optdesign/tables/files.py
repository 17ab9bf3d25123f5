"""Reading text in any common encoding, and writing without risk to the old file."""

import codecs
import os
import re
import shutil
import uuid
from pathlib import Path

from optdesign.errors import InputError

MAX_BYTES = 200_000_000
# Not Western European text: three accented bytes in a row, or an accent in UTF-8.
_NOT_WINDOWS_1252 = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    """A file's content; an `InputError` if it cannot be read, or has more than `most` bytes."""
    too_large = f"{path} is larger than the limit of {most // 10**6} MB."
    try:
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size > most:
                raise InputError(too_large)
            data = file.read(most + 1)
            if len(data) > most:  # a pipe does not tell its size beforehand
                raise InputError(too_large)
            return data
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}.") from None


def _likely_encodings(data: bytes) -> list[str]:
    """By the byte-order mark; else UTF-16 if there are zero bytes, UTF-8, or Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return [encoding]
    start = data[:200]
    if start.count(0) > len(start) / 8:
        big_endian = start[::2].count(0) > start[1::2].count(0)
        return ["utf-16-be" if big_endian else "utf-16-le"]
    return ["utf-8", "cp1252"]


def decode(data: bytes, path: Path) -> str:
    """A file's text, with Unix line ends and no byte-order mark or end-of-file character."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text or (encoding == "cp1252" and _NOT_WINDOWS_1252.search(data)):
            continue
        text = text.lstrip("\ufeff").removesuffix("\x1a")
        return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8, or as .xlsx.")


def write(path: Path, data: bytes) -> None:
    """Write beside the file and then swap, so that a failure leaves the old one whole."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be swapped
            path.write_bytes(data)
            return
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
