"""Compute digests of the code, files and values, which tell whether earlier work still holds."""

import hashlib
import json
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from bids_hrf._version import __version__

_WHOLE_BYTES = 2**22  # of a series; a larger one is sampled
_SAMPLES, _SAMPLE_BYTES = 32, 2**14
_PAIRS = {".tsv": ".json", ".hdr": ".img", ".img": ".hdr", ".HEAD": ".BRIK", ".BRIK": ".HEAD"}


@cache
def code_version() -> str:
    """Return the version with a digest of the source, so that no upgrade reuses old results."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:10]}"


def fingerprint(*parts: Any) -> str:
    """Return a digest of plain values and of this version."""
    text = json.dumps([code_version(), *parts], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def stamps(paths: Iterable[Path], series: Collection[Path] = ()) -> list[tuple[str, str]]:
    """Return the name and digest of each existing file. Large ``series`` are only sampled."""
    return [
        (part.name, _key(part, path in series))
        for path in paths
        for part in _parts(path)
        if part.is_file()
    ]


def _parts(path: Path) -> list[Path]:
    """Return a file with its companions: a table's sidecar, or the other half of an image pair."""
    plain = Path(str(path).removesuffix(".gz"))
    if plain.suffix not in _PAIRS:
        return [path]
    other = plain.with_suffix(_PAIRS[plain.suffix])
    return [path, other, Path(f"{other}.gz")]


def _key(path: Path, sample: bool) -> str:
    """Return a digest. A sampled file adds its mtime, unless it ends in a gzip checksum."""
    status = path.stat()
    try:
        with path.open("rb") as stream:
            if not sample or status.st_size <= _WHOLE_BYTES:
                return hashlib.file_digest(stream, "sha256").hexdigest()
            digest = hashlib.sha256()
            for index in range(_SAMPLES):
                stream.seek(index * (status.st_size - _SAMPLE_BYTES) // (_SAMPLES - 1))
                digest.update(stream.read(_SAMPLE_BYTES))
    except OSError:  # the file's reader says why
        return "unreadable"
    changed = "" if path.suffix == ".gz" else status.st_mtime_ns
    return f"{status.st_size}:{digest.hexdigest()}:{changed}"
