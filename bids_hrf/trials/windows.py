"""This module finds each trial's scans, and checks that trials can be fitted one at a time."""

from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.model.design import Design, repetition_time
from bids_hrf.notes import Note
from bids_hrf.trials.gaussian import MIN_SAMPLES

MAX_DURATION = 10.0  # seconds; longer events get a Gaussian only if a window is asked for
MIN_GAP = 12.0  # seconds that the main lobe of a response takes


@dataclass(frozen=True)
class Windows:
    """This lists the events that lie wholly within each run, in order of time, and their scans."""

    events: list[Array]
    scans: list[Array]


def trial_windows(design: Design, length: float | None) -> tuple[Windows | None, list[Note]]:
    """Return the windows, or None with the reason where Kruggel's model does not hold."""
    gaps = np.concatenate([np.diff(np.sort(run.events.onset)) for run in design.runs])
    gap = gaps.min(initial=np.inf)
    duration = float(np.median(np.concatenate([run.events.duration for run in design.runs])))
    blocks = duration > MAX_DURATION
    asked, length = length, length or min(gap, duration + design.grid.lags[-1])
    step = repetition_time([run.times for run in design.runs])
    size = int(length / step + 0.25)  # onsets are logged with some jitter
    causes = {
        f"Trials overlap (onsets as close as {gap:.3g} s)": gap + step / 4 < max(length, MIN_GAP),
        f"Trials have {size} samples, fewer than {MIN_SAMPLES}": size < MIN_SAMPLES,
        f"Events are blocks of {duration:.3g} s, whose response is a plateau": blocks and not asked,
    }
    if cause := next((text for text, holds in causes.items() if holds), None):
        text = (
            f"{cause}, so a Gaussian for each trial does not hold and its columns are n/a. Use "
            "each trial's magnitude, and the Gaussian fitted to each region's curve."
        )
        return None, [Note(text, warning=False)]
    events, scans = [], []
    for run in design.runs:
        order = np.argsort(run.events.onset)
        first = np.searchsorted(run.times, run.events.onset[order] - step / 4)
        whole = (first + size <= len(run.times)) & (run.events.onset[order] > run.times[0] - step)
        events.append(order[whole])
        scans.append(first[whole, None] + np.arange(size))
    notes = []
    if blocks:
        text = (
            f"Events last {duration:.3g} s, so each trial's Gaussian describes a whole block: its "
            "lag and dispersion include the block's length. The magnitudes allow for that length."
        )
        notes.append(Note(text, warning=False))
    return (Windows(events, scans) if sum(map(len, events)) else None), notes
