"""Every feature's test on every design: ``python -m benchmarks.comparisons [PART...]``.

The parts are null, delay, uneven, power, command_line, canonical and real. ``cohorts`` says how the
data are made. Groups have 20 subjects. A rate is the share of all studies that pass at p < 0.05.
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.cohorts import Side, cohort, fitted, person
from benchmarks.designs import DESIGNS, LONG_JITTERED, canonical_betas, coloured, courses, responses
from benchmarks.group_level import each_design
from benchmarks.second_level import group_fit
from benchmarks.shapes import TRUTHS, undershoot_of, width_of
from benchmarks.studies import both_levels, read, write_study
from benchmarks.truth import real_runs, table
from bids_hrf import fit_hrf
from bids_hrf.analysis.across_fits import laid_out
from bids_hrf.inference.combination import with_shape
from bids_hrf.inference.features import (
    AMPLITUDE,
    ANY,
    DELAY,
    FEATURE_NAMES,
    FEATURES,
    RATIOS,
    UNDERSHOOT,
    WIDTH,
)
from bids_hrf.inference.first_level import FirstLevelModel
from bids_hrf.inference.results import MEAN, TestKey
from bids_hrf.inference.second_level.model import between_regions as regions_test

SUBJECTS = 20
REGION = 1.6  # times a design's weak height: 0.4 of a voxel's noise sd in jittered events
TESTS = (ANY, *FEATURES)
CONTRAST = {"d": {"a": 1, "b": -1}}


def between_conditions(subjects, rng, size, peak, first, second, **others):
    fits = [s.fit(rng, person(rng, size), peak, a=first, b=second, **others) for s in subjects]
    tests = group_fit(fits[:SUBJECTS], (), CONTRAST).tests
    return {feature: tests[TestKey("d", MEAN, feature)] for feature in TESTS}


def between_groups(subjects, rng, size, peak, first, second):
    later = np.arange(len(subjects)) >= SUBJECTS
    fits = [
        subject.fit(rng, person(rng, size), peak, a=first if is_later else second)
        for subject, is_later in zip(subjects, later, strict=True)
    ]
    tests = group_fit(fits, "a", g=later).tests
    return {feature: tests[TestKey("a", "g", feature)] for feature in TESTS}


def between_regions(subjects, rng, size, peak, first, second):
    fits = []
    for subject in subjects[:SUBJECTS]:
        shared = person(rng, size)
        one, other = (subject.fit(rng, shared, peak, a=side) for side in (first, second))
        both = np.concatenate([one.coefficients, other.coefficients], axis=2)
        fits.append(replace(one, coefficients=both, noise=np.r_[one.noise, other.noise]))
    return regions_test(*laid_out(fits), "a", np.arange(2 * size).reshape(2, -1).T)


def in_one_subject(subjects, rng, size, peak, first, second):
    """Between the conditions of one fit, at twice the height. Only noise varies."""
    same = np.tile([[1], [0]], size)
    fit = subjects[0].fit(rng, same, 2 * peak, fresh=True, a=first, b=second)
    return with_shape(FirstLevelModel(fit, subjects[0].df).contrast(CONTRAST["d"])[2])


STUDIES = (between_conditions, between_groups, between_regions, in_one_subject)


def rate(test):
    return float(np.mean(test.log_p < np.log(0.05)))


def covers(test, truth):
    known = np.isfinite(test.estimate)
    return (
        float(np.mean((np.abs(test.estimate - truth) <= test.margin)[known]))
        if known.any()
        else np.nan
    )


def _studies(design):
    return STUDIES if len(design.conditions) > 1 else (between_groups, between_regions)


def worst_null(name, size=600, seed=0):
    """Return each study's highest false rate for each test, over all truths and both heights.

    The worst of 22 noisy rates is mostly luck, so any above 0.06 is measured anew ten times as
    precisely. With it comes the mean rate.
    """
    design, rng, found = DESIGNS[name], np.random.default_rng(seed), {}
    subjects, peak = cohort(design, seed), REGION * design.height
    for study in _studies(design):
        for truth in TRUTHS:
            for height in (1, 2):
                sides, again = (Side(truth, height), Side(truth)), None
                for feature, test in study(subjects, rng, size, peak, *sides).items():
                    if height == 1 or feature not in (ANY, AMPLITUDE):
                        first = rate(test)
                        if first > 0.06:
                            again = again or study(subjects, rng, 10 * size, peak, *sides)
                        best = rate(again[feature]) if again else first
                        cell = (best, first, f"{name}; {truth}; height {height}")
                        found.setdefault((study.__name__, feature.name), []).append(cell)
    return found


def null():
    designs, rows = each_design(worst_null).values(), []
    for key in next(iter(designs)):
        cells = [cell for found in designs for cell in found.get(key, ())]
        over = sum(cell[0] > 0.07 for cell in cells)
        mean, (worst, _, where) = np.mean([cell[1] for cell in cells]), max(cells)
        rows.append([*key, mean, worst, where, f"{over} of {len(cells)}"])
    table(["study", "test", "mean false rate", "worst", "where", "above 0.07"], rows)


def pure_delay(name, size=3_000, seed=0):
    """One side is 1 s later, and both are canonical or 2 s late."""
    design, rng, found = DESIGNS[name], np.random.default_rng(seed), {}
    truths = ("canonical", "2 s late")
    subjects = cohort(design, seed, truths=truths)
    for study in _studies(design):
        for truth in truths:
            tests = study(
                subjects, rng, size, REGION * design.height, Side(truth, late=1), Side(truth)
            )
            row = {f"passes {f.name}": rate(tests[f]) for f in (AMPLITUDE, *RATIOS) if f in tests}
            row["delay reads"] = np.nanmean(tests[DELAY].estimate)
            row |= {f"{f.name} covered": covers(tests[f], f == DELAY) for f in RATIOS}
            found[study.__name__, truth] = row
    return found


def delay():
    designs = each_design(pure_delay)
    cells = pd.DataFrame(
        {(*key, name): row for name, found in designs.items() for key, row in found.items()}
    ).T
    ranges = cells.groupby(level=0, sort=False).agg(lambda x: f"{x.min():.3f} to {x.max():.3f}")
    table(["a pure 1 s", *ranges.index], [[name, *row] for name, row in ranges.T.iterrows()])


def uneven(size=4_000):
    """False rates where the sides differ in more than their response."""
    rng, design, rows = np.random.default_rng(0), DESIGNS["jittered"], []

    def relabelled(names):
        def draw(rng):
            events = design.draw(rng)
            return events.assign(trial_type=rng.permutation(np.resize(list(names), len(events))))

        return cohort(replace(design, draw=draw), size=SUBJECTS)

    rare, three = relabelled("abbbbbbb"), relabelled("abc")
    poorer = cohort(design, size=SUBJECTS) + cohort(design.halved(), 1, SUBJECTS, noise_sd=1)
    cases = {
        "one trial in eight": (between_conditions, rare, 0.4, {}),
        "the same without a response": (between_conditions, rare, 0, {}),
        "beside a strong third of two lobes": (
            between_conditions,
            three,
            0.4,
            {"c": Side("two lobes", 3)},
        ),
        "a group with half the trials and twice the noise": (between_groups, poorer, 0.6, {}),
        "the same without any response": (between_groups, poorer, 0, {}),
        "groups of 20 and 6": (between_groups, poorer[:26], 1, {}),
    }
    for name, (study, subjects, peak, others) in cases.items():
        found = [
            study(subjects, rng, size, peak, Side(t), Side(t), **others)
            for t in ("canonical", "two lobes")
        ]
        rows.append([name, *(max(rate(tests[f]) for tests in found) for f in TESTS)])
    table(["equal responses", *(f.name for f in TESTS)], rows)


def power(size=2_000):
    """At a peak of 1 noise sd in 300 scans; then the delay's power on the jittered design."""
    rng, subjects, rows, usual = (
        np.random.default_rng(0),
        cohort(LONG_JITTERED),
        [],
        TRUTHS["canonical"],
    )
    for study in STUDIES:
        for truth in ("30% wider", "wider main lobe", "deep undershoot", "slower fall"):
            tests = study(subjects, rng, size, 0.5, Side(truth), Side())
            feature, measure = (
                (UNDERSHOOT, undershoot_of) if "under" in truth else (WIDTH, width_of)
            )
            true = measure(TRUTHS[truth]) - measure(usual)
            row = [rate(tests[f]) if f in tests else "" for f in TESTS]
            reads = np.nanmean(tests[feature].estimate)
            rows.append([study.__name__, truth, *row, true, reads, covers(tests[feature], true)])
        tests = study(subjects, rng, size, 0.5, Side(height=1.3), Side())
        if AMPLITUDE in tests:
            true, row = (
                0.15 * (1 + (study == in_one_subject)),
                [rate(tests[f]) if f in tests else "" for f in TESTS],
            )
            reads = np.mean(tests[AMPLITUDE].estimate)
            rows.append(
                [study.__name__, "30% higher", *row, true, reads, covers(tests[AMPLITUDE], true)]
            )
    table(["study", "truth", *(f.name for f in TESTS), "true", "reads", "covered"], rows)
    subjects = cohort(DESIGNS["jittered"], truths=["canonical"])
    rows = [
        [
            peak,
            rate(between_conditions(subjects, rng, size, peak, Side(late=0.5), Side())[DELAY]),
            rate(between_groups(subjects, rng, size, peak, Side(late=1), Side())[DELAY]),
        ]
        for peak in (0.25, 0.4, 0.5, 0.6)
    ]
    table(["peak over a voxel's noise sd", "0.5 s between conditions", "1 s between groups"], rows)


