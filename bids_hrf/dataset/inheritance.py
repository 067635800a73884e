"""Which sidecars, events and confounds apply to a file, by the inheritance principle of BIDS."""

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
    """Return the names in a folder; none if it is absent or closed."""
    try:
        return sorted(path.name for path in folder.iterdir())
    except OSError:
        return []


def _key(path: Path) -> Key:
    """A word that is no entity, such as ``old``, ties a file to images with the same word."""
    return comparable(entities_of(path.name)) | {("", word) for word in loose_words(path.name)}


class Folders:
    """Looks files up by their entities, and lists each folder only once.

    ``words`` are the image's own ``loose_words``. What is passed over is added to ``notes``.
    """

    def __init__(self, notes: list[Note] | None = None) -> None:
        self._listed: dict[tuple[Path, str], list[tuple[Path, Key]]] = {}
        self._tables: dict[Path, list[Path]] = {}
        self._notes = [] if notes is None else notes

    def applying(
        self, folder: Path, ending: str, entities: Mapping[str, str], words: Set[str] = frozenset()
    ) -> list[Path]:
        """Return the files whose names end in a pattern and whose entities are all among these.

        The most specific comes last.
        """
        if (folder, ending) not in self._listed:
            pattern = re.compile(rf"(?!\.)(.*_)?({ending})")
            paths = [folder / name for name in filter(pattern.fullmatch, names_in(folder))]
            self._listed[folder, ending] = [(path, _key(path)) for path in paths]
        wanted, found = comparable(entities) | {("", word) for word in words}, []
        for path, own in self._listed[folder, ending]:
            if own <= wanted:
                found.append((len(own), path))
            elif not any(key for key, _ in own - wanted):
                text = "This name is not valid BIDS, so the file is ignored."
                self._notes.append(Note(text, source=path.name))
        return [path for _, path in sorted(found)]

    def tables(self, folder: Path) -> list[Path]:
        """Return a folder's tables of time series."""
        if folder not in self._tables:
            names = filter(re.compile(r"sub-.*_timeseries\.tsv").fullmatch, names_in(folder))
            self._tables[folder] = [folder / name for name in names]
        return self._tables[folder]

    def inherited(
        self, root: Path, ending: str, entities: Mapping[str, str], words: Set[str] = frozenset()
    ) -> list[Path]:
        """Return the files that apply to a run, from the dataset's root down to its own folder."""
        levels = [root, root / f"sub-{entities['sub']}"]
        if "ses" in entities:
            levels.append(levels[-1] / f"ses-{entities['ses']}")
        levels.append(levels[-1] / "func")
        return [path for level in levels for path in self.applying(level, ending, entities, words)]

    def sidecars(
        self, root: Path, ending: str, entities: Mapping[str, str], words: Set[str] = frozenset()
    ) -> list[Path]:
        """Return the inherited JSON files, and warn where two of equal rank disagree."""
        found = self.inherited(root, ending, entities, words)
        for earlier, later in combinations(found, 2):
            if earlier.parent == later.parent and not _key(earlier) < _key(later):
                first, second = (read_optional_json([path], []) for path in (earlier, later))
                if keys := [key for key in first if second.get(key, first[key]) != first[key]]:
                    text = f"Its {name_some(keys)} is overridden by {later.name}. Keep one."
                    self._notes.append(Note(text, source=earlier.name))
        return found

    def nearest(
        self, root: Path, ending: str, entities: Mapping[str, str], words: Set[str] = frozenset()
    ) -> Path | None:
        """Return the lowest file that applies; only that one counts."""
        found = self.inherited(root, ending, entities, words)
        if len(found) > 1 and found[-2].parent == found[-1].parent:
            earlier, last = map(_key, found[-2:])
            if not earlier < last:
                raise InputError(
                    f"Both {found[-2]} and {found[-1].name} apply to one run. Remove one."
                )
        return found[-1] if found else None

    def newest(self, found: list[Path]) -> Path | None:
        """Return the last of the ``applying`` files, and warn if another is as specific.

        Of the names that fMRIPrep has given its confounds, the current one sorts last.
        """
        if len(found) > 1 and not _key(found[-2]) < _key(found[-1]):
            text = f"This file is ignored, since {found[-1].name} is for the same run."
            self._notes.append(Note(text, source=found[-2].name))
        return found[-1] if found else None


def table_sidecars(table: Path) -> list[Path]:
    """Return the JSON files that describe a table's columns, from the most general to its own."""
    table = table.absolute()
    entities, beside = entities_of(table.name), table.with_suffix(".json")
    found: list[Path] = []
    if entities:
        owner = f"sub-{entities.get('sub')}"
        depth = next((at + 2 for at, up in enumerate(table.parents[:3]) if up.name == owner), 1)
        ending, folders = re.escape(beside.name.rpartition("_")[2]), Folders()
        for level in reversed(table.parents[:depth]):
            found += folders.applying(level, ending, entities, loose_words(table.name))
    return [*found, beside] if os.path.lexists(beside) and beside not in found else found
