"""Slopes of a response on a column of its events: ``python -m benchmarks.modulators``.

The column is a gain of 10 to 40. One sd of it changes the response by half its mean height.
Heights are multiples of each design's weak one: 5 in one subject (15 if strong), 2 in a group.
"""

import logging

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.calibration import rates
from benchmarks.designs import DESIGNS, coloured, courses
from benchmarks.group_level import each_design
from benchmarks.truth import hrf, table
from bids_hrf import analyse_regions, compare_fits, fit_hrf

GAINS = np.arange(10.0, 41, 5)
SLOPE = 0.5 / GAINS.std()  # for each unit of gain, in mean heights


def with_gains(rng, design):
    events = design.draw(rng)
    return events.assign(gain=rng.choice(GAINS, len(events)))


def slope_course(times, events, peak=5.0, condition="a"):
    """The signal of a slope of 1 (scans), made one value of the column at a time."""
    own = events[events.trial_type == condition]
    lasting = own.duration[own.duration > 0]
    total = np.zeros(len(times))
    for gain, rows in own.groupby("gain"):
        some = rows.duration[rows.duration > 0]
        unit = min(some.median(), 1) / min(lasting.median(), 1) if len(some) else 1
        course = courses(times, rows, condition, [0.0], lambda t: hrf(t, peak))[:, 0]
        total += (gain - own.gain.mean()) * unit * course
    return total


def brain(rng, design, size, height, peak):
    """Return events and data: voxels with mean and slope, with a mean alone, and silent ones."""
    events = with_gains(rng, design)
    mean = height * sum(
        courses(design.times, events, name, [0.0]) for name in design.conditions[:2]
    )
    data = coloured(rng, design, 6 * size)
    data[:, : 2 * size] += mean
    data[:, :size] += height * SLOPE * slope_course(design.times, events, peak)[:, None]
    return events, data.astype(np.float32)


def _fit(events, data, design):
    return fit_hrf(data, events, design.times, modulators=["gain"], threads=1)


def one_subject(name, size, seed=0, strength=5.0):
    """Return the slope's height over the truth, and its peak, in voxels and in their region."""
    design, rng, found = DESIGNS[name], np.random.default_rng(seed), {}
    height = strength * design.height
    for peak in (5.0, 7.0):
        events, data = brain(rng, design, size, height, peak)
        fit = _fit(events, data, design)
        labels = (np.arange(6 * size) // 10 + 1) * (np.arange(6 * size) < size)
        region = analyse_regions(fit, labels, single_trials=False).fit
        for place, own, count in (("voxel", fit, size), ("region", region, size // 10)):
            found[f"{place}, {peak:g} s"] = [
                np.nanmedian(own.stats["height"]["a:gain"][:count]) / (height * SLOPE),
                np.nanmedian(own.stats["ttp"]["a:gain"][:count]),
            ]
    return found


def null_slopes(name, size, seed=0, strength=5.0):
    """Return the false positives of slopes beside strong means: canonical, and peaking at 7 s."""
    design, rng, z = DESIGNS[name], np.random.default_rng(seed), []
    for _ in range(5):
        events, data = with_gains(rng, design), coloured(rng, design, size)
        for voxels, peak in ((slice(0, None, 2), 5.0), (slice(1, None, 2), 7.0)):
            course = courses(design.times, events, "a", [0.0], lambda t, p=peak: hrf(t, p))
            data[:, voxels] += strength * design.height * course
        z.append(_fit(events, data.astype(np.float32), design).stats["z"]["a:gain"])
    return rates(np.concatenate(z))


def group(name, size, seed=0, strength=2.0, n_subjects=16):
    """Return the group's slope at 7 s over the truth, its peak, and a null slope's rates."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    height = strength * design.height
    fits = [_fit(*brain(rng, design, size, height, 7.0), design) for _ in range(n_subjects)]
    found = compare_fits(fits, sign_flips=20)
    slope = [np.nanmedian(found.stat(stat, "a:gain")[:size]) for stat in ("height", "ttp")]
    return {
        "group, 7 s": [slope[0] / (height * SLOPE), slope[1]],
        "group null": rates(found.stat("z", "a:gain")[size : 2 * size]),
    }


def against_nilearn(name, size, seed=0):
    """Return the correlation of the signed z with that of nilearn's canonical GLM."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

    design, rng = DESIGNS[name], np.random.default_rng(seed)
    events, data = brain(rng, design, size, 3 * design.height, 5.0)
    centred = events.gain - events.groupby("trial_type").gain.transform("mean")
    slopes = events.assign(trial_type=events.trial_type + "gain", modulation=centred)
    both = pd.concat([events.assign(modulation=1.0), slopes]).drop(columns="gain")
    matrix = make_first_level_design_matrix(design.times, both, "spm", high_pass=1 / 128)
    labels, results = run_glm(data, matrix.to_numpy(), "ar1")
    z = compute_contrast(labels, results, 1.0 * (matrix.columns == "again")).z_score()
    return stats.pearsonr(z, _fit(events, data, design).stats["zsigned"]["a:gain"])[0]


def _study(name, size, seed):
    logging.getLogger("bids_hrf").setLevel(logging.ERROR)
    found = one_subject(name, size, seed) | group(name, 3 * size, seed)
    found["voxel, 7 s, strong"] = one_subject(name, size, seed, 15.0)["voxel, 7 s"]
    return found | {
        "null": null_slopes(name, 10 * size, seed),
        "nilearn": [against_nilearn(name, size, seed)],
    }


if __name__ == "__main__":
    found = each_design(_study, 200)
    columns = list(next(iter(found.values())))
    rows = [
        [name, *(" / ".join(f"{value:.3g}" for value in own[key]) for key in columns)]
        for name, own in found.items()
    ]
    table(["design", *columns], rows)
