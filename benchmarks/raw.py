"""What the preparation of raw data achieves, on runs made from real volumes, by the command line.

``python -m benchmarks.raw [motion] [poses] [group] [speed]``
"""

import subprocess
import sys
import time
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage

from benchmarks import heads
from benchmarks.truth import random_events, response, table
from bids_hrf import load_results
from bids_hrf.preprocess.alignment import align
from bids_hrf.preprocess.brain import stripped
from bids_hrf.preprocess.motion import between_runs
from bids_hrf.preprocess.volume import Volume, distance
from bids_hrf.threads import map_threads, visible_cores

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def app(root, out, *flags, level="participant"):
    """Run the command, and return its seconds."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "bids_hrf", root, out, level, *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - start


def write_subject(root, rng, label, motions, name="axial", pose=None, events=None, **options):
    affine = heads.head(name)[1] if pose is None else pose @ heads.head(name)[1]
    for run, motion in enumerate(motions, 1):
        count = len(motion) // 4
        own = random_events(rng, heads.STEP * len(motion), "a", count) if events is None else events
        data = heads.scan(rng, name, motion, own, **options)
        heads.write_run(root, f"sub-{label}_task-t_run-{run}", data, affine, own)


def found_motion(out, label):
    """Return each run's parameters in mm and degrees."""
    tables = sorted(out.glob(f"sub-{label}/func/*_desc-confounds_timeseries.tsv"))
    scale = np.repeat([1, 180 / np.pi], 3)
    return [pd.read_csv(path, sep="\t")[MOTION].to_numpy() * scale for path in tables]


def points_of(fit):
    return apply_affine(fit.layout.grid.affine, fit.layout.grid.coordinates(fit.layout.indices))


def motion(folder, scans=150):
    rng, root = np.random.default_rng(0), folder / "motion"
    events = random_events(rng, heads.STEP * scans, "a", scans // 4)
    blocks = pd.DataFrame({"onset": np.arange(20, 2 * scans - 20, 40), "duration": 20})
    blocks["trial_type"], still = "a", np.zeros((2, scans, 6))
    moving = np.array([heads.wandering(rng, scans) for _ in range(2)])
    moving[1, :, :3] += np.array([3, 0, 4])
    nod = (heads.STEP * np.arange(scans) // 20 % 2)[:, None] * np.array([0, 0.3, 0.5, 0.5, 0, 0])
    late = response(heads.STEP * np.arange(scans), blocks)[:, None] * nod.max(axis=0)
    tremor = np.array([heads.wandering(rng, scans, 0.3) for _ in range(2)])
    subjects = {
        "still": (still, events, 0.5),
        "moving": (moving, events, 0.5),
        "nodding": (tremor + nod, blocks, 0.0),
        "lagging": (tremor + late / late.max() / 2, blocks, 0.0),
    }
    for label, (motions, own, height) in subjects.items():
        write_subject(root, np.random.default_rng(1), label, motions, events=own, height=height)
    rows = []
    modes = {"auto": [], "none": ["--preprocess", "none"]}
    for mode, flags in (modes | {"motion24": ["--confounds", "motion24", "outliers"]}).items():
        app(root, out := folder / f"motion_{mode}", "--no-report", *flags)
        for label, (_, _, height) in subjects.items():
            fit = load_results(out, sub=label)[0]
            apart, active = heads.distance(points_of(fit)), fit.stat("active", "a") > 0
            hits, silent = active & (apart < 13) & (height > 0), (apart > 20) | (height == 0)
            peak = np.median(fit.stat("ttp", "a")[hits]) if hits.any() else np.nan
            rate = np.mean(fit.stat("z", "a")[silent] > 1.645)
            rows.append([label, mode, int(hits.sum()), peak, int(active[silent].sum()), rate])
    error = np.abs(np.array(found_motion(folder / "motion_auto", "moving")) - moving).max(axis=1)
    table(
        ["run", "worst error, mm", "degrees"],
        [[i + 1, e[:3].max(), e[3:].max()] for i, e in enumerate(error)],
    )
    table(["head", "flags", "found", "peak (5 s)", "false", "silent at p < .05"], rows)


def placed(name, folder):
    """Return the transform from a slab to the axial one: the head moved between them."""
    volumes = (Volume(*heads.head(own)) for own in (name, "axial"))
    return between_runs(*volumes, folder)[0]


def poses(folder, count=5):
    rng = np.random.default_rng(0)
    cases = [(name, heads.random_pose(rng, name)) for name in heads.SLABS for _ in range(count)]
    found = map_threads(
        lambda case: align(Volume(*heads.head(case[0])).moved(case[1]), folder),
        cases,
        visible_cores(),
    )
    back = {name: np.linalg.inv(placed(name, folder)) for name in heads.SLABS}
    whole = [
        f.transform @ pose @ back[name]
        for f, (name, pose) in zip(found, cases, strict=True)
        if f.passed
    ]
    points = stripped(Volume(*heads.head("axial"))).points()
    apart = [distance(*pair, points) for pair in combinations(whole, 2)]
    table(
        ["poses", "flagged", "mean distance, mm", "worst pair"],
        [[len(cases), len(cases) - len(whole), np.mean(apart), max(apart)]],
    )


def group(folder, count=8, scans=100):
    rng, root, out = np.random.default_rng(0), folder / "group", folder / "group_out"
    for index in range(count):
        name, motions = heads.SLABS[index % 3], [heads.wandering(rng, scans, 1)]
        place = apply_affine(np.linalg.inv(placed(name, folder)), heads.PLACE)
        write_subject(
            root, rng, index + 1, motions, name, heads.random_pose(rng, name), place=place
        )
    app(root, out)
    app(root, out, level="group")
    fit = load_results(out, group=True)[0]
    labels = ndimage.label(fit.image(fit.stat("active", "a")).get_fdata())[0]
    largest = np.argwhere(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
    centre = apply_affine(fit.layout.grid.affine, largest.mean(axis=0))
    truth = apply_affine(align(Volume(*heads.head("axial")), folder).transform, heads.PLACE)
    table(
        ["voxels in the largest cluster", "in others", "its centre", "mm from the region"],
        [
            [
                len(largest),
                int((labels > 0).sum()) - len(largest),
                str(centre.round()),
                np.linalg.norm(centre - truth),
            ]
        ],
    )


def speed(folder, scans=300):
    rng, root = np.random.default_rng(0), folder / "speed"
    write_subject(root, rng, "01", [heads.wandering(rng, scans, 1) for _ in range(2)])
    rows = []
    for flags in ([], ["--no-report"]):
        none, auto = (
            app(root, folder / f"speed_{mode}{len(flags)}", "--preprocess", mode, *flags)
            for mode in ("none", "auto")
        )
        rows.append([" ".join(flags) or "with the report", none, auto, auto / none])
    table(["", "none, s", "auto, s", "ratio"], rows)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ("motion", "poses", "group", "speed"):
            globals()[part](Path(scratch))
