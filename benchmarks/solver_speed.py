"""Estimation alone, on arrays: 300 scans x 4 conditions, beside peers in the same run."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

from benchmarks.processes import released
from benchmarks.truth import noise, random_events, response, table
from bids_hrf import ModelSettings, fit_hrf
from bids_hrf.estimators.ecm_plain import plain_ecm
from bids_hrf.model.design import build_design


def brain(n_voxels, seed=0):
    """Return data of which every tenth voxel responds, with events and scan times."""
    rng = np.random.default_rng(seed)
    times, events = np.arange(300) * 2.0, random_events(rng, 600, "abcd", 30)
    data = noise(rng, 300, n_voxels)
    signals = np.column_stack([response(times, events, condition=name) for name in "abcd"])
    data[:, ::10] += signals @ rng.uniform(0.3, 2, (4, len(data[0, ::10])))
    return data, events, times


def seconds(work, repeats=3):
    """Return the median time of a call."""
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        taken.append(time.perf_counter() - start)
    return float(np.median(taken))


def ecm_seconds(n_voxels=20_000):
    """Time per-condition ECM, in whichever version is imported."""
    data, events, times = brain(n_voxels)
    options = {"noise": "white", "curves_only": True, "method": "ecm"}
    return seconds(lambda: fit_hrf(data, events, times, **options), 1)


def ecm_beside(commit):
    """Return the median seconds at that commit, and now, taking turns."""
    code = "from benchmarks.solver_speed import ecm_seconds; print(ecm_seconds())"
    with TemporaryDirectory() as folder:
        old = released(commit, Path(folder))[1] + os.pathsep + str(Path.cwd())
        command = ["env", old, sys.executable, "-P", "-c", code]
        turns = [(float(subprocess.check_output(command)), ecm_seconds()) for _ in range(3)]
    return np.median(turns, axis=0).tolist()


def main():
    data, events, times = brain(100_000)
    fir = make_first_level_design_matrix(
        times, events.assign(duration=2.0), "fir", high_pass=1 / 128, fir_delays=range(15)
    )
    design, settings = build_design(events, times), ModelSettings()

    def ours(n_voxels, **options):
        part = data[:, :n_voxels]
        return lambda: fit_hrf(part, events, times, noise="white", curves_only=True, **options)

    cases = {
        "nilearn FIR, AR(1)": (100_000, lambda: run_glm(data, fir.to_numpy(), "ar1"), 3),
        "eps-map": (100_000, ours(100_000, method="eps-map"), 3),
        "learned": (100_000, ours(100_000), 3),
        "ecm, shared prior": (100_000, ours(100_000, method="ecm", ecm_prior="shared"), 3),
        "ecm, per condition": (20_000, ours(20_000, method="ecm"), 1),
        "ecm, per condition, one core": (5_000, ours(5_000, method="ecm", threads=1), 3),
        "ecm, plain iteration": (
            5,
            lambda: [plain_ecm([y], design, settings) for y in data.T[:5]],
            1,
        ),
        "gibbs": (8_192, ours(8_192, method="gibbs"), 1),
        "spm-map": (100_000, ours(100_000, method="spm-map"), 1),
    }
    rows = []
    for name, (n_voxels, work, repeats) in cases.items():
        taken = seconds(work, repeats)
        rows.append([name, f"{n_voxels:,}", taken, n_voxels / taken])
    table(
        ["method", "voxels", "seconds", "voxels/s", "speed / nilearn's"],
        [[*row[:3], f"{row[3]:,.1f}", row[3] / rows[0][3]] for row in rows],
    )
    before, now = ecm_beside("9aaaffd")
    table(["ecm at 9aaaffd, s", "now", "ratio"], [[before, now, before / now]])


if __name__ == "__main__":
    main()
