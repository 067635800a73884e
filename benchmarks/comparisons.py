"""Size and delay on every design: ``python -m benchmarks.comparisons [PART...]``.

The parts are conditions, groups, regions, one, power and real. A "region" is a study of its own
with half a voxel's noise. Amplitude and latency vary between subjects; a subject's conditions and
regions share its latency up to ``OWN_SD``.
"""

import sys
import warnings
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.calibration import run_tests
from benchmarks.designs import AMPLITUDE_SD, DESIGNS, LATENCY_SD, coloured, courses
from benchmarks.group_level import each_design
from benchmarks.second_level import group_fit
from benchmarks.truth import hrf, real_runs, table
from bids_hrf import fit_hrf
from bids_hrf.analysis.across_fits import laid_out
from bids_hrf.inference.features import AMPLITUDE, DELAY
from bids_hrf.inference.results import MEAN, TestKey
from bids_hrf.inference.second_level.model import between_regions as regions_test

SUBJECTS, OWN_SD = 20, 0.2
REGION = 2 * 1.6  # times the design's weak height: half the noise, and 0.4 sd in jittered events

# The first side's height, both sides' peak, and how much later the first side is.
KINDS = {"null": (1, 5, 0), "1 s": (1, 5, 1), "0.5 s": (1, 5, 0.5)}
KINDS |= {f"twice at {peak:g} s": (2, peak, 0) for peak in (3.5, 5, 7)}


def stretched(peak):
    """The canonical curve, stretched to peak then."""
    return lambda lags: hrf(lags * 5 / peak)


def signal(rng, design, events, name, first, shared, factor=REGION):
    """One side's response (scans x regions), for each kind in turn. ``shared`` is (2 x regions)."""
    parts = []
    for (ratio, peak, late), (gain, delay) in zip(
        KINDS.values(), np.split(shared, len(KINDS), axis=1), strict=True
    ):
        height = factor * design.height * (ratio if first else 1) / np.sqrt(ratio)
        delays = delay + late * first + rng.normal(0, OWN_SD, len(delay))
        parts.append(height * gain * courses(design.times, events, name, delays, stretched(peak)))
    return np.hstack(parts)


def person(rng, size):
    return rng.normal([[1], [0]], [[AMPLITUDE_SD], [LATENCY_SD]], (2, size * len(KINDS)))


def summary(rng, design, events, signals):
    data = signals + coloured(rng, design, signals.shape[1])
    return run_tests(data.astype(np.float32), events, design.times).statistics


def measures(zsigned, delay, error, zdelay):
    """Each kind's shares that pass (of all regions), and how a delay reads where it is defined."""
    found = {}
    for kind, own in zip(KINDS, np.split(np.arange(len(delay)), len(KINDS)), strict=True):
        known = own[np.isfinite(delay[own])]
        covered = np.abs(delay[known] - KINDS[kind][2]) <= 1.96 * error[known]
        found[kind] = {
            "size": np.mean(np.abs(zsigned[own]) > 1.96),
            "delay": np.mean(np.abs(zdelay[own]) > 1.96),
            "defined": len(known) / len(own),
            "reads": float(np.mean(delay[known])) if len(known) else np.nan,
            "covers": covered.mean() if len(known) else np.nan,
        }
    return found


def _of_tests(size, delay):
    return measures(size.signed_z, delay.estimate, delay.widened_se, delay.signed_z)


def between_conditions(name, size, seed=0, factor=REGION):
    design, rng, fits = DESIGNS[name], np.random.default_rng(seed), []
    if len(design.conditions) < 2:
        return None
    for _ in range(SUBJECTS):
        events, shared = design.draw(rng), person(rng, size)
        both = sum(signal(rng, design, events, own, own == "a", shared, factor) for own in "ab")
        fits.append(summary(rng, design, events, both))
    tests = group_fit(fits, (), {"d": {"a": 1, "b": -1}}).tests
    return _of_tests(tests[TestKey("d", MEAN, AMPLITUDE)], tests[TestKey("d", MEAN, DELAY)])


def between_groups(name, size, seed=0, factor=REGION):
    design, rng, fits = DESIGNS[name], np.random.default_rng(seed), []
    cells = np.repeat(["x", "y"], SUBJECTS)
    for cell in cells:
        events = design.draw(rng)
        own = signal(rng, design, events, "a", cell == "y", person(rng, size), factor)
        fits.append(summary(rng, design, events, own))
    tests = group_fit(fits, "a", g=cells == "y").tests
    return _of_tests(tests[TestKey("a", "g", AMPLITUDE)], tests[TestKey("a", "g", DELAY)])


