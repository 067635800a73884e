"""Find the sidecars, events and confounds of a file, by the inheritance principle of BIDS."""

import os
import re
from collections.abc import Mapping, Set
from itertools import combinations
from pathlib import Path

from bids_hrf.dataset.entities import comparable, entities_of, loose_words
from bids_hrf.errors import InputError
from bids_hrf.formats.text import read_optional_json
from bids_hrf.notes import Note, name_some

Key = frozenset[tuple[str, str]]


def names_in(folder: Path) -> list[str]:
    """Return the names in a folder, or an empty list if it is absent or unreadable."""
    try:
        return sorted(path.name for path in folder.iterdir())
    except OSError:
        return []


def _key(path: Path) -> Key:
    """Return a file's entities and extra name parts, such as ``old``, which an image must share."""
    return comparable(entities_of(path.name)) | {("", part) for part in loose_words(path.name)}


class Folders:
    """This looks files up by their entities, and lists each folder only once.

    ``extras`` are the ``loose_words`` of the image's name. Ignored files are reported in ``notes``.
    """

    def __init__(self, notes: list[Note] | None = None) -> None:
        self._listed: dict[tuple[Path, str], list[tuple[Path, Key]]] = {}
        self._tables: dict[Path, list[Path]] = {}
        self._notes = [] if notes is None else notes

    def applying(
        self, folder: Path, ending: str, entities: Mapping[str, str], extras: Set[str] = frozenset()
    ) -> list[Path]:
        """Return the files whose names end in ``ending`` and whose entities are all among these.

        The most specific file comes last.
        """
        if (folder, ending) not in self._listed:
            pattern = re.compile(rf"(?!\.)(.*_)?({ending})")
            paths = [folder / name for name in filter(pattern.fullmatch, names_in(folder))]
            self._listed[folder, ending] = [(path, _key(path)) for path in paths]
        wanted, matches = comparable(entities) | {("", part) for part in extras}, []
        for path, file_key in self._listed[folder, ending]:
            if file_key <= wanted:
                matches.append((len(file_key), path))
            elif not any(key for key, _ in file_key - wanted):
                text = "This name is not valid BIDS, so the file is ignored."
                self._notes.append(Note(text, source=path.name))
        return [path for _, path in sorted(matches)]

    def tables(self, folder: Path) -> list[Path]:
        """Return a folder's tables of time series."""
        if folder not in self._tables:
            names = filter(re.compile(r"sub-.*_timeseries\.tsv").fullmatch, names_in(folder))
            self._tables[folder] = [folder / name for name in names]
        return self._tables[folder]

    def inherited(
        self, root: Path, ending: str, entities: Mapping[str, str], extras: Set[str] = frozenset()
    ) -> list[Path]:
        """Return the files that apply to a run, from the dataset's root down to its own folder."""
        levels = [root, root / f"sub-{entities['sub']}"]
        if "ses" in entities:
            levels.append(levels[-1] / f"ses-{entities['ses']}")
        levels.append(levels[-1] / "func")
        return [path for level in levels for path in self.applying(level, ending, entities, extras)]

    def sidecars(
        self, root: Path, ending: str, entities: Mapping[str, str], extras: Set[str] = frozenset()
    ) -> list[Path]:
        """Return the inherited JSON files, and warn where two of equal rank disagree."""
        paths = self.inherited(root, ending, entities, extras)
        for earlier, later in combinations(paths, 2):
            if earlier.parent == later.parent and not _key(earlier) < _key(later):
                first, second = (read_optional_json([path], []) for path in (earlier, later))
                if keys := [key for key in first if second.get(key, first[key]) != first[key]]:
                    text = f"Its {name_some(keys)} is overridden by {later.name}. Keep one."
                    self._notes.append(Note(text, source=earlier.name))
        return paths

    def nearest(
        self, root: Path, ending: str, entities: Mapping[str, str], extras: Set[str] = frozenset()
    ) -> Path | None:
        """Return the applicable file that is nearest to the run; it overrides all others."""
        paths = self.inherited(root, ending, entities, extras)
        if len(paths) > 1 and paths[-2].parent == paths[-1].parent:
            earlier, last = map(_key, paths[-2:])
            if not earlier < last:
                raise InputError(
                    f"Both {paths[-2]} and {paths[-1].name} apply to one run. Remove one."
                )
        return paths[-1] if paths else None

    def newest(self, paths: list[Path]) -> Path | None:
        """Return the last of the ``applying`` files, and warn if another is as specific.

        Of the names that fMRIPrep has given its confounds, the current one sorts last.
        """
        if len(paths) > 1 and not _key(paths[-2]) < _key(paths[-1]):
            text = f"This file is ignored, since {paths[-1].name} is for the same run."
            self._notes.append(Note(text, source=paths[-2].name))
        return paths[-1] if paths else None


def table_sidecars(table: Path) -> list[Path]:
    """Return the JSON files that describe a table's columns, the most general first."""
    table = table.absolute()
    entities, beside = entities_of(table.name), table.with_suffix(".json")
    sidecars: list[Path] = []
    if entities:
        owner = f"sub-{entities.get('sub')}"
        depth = next((at + 2 for at, up in enumerate(table.parents[:3]) if up.name == owner), 1)
        ending, folders = re.escape(beside.name.rpartition("_")[2]), Folders()
        for level in reversed(table.parents[:depth]):
            sidecars += folders.applying(level, ending, entities, loose_words(table.name))
    return [*sidecars, beside] if os.path.lexists(beside) and beside not in sidecars else sidecars
