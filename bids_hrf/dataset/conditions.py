"""Name each event's condition, from one column of its table or from several."""

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.dataset.entities import entities_of
from bids_hrf.errors import InputError
from bids_hrf.formats.cells import MISSING, is_missing
from bids_hrf.formats.tables import Table
from bids_hrf.model.events import DEFAULT_CONDITION, condition_name
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import InputSettings

TASK = "task"  # stands for the task in the file's name, where there is no such column
_MAX_LEVELS = 24  # of a column that is offered as the conditions


def plain_cell(cell: str) -> str:
    """Spell missing values and decimal commas in one way, so that numbers can be regressors."""
    whole, comma, rest = cell.partition(",")
    if comma and whole.removeprefix("-").isdigit() and rest.isdigit():
        return f"{whole}.{rest}"
    return MISSING if is_missing(cell) else cell


def conditions_of(
    table: Table, settings: InputSettings, notes: list[Note]
) -> tuple[list[str], Array]:
    """Return the columns that were used, and each row's condition or ``MISSING``."""
    task, count = entities_of(table.path.name).get(TASK), len(table.lines)
    if settings.condition_column == InputSettings.condition_column and not table.find("trial_type"):
        name = task if task and settings.pool_tasks else DEFAULT_CONDITION
        text = f"There is no trial_type column, so all events are one condition, {name!r}."
        notes.append(Note(text + offer_columns(table), source=table.path.name))
        return [], np.full(count, name, object)
    used, parts = [], []
    for wanted in settings.condition_columns:
        if column := table.find(wanted):
            used.append(column)
            parts.append([condition_name(plain_cell(cell)) for cell in table.columns[column]])
        elif wanted == TASK and task:
            parts.append([task] * count)
        else:
            raise InputError(f"{table.path} has no column {wanted!r}.{offer_columns(table)}")
    return used, _combined(table, parts) if parts[1:] else np.array(parts[0], object)


def _combined(table: Table, parts: list[list[str]]) -> Array:
    """Name each row's condition by joining its values with ``_``.

    A row with a missing value has no condition, unless no other combination shares its remaining
    values. For example, "rest" is a condition although it has no value in a column "side".
    """
    rows = list(zip(*parts, strict=True))
    combinations = pd.DataFrame(list(dict.fromkeys(rows)))
    present, names = (combinations != MISSING).to_numpy(), {}
    for values, has in zip(combinations.to_numpy(), present, strict=True):
        complete = has.all() or (
            has.any() and (combinations.loc[:, has] == values[has]).all(axis=1).sum() == 1
        )
        names[tuple(values)] = "_".join(values[has]) if complete else MISSING
    labels = pd.Series([name for name in names.values() if name != MISSING])
    if labels.duplicated().any():
        raise InputError(
            f"{table.path}: two combinations of the --condition-column would both be named "
            f"{labels[labels.duplicated()].iloc[0]!r}. Rename a value."
        )
    return np.array([names[row] for row in rows], object)


def offer_columns(table: Table) -> str:
    """Name the columns whose few, repeated values look like conditions."""
    most = min(_MAX_LEVELS, max(len(table.lines) // 2, 2))
    names = [
        name
        for name, cells in table.columns.items()
        if name.lower() not in ("onset", "duration") and 1 < len(set(cells) - {MISSING, ""}) <= most
    ]
    offer = f"Candidates for --condition-column: {name_some(names, 12)}."
    return " " + (offer if names else "--condition-column names the column to use.")
