"""The designs that every statistical claim must hold on, and subjects simulated under them.

Nothing here uses the package's code. Noise has unit sd, so heights are in noise sd.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg, signal

from benchmarks.truth import data_folder, hrf, noise

STEP = 0.02  # seconds between the points of a simulated time course
AMPLITUDE_SD, LATENCY_SD = 0.3, 0.5  # between subjects
_SHIFTS = np.arange(-100, 101) * STEP


@dataclass(frozen=True)
class Design:
    """``draw`` gives one subject's events. ``height`` is a weak but realistic peak.

    The first two conditions in name order are the ones that benchmarks test. ``blocks`` marks
    a design whose first condition lasts so long that it says little about latency.
    """

    draw: Callable[[np.random.Generator], pd.DataFrame]
    tr: float
    seconds: float
    height: float
    blocks: bool = False
    start_time: float = 0.0
    colour: dict = field(default_factory=lambda: {"ar": 0.3})
    real: bool = False

    @property
    def times(self):
        return np.arange(round(self.seconds / self.tr)) * self.tr + self.start_time

    @property
    def conditions(self):
        return sorted(set(self.draw(np.random.default_rng(0)).trial_type))

    def halved(self):
        """The same design with a run half as long, and so half the trials."""

        def draw(rng):
            return self.draw(rng).query(f"onset < {self.seconds / 2}")

        return replace(self, draw=draw, seconds=self.seconds / 2)


def _events(onsets, names, duration=0.0):
    names = np.resize(list(names), len(onsets))
    return pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})


def _jittered(grid=None, duration=0.0, count=40, end=510):
    def draw(rng):
        onsets = np.cumsum(2 + rng.exponential(4, 2 * count))
        onsets = np.round(onsets / grid) * grid if grid else onsets
        return _events(onsets, rng.permutation(list("ab") * count), duration)[onsets < end]

    return draw


def _periodic(period, names, duration, count):
    return lambda rng: _events(10 + period * np.arange(float(count)), names, duration)


def _uneven_blocks(rng):
    return _events(np.cumsum(20 + rng.uniform(10, 25, 10)) - 20, "ab", 20.0).query("onset < 380")


def _mixed(rng):
    starts = 10 + 50.0 * np.arange(9)
    inside = np.concatenate([start + np.sort(rng.uniform(0, 29, 3)) for start in starts])
    return pd.concat([_events(inside, "a"), _events(starts, "b", 30.0)], ignore_index=True)


def _one_order(rng):
    fixed = np.random.default_rng(1)
    onsets = np.cumsum(
        fixed.choice([2.4, 2.7, 3.0, 3.3, 3.6, 6.0, 6.3], 80, p=[0.17] * 5 + [0.075] * 2)
    )
    return _events(onsets, fixed.permutation(list("abcdefghij") * 8))


@cache
def _published(file, column, rest, first):
    """Read a real events file. The conditions are renamed a, b, ..., with ``first`` as a."""
    table = pd.read_csv(
        data_folder() / file,
        sep="\t",
        usecols=["onset", "duration", column],
        decimal="," if "illusion" in file else ".",
        na_values=["n/a"],
        keep_default_na=False,
    ).dropna()
    table = table[(table[column] != rest) & (table.onset >= 0)]
    order = list(dict.fromkeys([*first, *table[column].value_counts(sort=False).index]))
    names = table[column].map(dict(zip(order, "abcdefghijklmnop", strict=False)))
    return _events(table.onset.to_numpy(), names, table.duration.to_numpy())


def _real(file, tr, seconds, height, column="trial_type", rest=None, first=(), blocks=False):
    file = file if "/" in file else f"events/{file}.tsv"
    return Design(
        lambda rng: _published(file, column, rest, first), tr, seconds, height, blocks, real=True
    )


DESIGNS = {
    "jittered": Design(_jittered(), 2.0, 520, 0.25),
    "on the grid, TR 2 s": Design(_jittered(2.0), 2.0, 520, 0.25),
    "on the grid, TR 3 s": Design(_jittered(3.0), 3.0, 520, 0.27),
    "on the grid, 1 s events, StartTime 1 s": Design(
        _jittered(2.0, 1.0), 2.0, 520, 0.25, start_time=1.0
    ),
    "every 16 s": Design(_periodic(16, "a", 0.0, 30), 2.0, 500, 0.3),
    "every 16 s, A and B in turn": Design(_periodic(16, "ab", 0.0, 30), 2.0, 500, 0.4),
    "blocks, 20 s on and off": Design(_periodic(40, "a", 20.0, 8), 2.0, 340, 0.05, True),
    "blocks, 16 s A, rest, B, rest": Design(_periodic(32, "ab", 16.0, 14), 2.0, 460, 0.05, True),
    "blocks, 20 s with uneven rests": Design(_uneven_blocks, 2.0, 400, 0.06, True),
    "mixed": Design(_mixed, 2.0, 460, 0.25),
    "TR 0.7 s": Design(
        _jittered(), 0.7, 420, 0.25, colour={"ar": 0.85, "white": 0.5, "cycles": 0.21}
    ).halved(),
    "one order, 10 conditions": Design(_one_order, 2.4, 300, 0.55),
    "localizer": _real("localizer/sub-01/func/sub-01_task-localizer_events.tsv", 2.4, 300, 0.55),
    "ds000030 stop signal": _real(
        "ds000030_stopsignal", 2.0, 368, 0.25, rest="NULL", first=("STOP",)
    ),
    "ds000117 faces": _real("ds000117_facerecognition", 2.0, 416, 0.3, "stim_type"),
    "ds000164 Stroop": _real("ds000164_stroop", 1.5, 555, 0.25, "condition"),
    "ds002 classification": _real("ds002_deterministicclass", 2.0, 360, 0.12),
    "ds002338 imagery": _real("ds002338_MIpost", 1.0, 340, 0.035, rest="Rest", blocks=True),
    "ds002872 illusion": _real("ds002872_illusion", 1.224, 420, 0.08, blocks=True),
    "ds003858 incentives": _real("ds003858_MID", 2.0, 900, 0.07, blocks=True),
}
# The design on which the tests of width and undershoot have their stated power.
LONG_JITTERED = Design(_jittered(count=48, end=585), 2.0, 600, 0.25)


def available():
    """The names of the designs that can be built here: the real ones need their files."""
    return [
        name
        for name, design in DESIGNS.items()
        if not design.real or "BIDS_HRF_TEST_DATA" in os.environ
    ]


def courses(times, events, condition, delays, curve=hrf):
    """Return one condition's response (scans x delays) for ``curve`` shifted by each delay."""
    origin, stimulus = 60.0, np.zeros(round((times[-1] + 200) / STEP))
    own = events[events.trial_type == condition]
    lasting = own.duration[own.duration > 0]
    unit = min(lasting.median(), 1.0) if len(lasting) else 1.0
    for onset, duration in zip(own.onset, own.duration, strict=True):
        first, count = round((onset + origin) / STEP), max(round(duration / STEP), 1)
        stimulus[first : first + count] += (duration / unit if duration else 1) / count
    fine = signal.fftconvolve(stimulus, curve(np.arange(0, 40, STEP)))
    return fine[np.round((times[:, None] + origin - np.asarray(delays)) / STEP).astype(int)]


