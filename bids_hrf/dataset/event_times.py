"""Convert onsets and durations to seconds, and detect those that seem to be in another unit."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.formats.cells import is_missing
from bids_hrf.formats.tables import Table
from bids_hrf.formats.text import field_of
from bids_hrf.notes import Note, name_some

_SECONDS = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milli-? ?sec(ond)?s?": 1e-3,
    r"[uµμ]s|[uµμ]secs?|micro-? ?sec(ond)?s?": 1e-6,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
_VOLUMES = r"trs?|scans?|vols?|volumes?"
_CLOCK = re.compile(r"[0-9]+:[0-9]{2}")
_FEW = 3  # events, below which their spread tells nothing
_ONE_FRAME = 16.0  # in milliseconds: no stimulus on a screen is shorter


def seconds(
    table: Table, column: str, about: dict[str, Any], step: float | None, notes: list[Note]
) -> Array:
    """Return a column in seconds, converted from the ``Units`` in its sidecar, ``about``."""
    for line, cell in zip(table.lines, table.columns[column], strict=True):
        if _CLOCK.search(cell):
            raise InputError(
                f"{table.path}, line {line}: {column} is {cell[:40]!r}, a clock time. Write "
                "seconds, and count onsets from the first volume."
            )
    values = table.numbers(column, notes)
    unit = str(field_of(field_of(about, column), "Units") or "").strip()
    spelt = re.sub(r"^(in )?\W*|\W*(\(.*)?$", "", unit.lower()) or unit.lower().strip("()[]")
    factor = next((scale for name, scale in _SECONDS.items() if re.fullmatch(name, spelt)), None)
    if factor == 1 or is_missing(unit):
        return values
    text = f"The JSON sidecar gives {column} in {unit!r}"
    if re.fullmatch(_VOLUMES, spelt):
        if step is None:
            raise InputError(f"{table.path}: {text}. Write seconds, and correct its Units.")
        factor, text = step, f"{text}, taken as {step:g} s each and counted from 0"
    how = "it was converted to seconds" if factor else "that is unknown, so it is read as seconds"
    notes.append(Note(f"{text}; {how}.", source=table.path.name))
    return values * (factor or 1.0)


def check_seconds(path: Path, onset: Array, duration: Array, run_end: float) -> None:
    """Refuse times that cannot be seconds within this run."""
    if np.mean(onset >= run_end) > 0.5:
        raise InputError(
            f"{path}: most events start after the run's end at {run_end:g} s (the last at "
            f"{onset.max():g}). Are the onsets in milliseconds or volumes, or clock times? They "
            "must be seconds from the first volume. Check RepetitionTime too."
        )
    if np.mean(duration > 1.5 * run_end) > 0.5:
        raise InputError(
            f"{path}: most events last longer than the run of {run_end:g} s. Are the durations in "
            "milliseconds? They must be seconds."
        )


def doubt_onsets(onset: Array, duration: Array, run_end: float, step: float | None) -> str:
    """Return a warning if the events leave most of the run empty, or seem to count volumes."""
    finite = np.isfinite(onset)
    onset, ends = onset[finite], (onset + np.fmax(duration, 0))[finite]
    if len(onset) < _FEW or not np.isfinite(run_end):
        return ""
    first, last = np.clip([onset.min(), ends.max()], 0, run_end)
    early = onset.max() < 0.5 * run_end and last < 0.6 * run_end
    as_volumes = step is not None and 0.85 * run_end < onset.max() * step <= run_end
    as_volumes = as_volumes and last < 0.75 * run_end and not (onset % 1).any()
    if not (early or as_volumes or last - first < 0.25 * run_end):
        return ""
    return (
        f"The events cover only {first:.4g} to {last:.4g} s of a run of {run_end:g} s. Are the "
        "onsets in volumes (scans) or minutes, or from another clock? They must be seconds from "
        "the first volume."
    )


def doubt_durations(onset: Array, duration: Array, names: Array, run_end: float) -> str:
    """Return a warning if a condition's events outlast the run, or its next two onsets."""
    long, doubtful = duration >= _ONE_FRAME, []
    for name in dict.fromkeys(names[long]):
        rows = names == name
        if long[rows].mean() > 0.5:
            gaps = np.diff(np.unique(onset[rows]))
            room = 2 * np.median(gaps) if len(gaps) >= _FEW else np.inf
            if np.median(duration[rows & long]) > min(room, 1.5 * run_end):
                doubtful.append(name)
    if not doubtful:
        return ""
    return (
        f"Most events of {name_some(doubtful)} outlast the next two, or the run. Are the "
        "durations in milliseconds, or the times at which events end? They must be seconds."
    )
