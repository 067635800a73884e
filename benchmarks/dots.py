"""A real group study: ``python -m benchmarks.dots [PART...]``.

The parts are published, splits and shifts. The data are six regions in 32 subjects, from Bang and
Fleming 2018. Trials that are split at random have real responses and real noise, and no difference.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.calibration import run_tests
from benchmarks.second_level import group_fit
from benchmarks.truth import data_folder, table
from bids_hrf.inference.features import AMPLITUDE
from bids_hrf.inference.results import MEAN, TestKey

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


def canonical_z(weights):
    """The z of a t test of nilearn's canonical betas, fitted with AR(1) noise, in each region."""
    from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

    effects = []
    for series, events, times in subjects():
        betas = []
        for data, trials, scans in zip(series, map(in_cells, events), times, strict=True):
            trials = trials[["onset", "duration", "trial_type"]]
            with warnings.catch_warnings(action="ignore"):
                matrix = make_first_level_design_matrix(scans, trials, "spm", high_pass=1 / 128)
            labels, fits = run_glm(data, matrix.to_numpy())
            contrast, beta = np.array([weights.get(name, 0) for name in matrix]), np.empty(6)
            for label, fit in fits.items():
                beta[labels == label] = contrast @ fit.theta
            betas.append(beta)
        effects.append(np.mean(betas, axis=0))
    t = stats.ttest_1samp(effects, 0).statistic
    return stats.norm.isf(stats.t.sf(t, len(effects) - 1))


def published_effects():
    """The effects that the authors found, with their z and ours."""
    statistics = [run_tests(y, list(map(in_cells, e)), t).statistics for y, e, t in subjects()]
    tests = group_fit(statistics, (), EFFECTS).tests
    theirs = pd.read_csv(data_folder() / "dots/sourcedata/published_z.tsv", sep="\t", index_col=0)
    found = theirs.stack().loc[lambda z: z.abs() > 1.96].to_frame("authors")
    ours = {effect: tests[TestKey(effect, MEAN, AMPLITUDE)].signed_z for effect in EFFECTS}
    return found.assign(zsigned=[ours[effect][REGIONS.index(roi)] for roi, effect in found.index])


def published():
    usual = {effect: canonical_z(weights) for effect, weights in EFFECTS.items()}
    rows = [
        [f"{region}, {effect}", authors, usual[effect][REGIONS.index(region)], ours]
        for (region, effect), authors, ours in published_effects().itertuples()
    ]
    table(["effect", "authors", "canonical GLM", "zsigned"], rows)


def split_tests(seed, **options):
    tests = group_fit(split_statistics(seed, **options), (), {"d": {"a": 1, "b": -1}}).tests
    return {key.feature.name: test for key, test in tests.items()}


def _each_split(count, **options):
    with ProcessPoolExecutor() as workers:
        return list(workers.map(partial(split_tests, **options), range(count)))


def splits(count=100):
    """The share of splits that pass each test, in the worst region."""
    rows = []
    for share, duration in product((0.5, 0.25), (0.0, 1.0)):
        found = _each_split(count, share=share, duration=duration)
        passed = [[test.log_p < np.log(0.05) for test in tests.values()] for tests in found]
        rows.append([share, duration, *np.mean(passed, axis=0).max(axis=1)])
    table(["share of a", "duration", *found[0]], rows)


def shifts(count=24):
    """What a planted shift adds to the delay of the same split, and what else it passes for."""
    rows = []
    for duration in (0.0, 1.0):
        before = np.array([t["delay"].estimate for t in _each_split(count, duration=duration)])
        for shift in (0.5, 1.0):
            found = _each_split(count, duration=duration, shift=shift)
            reads = pd.DataFrame([tests["delay"].estimate for tests in found] - before).mean()
            rows.append([duration, shift, "delay reads", *reads])
            for name in ("amplitude", "width", "undershoot"):
                passed = np.mean([tests[name].log_p < np.log(0.05) for tests in found], axis=0)
                rows.append([duration, shift, f"passes {name}", *passed])
    table(["duration", "shift", "", *REGIONS], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (published, splits, shifts)}
    for part in sys.argv[1:] or parts:
        parts[part]()