def command_line(size=400):
    """Groups of 20 through files, with every subject's data fitted whole."""
    rng, design, subjects = np.random.default_rng(0), LONG_JITTERED, []
    truths = ("canonical", "30% wider", "deep undershoot")
    for is_second in np.repeat([False, True], SUBJECTS):
        events, heights = design.draw(rng), {"a": np.ones(size)}
        curves = (TRUTHS[truth if is_second else "canonical"] for truth in truths)
        signal = np.hstack([responses(rng, design, events, heights, 0, each) for each in curves])
        subjects.append((signal + coloured(rng, design, signal.shape[1]), events))
    with TemporaryDirectory() as folder:
        root, labels = Path(folder) / "data", [f"sub-{n:02}" for n in range(1, 41)]
        flags = ["--mask", write_study(root, design, subjects), "--covariates", "g"]
        people = pd.DataFrame({"participant_id": labels, "g": np.repeat(["x", "y"], SUBJECTS)})
        people.to_csv(root / "participants.tsv", sep="\t", index=False)
        out = both_levels(root, root.parent / "out", *flags, "--features", *FEATURE_NAMES)
        z = {f: read(out, f"-a_stat-{f.stat('z')}_desc-g_statmap") for f in TESTS}
    passed = [np.abs(z[f]) > 1.96 if f.signed else z[f] > 1.645 for f in TESTS]
    rates = np.reshape(passed, (len(TESTS), len(truths), size)).mean(axis=2).T
    table(
        ["truth", *(f.name for f in TESTS)], [[t, *r] for t, r in zip(truths, rates, strict=True)]
    )