def mean_curve(lags, late=0.0, curve=hrf):
    """The mean over subjects of a response of height 1, which their latencies blur."""
    weights = np.exp(-0.5 * (_SHIFTS / LATENCY_SD) ** 2)
    return curve(np.asarray(lags)[:, None] - late - _SHIFTS) @ weights / weights.sum()


def coloured(rng, design, n_voxels):
    """The design's noise (scans x voxels), of unit sd."""
    drawn = noise(rng, len(design.times), n_voxels, **design.colour)
    return drawn / np.sqrt(2) if "cycles" in design.colour else drawn


def responses(rng, design, events, heights, late=0.0, curve=hrf):
    """One subject's signal (scans x voxels) for ``heights``, a value for each voxel by condition.

    Each voxel draws the subject's amplitude and latency anew, as if it were a study of its own.
    """
    size = len(next(iter(heights.values())))
    gain = rng.normal(1, AMPLITUDE_SD, size)
    delays = late + rng.normal(0, LATENCY_SD, size)
    return gain * sum(
        height * courses(design.times, events, name, delays, curve)
        for name, height in heights.items()
    )


@cache
def _whitener(n_scans, ar=0.0, white=0.0, cycles=0.0):
    lags = np.arange(n_scans)
    correlation = (1 - white) * ar**lags + white * (lags == 0)
    if cycles:
        correlation += np.cos(2 * np.pi * cycles * lags) * np.exp(-(0.15**2) * lags / 2)
    return linalg.inv(linalg.cholesky(linalg.toeplitz(correlation), lower=True))


def canonical_betas(design, events, data):
    """The canonical GLM's betas by condition. It is given the true noise model."""
    times, names = design.times, sorted(set(events.trial_type))
    cosines = np.arange(int(2 * len(times) * design.tr / 128) + 1)
    drift = np.cos(np.pi * np.outer((np.arange(len(times)) + 0.5) / len(times), cosines))
    matrix = np.hstack([*(courses(times, events, name, [0.0]) for name in names), drift])
    whitener = _whitener(len(times), **design.colour)
    return dict(zip(names, linalg.pinv(whitener @ matrix) @ whitener @ data, strict=False))
