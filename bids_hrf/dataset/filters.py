"""Select series by their file names, according to ``--bids-filter-file`` and the flags."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from bids_hrf.dataset.entities import OF_SPACE, entities_of, has_label, suffix_of
from bids_hrf.errors import InputError, UsageError
from bids_hrf.formats.text import read_json
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import Selection
from bids_hrf.statsmodel.options import SELECTED

_ONLY_DERIVED = (*OF_SPACE, "desc", "setting", "atlas", "seg", "stat")
_OTHER_DATA = ("t1w", "t2w", "flair", "fmap", "sbref", "roi", "pet", "dwi", "asl")  # of fMRIPrep
_ANY = "*"

Labels = list[str | None]  # None stands for the absence of an entity


@dataclass(frozen=True)
class Filter:
    """This holds the allowed labels by entity key, from the ``flags`` or ``listed`` in ``file``."""

    flags: dict[str, Labels]
    listed: dict[str, Labels] = field(default_factory=dict)
    file: str = ""
    as_patterns: bool = False

    @classmethod
    def read(cls, selection: Selection, notes: list[Note]) -> Self:
        """Combine the flags with the filter file, and report file entries that have no effect."""
        runs = [label.removeprefix("run-") for label in selection.run_id]
        if not all(label.isdecimal() for label in runs):
            raise UsageError(f"--run-id needs whole numbers, not {name_some(runs)}.")
        flags: dict[str, Labels] = {k: list(v) for k, v in selection.labels().items() if v}
        if not (path := selection.bids_filter_file):
            return cls(flags)
        query = dict(_query(path, notes))
        as_patterns, listed = query.pop("regex_search", False) is True, dict[str, Labels]()
        keys = _entity_keys()
        for name, value in query.items():
            if (key := keys.get(name.lower())) is None or key in listed:
                raise UsageError(
                    f"{path}: {name!r} is not an entity, or is given twice. Correct the filter."
                )
            listed[key] = _labels(path, name, value, as_patterns)
        for key in [key for key in flags if key in listed]:
            if listed.pop(key) != flags[key]:
                text = f"Its {key!r} is not used, since the command line selects that too."
                notes.append(Note(text, source=path.name))
        return cls(flags, listed, path.name, as_patterns)

    def apply(self, paths: list[Path], notes: list[Note] | None = None) -> list[Path]:
        """Return the files that pass, and report the filter file's labels that none has."""
        kept = {
            path: entities
            for path, entities in zip(paths, map(_properties, paths), strict=True)
            if all(any(has_label(entities, k, str(v)) for v in vs) for k, vs in self.flags.items())
            and all(any(self._has(entities, k, v) for v in vs) for k, vs in self.listed.items())
        }
        for key, labels in self.listed.items():
            idle = [v for v in labels if v and not any(self._has(o, key, v) for o in kept.values())]
            if idle and kept and notes is not None:
                text = f"No selected run has the {key} {name_some(idle)}. Check the spelling."
                notes.append(Note(text, source=self.file))
        return list(kept)

    def of_raw(self, paths: list[Path], notes: list[Note] | None = None) -> list[Path]:
        """Filter raw series. Pass no ``notes`` if they are only sources of preprocessed ones."""
        unused = [key for key in self.listed if key in _ONLY_DERIVED]
        if notes is None:
            unused.append("extension")
        elif unused:
            text = f"Its {name_some(unused)} has no effect on raw data. Give --derivatives."
            notes.append(Note(text, source=self.file))
        listed = {key: labels for key, labels in self.listed.items() if key not in unused}
        return replace(self, listed=listed).apply(paths, notes)

    def _has(self, entities: dict[str, str], key: str, label: str | None) -> bool:
        if label is None or key not in entities:
            return label is None and key not in entities
        if label == _ANY or has_label(entities, key, label.lstrip(".")):
            return True
        return self.as_patterns and bool(re.search(label, entities[key], re.IGNORECASE))


def _properties(path: Path) -> dict[str, str]:
    extension = re.sub(r"^[LR]\.", "", path.name.partition(".")[2])
    others = {"suffix": suffix_of(path.name), "datatype": "func", "extension": extension}
    return entities_of(path.name) | others


def _query(path: Path, notes: list[Note]) -> dict[str, Any]:
    """Return the filter's entities under ``bold``, or the whole file if it has no sections."""
    try:
        content = read_json(path, notes)
    except InputError as error:
        raise UsageError(f"--bids-filter-file: {error}") from None
    if "Nodes" in content:  # a model file, whose other entities the flags have taken
        asked = content.get("Input") or {}
        return {key: asked[key] for key in asked if key not in (*SELECTED, "Description")}
    bold_keys = [key for key in content if key.lower() == "bold"]
    if not bold_keys and not any(isinstance(value, dict) for value in content.values()):
        return content
    unknown = [
        key for key in content if key not in bold_keys[:1] and key.lower() not in _OTHER_DATA
    ]
    if unknown and not bold_keys:
        raise UsageError(
            f'{path}: {name_some(unknown)} would filter nothing. Put the entities under "bold".'
        )
    if unused := [key for key in content if key not in bold_keys[:1]]:
        text = f'Only "bold" filters the runs; {name_some(unused)} is not used.'
        notes.append(Note(text, bool(unknown) or not bold_keys, path.name))
    query = content[bold_keys[0]] if bold_keys else {}
    if not isinstance(query, dict):
        raise UsageError(f'"bold" in {path} must be an object of entities.')
    return query


def _entity_keys() -> dict[str, str]:
    """Map pybids' names, such as ``acquisition``, and the keys themselves to the keys."""
    from bids.layout import Config

    keys = {key: key for key in (*_ONLY_DERIVED, "suffix", "datatype", "extension")}
    for config in ("bids", "derivatives"):
        for name, entity in Config.load(config).entities.items():
            if key := re.search(r"([a-z]+)-\(", entity.pattern):
                keys |= {name: key[1], key[1]: key[1]}
    return keys


def _labels(path: Path, name: str, value: Any, as_patterns: bool) -> Labels:
    values = value if isinstance(value, list) else [value]
    if not values or any(isinstance(v, bool | dict | list) for v in values):
        raise UsageError(f'{path}: {name!r} needs a label, a list of labels, "*" or null.')
    labels = [
        None if v is None else f"{v:g}" if isinstance(v, float) else str(v).strip() for v in values
    ]
    try:
        for label in labels if as_patterns else ():
            re.compile(label if label and label != _ANY else "")
    except re.error as error:
        raise UsageError(f"{path}: {name!r} is no pattern: {error}. Correct the filter.") from None
    return labels
