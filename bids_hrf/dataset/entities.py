"""Parse, compare and join the entities in BIDS file names."""

import re
from collections.abc import Mapping

ORDER = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part")
OF_SPACE = ("hemi", "space", "cohort", "res", "den")
_OF_PROCESSING = ("desc", "setting", "atlas", "seg", "stat")
_NUMBERED = ("run", "echo", "chunk")

Entities = dict[str, str]


def entities_of(name: str) -> Entities:
    """Return the entities of a file name. fMRIPrep's legacy surface names are understood too.

    >>> entities_of("sub-01_task-a_bold_space-fsnative.L.func.gii")
    {'sub': '01', 'task': 'a', 'space': 'fsnative', 'hemi': 'L'}
    """
    entities = dict(part.split("-", 1) for part in name.split(".")[0].split("_") if "-" in part)
    if side := re.search(r"\.([LR])\.func\.gii$", name):
        entities["hemi"] = side[1]
    if "variant" in entities and "_bold_" in name:  # what fMRIPrep later called desc
        entities.setdefault("desc", entities.pop("variant"))
    return entities


def prefix_of(entities: Mapping[str, str]) -> str:
    """Join entities in BIDS order. Unknown entities come before those that describe the space."""
    others = [key for key in entities if key not in (*ORDER, *OF_SPACE, "desc")]
    keys = (key for key in (*ORDER, *others, *OF_SPACE) if key in entities)
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def without(entities: Mapping[str, str], *keys: str) -> Entities:
    """Return the entities without the given keys."""
    return {key: value for key, value in entities.items() if key not in keys}


def comparable(entities: Mapping[str, str]) -> frozenset[tuple[str, str]]:
    """Return the entities as a set in which ``run-01`` equals ``run-1``."""
    return frozenset(
        (key, value.lstrip("0") if key in _NUMBERED else value) for key, value in entities.items()
    )


def has_label(entities: Mapping[str, str], key: str, label: str) -> bool:
    """Return whether an entity has a label, which may be spelled as users type it.

    >>> has_label({"run": "01"}, "run", "run-1")
    True
    """
    return comparable({key: label.removeprefix(f"{key}-")}) <= comparable(entities)


def acquisition(entities: Entities, *ignored: str) -> frozenset[tuple[str, str]]:
    """Identify the scan that a file comes from."""
    return comparable(without(entities, *OF_SPACE, *_OF_PROCESSING, "part", *ignored))


def loose_words(name: str) -> frozenset[str]:
    """Return the parts of a name, before its suffix, that are not entities.

    >>> sorted(loose_words("sub-01_old_task-a_bold.json"))
    ['old']
    """
    parts = name.split("_")[:-1]
    return frozenset(p for p in parts if p != "bold" and not re.fullmatch(r"\w+-[^.\s]+", p))


def suffix_of(name: str) -> str:
    """Return what a series measures: ``cbv`` or ``bold``."""
    return "cbv" if "_cbv." in name else "bold"
