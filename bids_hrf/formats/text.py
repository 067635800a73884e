"""Open users' files, and decode text however it was saved."""

import codecs
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bids_hrf.errors import InputError
from bids_hrf.formats.rows import plain_name
from bids_hrf.limits import MAX_TABLE_BYTES
from bids_hrf.notes import Note

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_POINTERS = (b"/annex/objects/", b".git/annex/objects/", b"version https://git-lfs")


def check_readable(path: Path) -> int:
    """Return the size of a file that has content, or raise ``InputError``."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link without content. Fetch it with 'datalad get'.")
    try:
        with path.open("rb") as stream:
            start = stream.read(200)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its name and permissions."
        ) from None
    size = path.stat().st_size
    if size < 1_000 and start.lstrip(b"./").startswith(tuple(p.lstrip(b"./") for p in _POINTERS)):
        raise InputError(f"{path} is a pointer without content. Fetch it with 'datalad get'.")
    return size


def read_text(path: Path, notes: list[Note] | None = None) -> str:
    """Return a file's text. If it is not UTF-8, 16 or 32, read Windows-1252 and add a note."""
    if check_readable(path) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_TABLE_BYTES // 2**20} MB. Is it the right "
            "file? Remove the columns that are not needed."
        )
    raw = path.read_bytes()
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding).replace("\ufeff", "").rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text and not raw.startswith(_SPREADSHEETS):
            if encoding == "cp1252" and notes is not None:
                warning = "The text is not UTF-8, and was read as Windows-1252. Check its names."
                notes.append(Note(warning, source=path.name))
            return text
    raise InputError(f"{path} is not plain text in one known encoding. Save it as UTF-8 text.")


def _encodings(raw: bytes) -> list[str]:
    if marked := [name for mark, name in _MARKS if raw.startswith(mark)]:
        return marked[:1]
    even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
    if max(even, odd) > len(raw[:200]) / 4:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    partly_utf8 = not raw.decode(errors="ignore").isascii()
    return ["utf-8"] if partly_utf8 else ["utf-8", "cp1252"]


def read_json(path: Path, notes: list[Note] | None = None) -> dict[str, Any]:
    """Return the object in a JSON file. A guessed encoding is added to ``notes``."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values = {key.strip(): value for key, value in pairs}
        for key, value in pairs:
            if repr(values[key.strip()]) != repr(value):
                raise InputError(f"{path} gives {key!r} twice, with different values. Keep one.")
        return values

    text = read_text(path, notes)
    try:
        content = json.loads(text, object_pairs_hook=unique, strict=False)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Correct it there.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold a JSON object, in braces. Correct the file.")
    return content


def read_optional_json(paths: Iterable[Path], notes: list[Note]) -> dict[str, Any]:
    """Merge the JSON files that exist; later ones override. An unreadable file gives a warning."""
    merged: dict[str, Any] = {}
    for path in filter(os.path.lexists, paths):
        try:
            merged |= read_json(path, notes)
        except InputError as error:
            notes.append(Note(f"{error} Until then, it is not used."))
    return merged


def field_of(content: object, name: str) -> Any:
    """Return a field of a JSON object, ignoring capitals, or None if there is no such field.

    >>> field_of(field_of({"Onset": {"units": "ms"}}, "onset"), "Units")
    'ms'
    """
    if not isinstance(content, Mapping):
        return None
    if name in content:
        return content[name]
    return next((v for key, v in content.items() if plain_name(key) == plain_name(name)), None)