def beside_canonical(name, size=300, seed=0):
    """Return our mean signed z over the canonical GLM's, for a weak difference of amplitudes.

    All conditions respond, which is the worst case for a model that lets their shapes vary.
    """
    design, rng, ratios = DESIGNS[name], np.random.default_rng(seed), {}
    if len(design.conditions) < 2:
        return None
    for truth in ("canonical", "2 s late"):
        fits, betas = [], []
        for _ in range(SUBJECTS):
            events, (gain, late) = design.draw(rng), person(rng, size)
            data = coloured(rng, design, size) / 2
            for condition in design.conditions:
                height = design.height * (1.6 if condition == "a" else 1.2)
                data += (
                    height * gain * courses(design.times, events, condition, late, TRUTHS[truth])
                )
            fits.append(fitted(data, events, design.times)[0])
            found = canonical_betas(design, events, data)
            betas.append(found["a"] - found["b"])
        ours = group_fit(fits, (), CONTRAST).tests[TestKey("d", MEAN, AMPLITUDE)]
        ratios[truth] = np.mean(ours.estimate / ours.se) / np.mean(stats.ttest_1samp(betas, 0)[0])
    return ratios


def canonical():
    rows = [[name, *row.values()] for name, row in each_design(beside_canonical).items() if row]
    table(["our t over the canonical GLM's", "canonical", "2 s late"], rows)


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
        part.__name__: part for part in (null, delay, uneven, power, command_line, canonical, real)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
