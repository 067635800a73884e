"""A real group study: ``python -m benchmarks.dots [PART...]``.

The parts are published, splits and shifts. The data are six regions in 32 subjects, from Bang and
Fleming 2018. Trials that are split at random have real responses and real noise, and no difference.
"""

from functools import cache

import numpy as np
import pandas as pd

from benchmarks.calibration import run_tests
from benchmarks.truth import data_folder

REGIONS = ["V5", "IPS", "preSMA", "rlPFC", "vstriatum", "pgACC"]
EFFECTS = {
    "coherence": {"hl": 1, "hh": 1, "ll": -1, "lh": -1},
    "distance": {"lh": 1, "hh": 1, "ll": -1, "hl": -1},
    "interaction": {"ll": 1, "hh": 1, "lh": -1, "hl": -1},
}


@cache
def subjects():
    """Each subject's runs: lists of series (scans x regions), of events and of scan times."""
    root, found = data_folder() / "dots", []
    for folder in sorted(root.glob("sub-*")):
        files = sorted(root.glob(f"derivatives/regions/{folder.name}/func/*.tsv"))
        series = [pd.read_csv(file, sep="\t")[REGIONS].to_numpy() for file in files]
        events = [pd.read_csv(f, sep="\t") for f in sorted(folder.glob("func/*_events.tsv"))]
        found.append((series, events, [1.68 + 3.36 * np.arange(len(run)) for run in series]))
    return found


def in_cells(events):
    """Name each trial by its levels of coherence and distance, such as ``hl``."""
    cells = events.coherence.str[0] + events.distance.str[0]
    return events.assign(trial_type=cells.where(events.trial_type == "dots", events.trial_type))


def split_statistics(seed, share=0.5, duration=0.0, shift=0.0):
    """Call a random ``share`` of the trials a and the others b, and make a ``shift`` s later."""
    rng = np.random.default_rng(seed)

    def split(events):
        events, trials = events.copy(), events.trial_type == "dots"
        first = rng.permutation(trials.sum()) < share * trials.sum()
        events.loc[trials, "trial_type"] = np.where(first, "a", "b")
        events.loc[trials, "duration"] = duration
        return events.assign(onset=events.onset - shift * (events.trial_type == "a"))

    return [run_tests(y, list(map(split, e)), times).statistics for y, e, times in subjects()]