def between_regions(name, size, seed=0):
    design, rng, fits = DESIGNS[name], np.random.default_rng(seed), []
    for _ in range(SUBJECTS):
        events, shared = design.draw(rng), person(rng, size)
        both = np.hstack([signal(rng, design, events, "a", first, shared) for first in (1, 0)])
        fits.append(summary(rng, design, events, both))
    test = regions_test(*laid_out(fits), "a", np.arange(both.shape[1]).reshape(2, -1).T)[DELAY]
    return measures(np.nan * test.z, test.estimate, test.widened_se, test.signed_z)


def in_one_subject(name, size, seed=0, factor=2 * REGION):
    """Between conditions within one fit, where only noise varies."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    if len(design.conditions) < 2:
        return None
    events, parts = design.draw(rng), []
    for ratio, peak, late in KINDS.values():
        first, second = (
            courses(design.times, events, own, [delay], stretched(peak))
            for own, delay in (("a", late), ("b", 0))
        )
        both = factor * design.height * (ratio * first + second) / np.sqrt(ratio)
        parts.append(both + coloured(rng, design, size))
    found = fit_hrf(np.hstack(parts), events, design.times, contrast=["AB=a-b"]).stats
    return measures(*(found[stat]["AB"] for stat in ("zsigned", "delay", "delaysd", "zdelay")))


def report(study, size=800):
    twice = [kind for kind in KINDS if kind.startswith("twice")]
    columns = {"null: size": ("null", "size"), "null: delay": ("null", "delay")}
    columns |= {kind: (kind, "delay") for kind in twice}
    columns |= {f"1 s: {m}": ("1 s", m) for m in ("size", "defined", "reads", "covers", "delay")}
    columns |= {"0.5 s: delay": ("0.5 s", "delay"), "twice: size": (twice[1], "size")}
    found = each_design(study, size)
    rows = [[n, *(row[k][m] for k, m in columns.values())] for n, row in found.items() if row]
    table(["design", *columns], rows)


def power():
    """On the jittered design, by the height of the response."""
    rows = [
        [
            height,
            between_conditions("jittered", 1_000, 0, 8 * height)["0.5 s"]["delay"],
            between_groups("jittered", 1_000, 0, 8 * height)["1 s"]["delay"],
        ]
        for height in (0.25, 0.4, 0.5, 0.6)
    ]
    table(["peak over a voxel's noise sd", "0.5 s between conditions", "1 s between groups"], rows)


def against_nilearn(name):
    """Return both signed z of sound less vision, or house less face."""
    from nilearn.glm.first_level import FirstLevelModel
    from nilearn.maskers import NiftiMasker

    runs, events, times = real_runs(name)[:3]
    names = sorted(set(pd.concat(events).trial_type))
    plus, minus = (
        [n for n in names if word in n]
        for word in {"localizer": ("audio", "video"), "haxby": ("house", "face")}[name]
    )
    text = f"({'+'.join(plus)})-({'+'.join(minus)})"
    ours = fit_hrf(runs, events, times, contrast=[f"d={text}"]).stats["zsigned"]["d"]
    images = [nib.Nifti1Image(run.T[:, None, None] + 100, np.eye(4)) for run in runs]
    mask = NiftiMasker(nib.Nifti1Image(np.ones((len(ours), 1, 1)), np.eye(4))).fit()
    model = FirstLevelModel(t_r=times[0][1] - times[0][0], hrf_model="spm", mask_img=mask)
    with warnings.catch_warnings(action="ignore"):  # of events without a duration
        model.fit(images, [own[["onset", "duration", "trial_type"]] for own in events])
    return ours, model.compute_contrast([text] * len(runs)).get_fdata().ravel()


def real():
    rows = []
    for name in ("localizer", "haxby"):
        ours, theirs = against_nilearn(name)
        rows.append([name, np.corrcoef(ours, theirs)[0, 1], np.mean(ours[theirs > 3.1] > 0)])
    table(["data", "correlation with nilearn", "positive where its z is above 3.1"], rows)


if __name__ == "__main__":
    parts = {
        "conditions": partial(report, between_conditions),
        "groups": partial(report, between_groups),
        "regions": partial(report, between_regions),
        "one": partial(report, in_one_subject),
        "power": power,
        "real": real,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
