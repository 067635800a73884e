"""Simulated and real data for benchmarks and tests. Nothing here uses the package's code."""

import json
import os
from math import factorial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import signal

FINE = np.arange(0, 40, 0.01)


def hrf(times, peak=5.0):
    """SPM's double gamma, stretched in time to peak at ``peak``, with a height of 1."""

    def shape(t):
        t = np.clip(t, 0, 1e3)
        return np.exp(-t) * t**5 * (1 / factorial(5) - t**10 / factorial(15) / 6)

    return shape(np.asarray(times) * 5 / peak) / shape(5.0)


def response(times, events, curve=hrf, condition=None):
    """Sum ``curve`` over the events; a lasting event is many impulses, per second of stimulus."""
    if condition is not None:
        events = events[events.trial_type == condition]
    values, total = curve(FINE), np.zeros(len(times))
    for onset, duration in zip(events.onset, events.duration, strict=True):
        count = max(round(duration / 0.02), 1)
        starts = onset + (np.arange(count) + 0.5) * duration / count
        each = np.interp(times[:, None] - starts, FINE, values, left=0, right=0)
        total += each.mean(axis=1) * (duration or 1)
    return total


def random_events(rng, length, conditions="ab", count=30, duration=0.0):
    """Events at uniformly random times, ``count`` for each condition."""
    names = np.repeat(list(conditions), count)
    onsets = rng.uniform(0, length - 10, len(names))
    return pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": names})


def noise(rng, n_scans, n_voxels, ar=0.0, white=0.0, cycles=0.0):
    """Noise of unit variance: AR(1), with a share ``white`` of the variance independent.

    ``cycles`` adds as much again of an oscillation with that many cycles a scan, like breathing.
    """
    if cycles:
        phase = np.cumsum(rng.normal(2 * np.pi * cycles, 0.15, (n_scans, n_voxels)), axis=0)
        phase += rng.uniform(0, 2 * np.pi, n_voxels)
        return noise(rng, n_scans, n_voxels, ar, white) + np.sqrt(2) * np.sin(phase)
    drawn = rng.standard_normal((n_scans + 100, n_voxels))
    coloured = signal.lfilter([np.sqrt(1 - ar**2)], [1, -ar], drawn, axis=0)[100:]
    if not white:
        return coloured
    return np.sqrt(1 - white) * coloured + np.sqrt(white) * rng.standard_normal(coloured.shape)


def data_folder():
    """The folder of real datasets."""
    if "BIDS_HRF_TEST_DATA" not in os.environ:
        raise SystemExit("Set BIDS_HRF_TEST_DATA to the folder with localizer/ and haxby/.")
    return Path(os.environ["BIDS_HRF_TEST_DATA"])


def real_runs(name):
    """A real dataset's runs in percent signal change, its events and its scan times."""
    root = data_folder() / name
    step = json.loads(next(root.glob("task-*_bold.json")).read_text())["RepetitionTime"]
    files = sorted(root.glob("sub-01/func/*_bold.nii.gz"))
    images = [np.asanyarray(nib.load(file).dataobj) for file in files]
    mask = np.all([image.min(axis=3) > 0 for image in images], axis=0)
    runs = [image[mask].T.astype(float) for image in images]
    events = [pd.read_csv(str(f).replace("bold.nii.gz", "events.tsv"), sep="\t") for f in files]
    times = [np.arange(len(run)) * step for run in runs]
    return [100 * (run / run.mean(axis=0) - 1) for run in runs], events, times


def table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print()
