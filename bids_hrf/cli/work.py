"""Make a job's work folder. Nipype loads pickles from it, so only its owner may write there."""

import logging
import stat
from itertools import count
from pathlib import Path

from bids_hrf.workflows.nodes import is_own

LOGGER = logging.getLogger("bids_hrf")


def own_folder(base: Path, name: str) -> str:
    """Return the name of a private folder in ``base``, with a number if ``name`` is unsafe."""
    folders = (base / (f"{name}_{number}" if number else name) for number in count())
    folder = next(folder for folder in folders if _make(folder) or _is_private(folder))
    if folder.name != name:
        LOGGER.warning(
            "%s is not used: another user owns it or could have written to it, or it holds links. "
            "Remove it to free its space.",
            base / name,
        )
    return folder.name


def _make(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700)
    except FileExistsError:
        return False
    (folder / ".gitignore").write_text("*\n")  # so that `datalad save` passes it over
    return True


def _is_private(folder: Path) -> bool:
    mode = folder.lstat().st_mode
    return stat.S_ISDIR(mode) and not mode & 0o077 and is_own(folder, stat.S_IWOTH)
