"""Read the columns of participants.tsv that the group level tests."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError, UsageError
from bids_hrf.formats.cells import is_missing, is_missing_number, is_number
from bids_hrf.formats.rows import plain_name
from bids_hrf.formats.tables import Table, read_table
from bids_hrf.formats.text import field_of, read_optional_json
from bids_hrf.inference.second_level.design import categorical
from bids_hrf.model.events import condition_name, sorted_conditions
from bids_hrf.notes import Note, name_some
from bids_hrf.statsmodel.instructions import is_wanted, spellings
from bids_hrf.statsmodel.nodes import INTERCEPT

_UNKNOWN = ("na", "nan", "<na>", "n.a.", "-", "–", "—", "?", ".")
_RANGE = re.compile(r"\d+ ?[-–] ?\d+$")
_LIKE_NUMBER = re.compile(r"[-+−<>~$€£(. ]*\d")


def read_covariates(
    path: Path, columns: Sequence[str], subjects: Sequence[str]
) -> tuple[dict[str, pd.Series], list[Note]]:
    """Return those of the columns that vary among the subjects, in the subjects' order."""
    if not columns:
        return {}, []
    notes: list[Note] = []
    table, sidecar, rows = _open(path, subjects, notes)
    read = {name: _values(table, name, rows, sidecar, notes) for name in columns}
    covariates = {name: column for name, column in read.items() if column.nunique() > 1}
    texts = [
        f"{name!r} does not vary among these subjects, so it is not tested."
        for name in columns
        if name not in covariates
    ]
    if (lacking := pd.DataFrame(covariates).isna().any(axis=1)).any():
        texts.append(
            f"{name_some(np.array(subjects)[lacking])} lack a covariate, and are left out of the "
            "covariates' tests."
        )
    return covariates, notes + [Note(text, source=path.name) for text in texts]


def read_people(
    path: Path, wanted: Sequence[str], subjects: Sequence[str], notes: list[Note]
) -> pd.DataFrame:
    """Return the columns that a model file's ``wanted`` variables draw on; NaN where missing."""
    people = pd.DataFrame({"participant_id": list(subjects)})
    if set(wanted) <= {INTERCEPT}:
        return people
    table, sidecar, rows = _open(path, subjects, notes)
    names = spellings(table, wanted)
    for name in (n for key in table.columns if is_wanted(n := names.get(key, key), wanted)):
        people[name] = _values(table, name, rows, sidecar, notes).tolist()
    if (lacking := people.isna().any(axis=1)).any():
        text = "lack a value of the model's columns, and are left out of the tests that need it."
        notes.append(Note(f"{name_some(np.array(subjects)[lacking])} {text}", source=path.name))
    return people


def _open(
    path: Path, subjects: Sequence[str], notes: list[Note]
) -> tuple[Table, dict[str, Any], list[int]]:
    """Return the table, its sidecar, and each subject's row or -1."""
    table = read_table(path, "participant_id", notes)
    sidecar = read_optional_json([path.with_suffix(".json")], notes)
    labels = [
        cell.removeprefix("sub-")
        for cell in table.columns.get(table.find("participant_id") or "", [])
    ]
    if twice := [label for label in subjects if labels.count(label) > 1]:
        raise InputError(f"{path} lists {name_some(twice)} more than once. Keep one row for each.")
    return table, sidecar, [labels.index(label) if label in labels else -1 for label in subjects]


def _values(
    table: Table, name: str, rows: list[int], sidecar: dict[str, Any], notes: list[Note]
) -> pd.Series:
    """Return a column for the subjects in ``rows``, as numbers or as categories."""
    column = table.find(name)
    if column is None:
        raise UsageError(
            f"{table.path} has no column {name!r}. Choose --covariates from "
            f"{name_some(table.columns, 12)}."
        )
    cells = ["" if is_missing(c) or c.lower() in _UNKNOWN else c for c in table.columns[column]]
    cells = _without_age_caps(table, column, cells, notes)
    numeric, doubt = _is_numeric([cell for cell in cells if cell], field_of(sidecar, column))
    if doubt:
        notes.append(Note(f"{name!r} {doubt}", source=table.path.name))
    if numeric:
        values = np.append(_numbers(replace(table, columns={name: cells}), name, notes), np.nan)
        return pd.Series(values[rows])
    cells = [condition_name(cells[row]) if row >= 0 else "" for row in rows]
    levels = sorted_conditions(filter(None, cells))
    if len({level.lower() for level in levels}) < len(levels):
        raise InputError(
            f"{table.path}: {name!r} has the groups {name_some(levels)}. Spell each in one way."
        )
    return categorical(cells)


def _without_age_caps(table: Table, column: str, cells: list[str], notes: list[Note]) -> list[str]:
    """Read the ``89+`` by which BIDS hides high ages as 89."""
    if "age" not in plain_name(column).split("_") or "89+" not in cells:
        return cells
    if not any(map(is_number, cells)):  # one of several ranges
        return cells
    notes.append(Note(f"89+ in {column!r} counts as 89.", source=table.path.name))
    return ["89" if cell == "89+" else cell for cell in cells]


def _is_numeric(cells: list[str], about: object) -> tuple[bool, str]:
    """Tell numbers from groups by the column's sidecar, else by all its cells; give any doubt."""
    counted = [cell for cell in cells if not is_missing_number(cell)]
    # One stray word among numbers is an error in the file, not a reason to make them groups.
    numeric = sum(map(is_number, counted)) > len(counted) / 2
    levels, kind = field_of(about, "Levels"), field_of(about, "Format")
    units = field_of(about, "Units")
    measured = isinstance(units, str) and not is_missing_number(units.strip())
    if measured and any(map(is_number, counted)):
        return True, ""
    if levels and isinstance(levels, dict | list):
        listed = {condition_name(level).strip() for level in levels}
        others = sorted_conditions(c for c in cells if condition_name(c) not in listed)
        if not others:
            return False, ""
        return numeric, (
            f"has {name_some(others)}, which its Levels in the JSON sidecar lack. It is read as "
            f"{'numbers' if numeric else 'groups'}."
        )
    if kind in ("number", "integer", "string", "label"):
        return kind in ("number", "integer"), ""
    like_numbers = any(map(_LIKE_NUMBER.match, cells)) and not any(map(_RANGE.match, cells))
    if not numeric and like_numbers and len(set(cells)) > 2:
        return False, (
            f"is read as the groups {name_some(sorted_conditions(cells))}. Write plain numbers "
            "for a slope, or list its Levels in the JSON sidecar."
        )
    return numeric, ""


def _numbers(table: Table, name: str, notes: list[Note]) -> Array:
    try:
        return table.numbers(name, notes)
    except InputError as error:
        raise InputError(f"{error} For groups, list its Levels in the JSON sidecar.") from None
