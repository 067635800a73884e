"""False positives of the group's clusters and peaks: ``python -m benchmarks.clusters``.

A study is two sheets of 20 x 20 voxels in smooth noise: one silent, and one that responds alike in
two groups of 10 and 6 subjects. The second group has half as much noise again.
"""

import numpy as np
from scipy import ndimage

from benchmarks.calibration import run_tests
from benchmarks.designs import DESIGNS, coloured, responses
from benchmarks.group_level import each_design
from benchmarks.second_level import design_for
from benchmarks.truth import table
from bids_hrf.analysis.across_fits import laid_out
from bids_hrf.inference.clusters import THRESHOLD, Clusters, face_graph, mass_p_values
from bids_hrf.inference.features import AMPLITUDE, DELAY
from bids_hrf.inference.results import MEAN, TestKey
from bids_hrf.inference.second_level.model import fit_group, passes
from bids_hrf.trials.regions import regions_around_peaks

SIDE, SECOND = 20, np.arange(16) >= 10
GRAPH = face_graph(np.argwhere(np.ones((SIDE, SIDE, 1))))


def subject(rng, design, studies, noise_sd):
    events, count = design.draw(rng), studies * SIDE**2
    sheets = coloured(rng, design, 2 * count).reshape(-1, SIDE, SIDE)
    data = ndimage.gaussian_filter(sheets, (0, 1, 1), mode="wrap").reshape(-1, 2 * count)
    data *= noise_sd / data.std()
    each = responses(rng, design, events, {"a": np.full(studies, 2 * design.height)}, 0)
    data[:, count:] += each.repeat(SIDE**2, axis=1)
    return run_tests(data.astype(np.float32), events, design.times).statistics


def tested(model, design, rows, seed):
    """Return each test's z, and for a signed one the least family-wise p of its clusters."""
    found = {}
    for step in passes(model, design, rows.__getitem__, 200, seed):
        back = np.argsort(step.order)
        for key, test in step.fit(rows[:, step.order], 0).tests.items():
            found[key] = test.z[back]
            if key.feature.signed:
                beyond = test.null_maps.beyond(step.signs, THRESHOLD)
                beyond[:, 1] = step.order[beyond[:, 1].astype(int)]
                masses = Clusters.of(test.signed_z[back], GRAPH).masses
                found[key] = mass_p_values(masses, beyond, len(step.signs), GRAPH).min(initial=1)
    return found


def null_study(name, studies, seed=0):
    """Return the family-wise errors of a mean, and of the groups' size and delay; and the share
    of peaks whose difference in size, and in delay, passes 0.05."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    model, rows = laid_out([subject(rng, design, studies, 1 + flag / 2) for flag in SECOND])
    groups = design_for(model, "a", group=SECOND)
    sheets, errors, peaks = np.split(rows, 2 * studies, axis=1), [], []
    for study, (silent, active) in enumerate(zip(sheets, sheets[studies:], strict=False)):
        mean = tested(model, design_for(model, "a"), silent, study)
        both = tested(model, groups, active, study)
        least = [mean[TestKey("a", MEAN, AMPLITUDE)]]
        least += [both[TestKey("a", "group", feature)] for feature in (AMPLITUDE, DELAY)]
        errors.append(np.less_equal(least, 0.05))
        z = both[TestKey("a")]
        labels = regions_around_peaks(z, z > 2, GRAPH, np.ones((1, len(z))))
        peaks += [active[:, labels == 1].mean(axis=1)] if labels.any() else []
    tests = fit_group(model, groups, np.stack(peaks, 1), 2).tests
    chance = [
        np.mean(np.abs(tests[TestKey("a", "group", kind)].signed_z) > 1.96)
        for kind in (AMPLITUDE, DELAY)
    ]
    return [*np.mean(errors, axis=0).tolist(), *map(float, chance)]


if __name__ == "__main__":
    found = each_design(null_study, 40)
    rows = [[name, *row] for name, row in found.items()]
    table(
        ["design", "mean", "groups' size", "groups' delay", "peaks' size", "peaks' delay"],
        [*rows, ["all", *np.mean([*found.values()], axis=0)]],
    )
