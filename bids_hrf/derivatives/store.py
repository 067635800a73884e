"""Check who wrote the output folder, and maintain its description and its condition labels.

What people added to these files stays. Changes are made under a lock, so jobs can share the folder.
A file is replaced, never written into, because it may be a link into an annex.
"""

import errno
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bids_hrf._version import FORMAT_VERSION, __version__
from bids_hrf.derivatives import names
from bids_hrf.derivatives.locks import locked
from bids_hrf.errors import InputError, OutputError, UsageError
from bids_hrf.formats.text import check_readable, read_json, read_text

BIDS_VERSION = "1.10.0"
_DESCRIPTION = "dataset_description.json"
_NAME = "bids_hrf"
_POINTER_BYTES = 1_000
WRITE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into one clear message."""
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write to {path}: {error.strerror or error}. Free some space or check the "
            "permissions, then repeat the command; finished work is kept."
        ) from None


def check_apart(path: Path, flag: str, raw: Path, derived: Path | None) -> None:
    """Refuse an output or work folder inside the input, other than under its derivatives/."""
    path, raw = path.resolve(), raw.resolve()
    in_raw = path.is_relative_to(raw) and raw / "derivatives" not in path.parents
    derived = derived and derived.resolve()
    if in_raw or (
        derived
        and path.is_relative_to(derived)
        and derived != raw
        and derived != raw / "derivatives"
    ):
        raise UsageError(
            f"{flag} {path} lies in the input, which is never written to. Choose a folder outside "
            f"it, or {raw / 'derivatives' / 'bids_hrf'}."
        )


def is_there(path: Path) -> bool:
    """Return whether a file exists; raise ``InputError`` if its content was dropped."""
    try:
        if not path.exists() or path.stat().st_size < _POINTER_BYTES:
            check_readable(path)
    except (InputError, OSError):
        if os.path.lexists(path):
            raise
        return False
    return True


def check_ours(output_dir: Path) -> dict[str, Any]:
    """Return the description, if any. Refuse another dataset, or results in a newer format."""
    if not is_there(output_dir / _DESCRIPTION):
        return {}
    try:
        description = read_json(output_dir / _DESCRIPTION)
    except InputError as error:
        raise OutputError(
            f"{output_dir} holds a dataset that bids_hrf did not write, or else: {error}"
        ) from None
    position, version = _our_entry(description), description.get("FormatVersion")
    if position is None or (position > 0 and version is None):
        raise OutputError(
            f"{output_dir} holds a dataset that bids_hrf did not write. Choose another folder."
        )
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise OutputError(
            f"{output_dir} was written by a newer bids_hrf. Upgrade, or choose another folder."
        )
    return description


def _our_entry(description: Mapping[str, Any]) -> int | None:
    makers = description.get("GeneratedBy")
    entries = enumerate(makers if isinstance(makers, list) else ())
    return next((i for i, e in entries if isinstance(e, dict) and e.get("Name") == _NAME), None)


def check_free(output_dir: Path) -> dict[str, Any]:
    """Check as ``check_ours`` does, and also refuse other results that have no description."""
    if description := check_ours(output_dir):
        return description
    outputs = (*output_dir.glob("sub-*.html"), *output_dir.glob("sub-*/**/sub-*.*"))
    if outputs and not any(path.name.endswith(names.RECORD) for path in outputs):
        raise OutputError(
            f"{output_dir} holds results that bids_hrf did not write, such as "
            f"{min(outputs).relative_to(output_dir)}. Choose another folder."
        )
    return {}


def links_of(description: Mapping[str, Any]) -> dict[str, str]:
    """Return the datasets that a description's ``Sources`` refer to."""
    links = description.get("DatasetLinks")
    return links if isinstance(links, dict) else {}


@contextmanager
def changing(output_dir: Path) -> Iterator[None]:
    """Hold the folder's lock."""
    with writing(output_dir), locked(output_dir / ".bids_hrf.lock"):
        yield


def replace_text(path: Path, text: str) -> Path:
    """Write a file so that it is never seen half-written."""
    draft = path.with_name(f".{os.getpid()}-{path.name}"[:200])
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.is_file() or path.read_bytes() != text.encode():
                draft.write_text(text, encoding="utf-8")
                draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return path


def _replace_json(path: Path, content: Mapping[str, Any]) -> None:
    replace_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def describe(output_dir: Path, links: Mapping[str, Path]) -> None:
    """Make the folder a BIDS derivative. ``links`` are the datasets that ``Sources`` refer to."""
    with changing(output_dir):
        existing, ignored = check_free(output_dir), output_dir / ".bidsignore"
        text = read_text(ignored) if is_there(ignored) else ""
        makers, position = (
            list(existing.get("GeneratedBy", [{"Name": _NAME}])),
            _our_entry(existing) or 0,
        )
        makers[position] = makers[position] | {"Version": __version__}
        description = {"Name": "Haemodynamic responses measured by bids_hrf"} | existing
        description |= {
            "BIDSVersion": BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": makers,
            "FormatVersion": FORMAT_VERSION,
            "DatasetLinks": links_of(existing) | {k: p.as_uri() for k, p in links.items()},
        }
        if description != existing:
            _replace_json(output_dir / _DESCRIPTION, description)
        if missing := [line for line in names.BIDSIGNORE if line not in text.splitlines()]:
            replace_text(ignored, "\n".join([*text.splitlines(), *missing, ""]))


def _known_labels(output_dir: Path, task: str) -> dict[str, Any]:
    path = output_dir / names.LABELS
    if not is_there(path):
        return {}
    try:
        by_task = read_json(path)
        if all(isinstance(label, str) for label in by_task.get(task, {}).values()):
            return by_task
    except (InputError, AttributeError):
        pass
    raise OutputError(f"{path} is not the list of labels that bids_hrf writes. Move it away.")


def labels_for(output_dir: Path, task: str, wanted: Iterable[str], longest: int) -> dict[str, str]:
    """Return the labels that ``register_labels`` would give, and write nothing."""
    return names.assign_labels(wanted, _known_labels(output_dir, task).get(task), longest)


def register_labels(
    output_dir: Path, task: str, wanted: Iterable[str], longest: int
) -> dict[str, str]:
    """Return the labels of a task's conditions and contrasts, the same for every job."""
    with changing(output_dir):
        by_task = _known_labels(output_dir, task)
        labels = names.assign_labels(wanted, by_task.get(task), longest)
        _replace_json(output_dir / names.LABELS, by_task | {task: labels})
    return labels
