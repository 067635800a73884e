"""Treat the links of a DataLad dataset as the files that they stand for."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_WRITTEN = (  # by the stages, into their folder
    "contrast-*_stat-*",
    "desc-*_*",
    "design.npz",
    "run-*_desc-trials_hrf.tsv",
    "run-*_design.tsv",
    "run-*_drift.tsv",
    "bids_hrf_data/*",
)


def absolute(path: Path) -> Path:
    """Return an absolute path without ``..``; only the links before such a step are followed."""
    parts = path.absolute().parts
    last = max((index for index, part in enumerate(parts) if part == ".."), default=0)
    return Path(*parts[: last + 1]).resolve().joinpath(*parts[last + 1 :])


@contextmanager
def unlocked(folder: Path) -> Iterator[None]:
    """Let a stage write over its saved outputs, and not through their links into the annex.

    Each link is replaced by a copy, and is restored if the stage did not write that file.
    """
    outputs = (path for pattern in _WRITTEN for path in folder.glob(pattern))
    links = [path for path in outputs if path.is_symlink() and not path.is_dir()]
    before: dict[Path, tuple[Path, int | None]] = {}
    try:
        for path in links:
            before[path] = (target := path.readlink()), None
            path.unlink()
            if (content := path.parent / target).exists():
                shutil.copy2(content, path)
                path.chmod(path.stat().st_mode | 0o200)
                before[path] = target, _changed(path)
        yield
    finally:
        for path, (target, changed) in before.items():
            if _changed(path) == changed:
                path.unlink(missing_ok=True)
                path.symlink_to(target)


def _changed(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None
