"""False positives of the group's clusters and peaks: ``python -m benchmarks.clusters``.

A study is two sheets of 20 x 20 voxels in smooth noise: one silent, and one that responds alike in
two groups of 10 and 6 subjects. The second group has half as much noise again.
"""

import numpy as np
from scipy import ndimage

from benchmarks.calibration import run_tests
from benchmarks.designs import DESIGNS, coloured, responses
from benchmarks.group_level import each_design
from benchmarks.truth import table
from bids_hrf.analysis.across_fits import pooled
from bids_hrf.inference.clusters import THRESHOLD, Clusters, face_graph, mass_p_values
from bids_hrf.inference.group.combine import DELAY, MEAN, SIGNED, combine, passes
from bids_hrf.inference.group.covariates import Regression
from bids_hrf.inference.group.questions import Questions
from bids_hrf.trials.regions import regions_around_peaks

SIDE, SECOND = 20, np.arange(16) >= 10
GRAPH = face_graph(np.argwhere(np.ones((SIDE, SIDE, 1))))
GROUPS = {"group": Regression(1.0 * SECOND[:, None], np.ones((len(SECOND), 1)))}


def subject(rng, design, studies, noise_sd):
    events, count = design.draw(rng), studies * SIDE**2
    sheets = coloured(rng, design, 2 * count).reshape(-1, SIDE, SIDE)
    data = ndimage.gaussian_filter(sheets, (0, 1, 1), mode="wrap").reshape(-1, 2 * count)
    data *= noise_sd / data.std()
    each = responses(rng, design, events, {"a": np.full(studies, 2 * design.height)}, 0)
    data[:, count:] += each.repeat(SIDE**2, axis=1)
    return run_tests(data.astype(np.float32), events, design.times).summary


def tested(pool, rows, questions):
    """Return each test's z, and for a signed one the least family-wise p of its clusters."""
    found = {}
    for own in passes(pool, rows.__getitem__, questions):
        back = np.argsort(own.order)
        for key, test in own(rows[:, own.order], 0).tests.items():
            found[key] = test.z[back]
            if key[2:]:
                beyond = test.flipped.beyond(own.signs, THRESHOLD)
                beyond[:, 1] = own.order[beyond[:, 1].astype(int)]
                masses = Clusters.of(test.signed[back], GRAPH).masses
                found[key] = mass_p_values(masses, beyond, len(own.signs), GRAPH).min(initial=1)
    return found


def null_study(name, studies, seed=0):
    """Return the family-wise errors of a mean, and of the groups' size and delay; and the share
    of peaks whose difference in size, and in delay, passes 0.05."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    pool, rows = pooled([subject(rng, design, studies, 1 + flag / 2) for flag in SECOND])
    sheets, errors, peaks = np.split(rows, 2 * studies, axis=1), [], []
    for study, (silent, active) in enumerate(zip(sheets, sheets[studies:], strict=False)):
        mean = tested(pool, silent, Questions(seed=study, flips=200, only="a"))
        both = tested(pool, active, Questions(covariates=GROUPS, seed=study, flips=200, only="a"))
        least = [mean["a", MEAN, SIGNED], both["a", "group", SIGNED], both["a", "group", DELAY]]
        errors.append(np.less_equal(least, 0.05))
        z = both["a", MEAN]
        labels = regions_around_peaks(z, z > 2, GRAPH, np.ones((1, len(z))))
        peaks += [active[:, labels == 1].mean(axis=1)] if labels.any() else []
    tests = combine(pool, np.stack(peaks, 1), Questions(covariates=GROUPS, flips=2, only="a")).tests
    chance = [np.mean(np.abs(tests["a", "group", kind].signed) > 1.96) for kind in (SIGNED, DELAY)]
    return [*np.mean(errors, axis=0).tolist(), *map(float, chance)]


if __name__ == "__main__":
    found = each_design(null_study, 40)
    rows = [[name, *row] for name, row in found.items()]
    table(
        ["design", "mean", "groups' size", "groups' delay", "peaks' size", "peaks' delay"],
        [*rows, ["all", *np.mean([*found.values()], axis=0)]],
    )
