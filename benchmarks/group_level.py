"""The group level on every design: ``python -m benchmarks.group_level [PART...]``.

The parts are mean, groups and family. Each voxel is a study of its own, in which amplitude and
latency vary between subjects. The baseline is a t test of canonical betas under the true noise.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import stats

from benchmarks import designs
from benchmarks.calibration import rates, run_tests
from benchmarks.designs import DESIGNS, canonical_betas, coloured, mean_curve, responses
from benchmarks.second_level import design_for, group_fit
from benchmarks.truth import table
from bids_hrf.analysis.across_fits import laid_out
from bids_hrf.inference.features import ANY
from bids_hrf.inference.results import MEAN, TestKey
from bids_hrf.inference.second_level.model import CurveKey, fit_group

SUBJECTS, STRONG = 16, 2.2
LAGS = np.arange(31.0)


def kinds(design):
    """Each kind of voxel: which conditions respond, times the design's height, and how late."""
    names = design.conditions
    found = {"silent": ({}, 0), "canonical": ({"a": 1}, 0), "late": ({"a": 1}, 2)}
    found |= {"region": ({"a": 2}, 0), "late region": ({"a": 2}, 2)}  # half the noise
    if names[1:]:
        found["all respond"] = (dict.fromkeys(names, 1), 0)
        found["strong, early"] = ({"a": STRONG}, -1.5)
        found["equal"] = ({"a": STRONG, "b": STRONG}, 1)
    return found


def voxels_of(chosen, size):
    """Return each kind's voxels. There are three times as many silent ones as of another kind."""
    counts = [size * (3 if kind == "silent" else 1) for kind in chosen]
    return dict(zip(chosen, np.split(np.arange(sum(counts)), np.cumsum(counts)), strict=False))


def subject(rng, design, chosen, size, noise_sd=1.0, height=None):
    """Return one subject's series and events."""
    events, places = design.draw(rng), voxels_of(chosen, size)
    data = noise_sd * coloured(rng, design, sum(map(len, places.values())))
    for kind, (factors, late) in chosen.items():
        if factors:
            heights = {c: np.full(size, f * (height or design.height)) for c, f in factors.items()}
            data[:, places[kind]] += responses(rng, design, events, heights, late)
    return data.astype(np.float32), events


def on_arrays(design, subjects, places):
    """Return the group's z by condition, the curve of a with its error and shape; no regions."""
    summaries = [run_tests(data, events, design.times).statistics for data, events in subjects]
    contrasts = {"AB": {"a": 1, "b": -1}} if design.conditions[1:] else {}
    found = group_fit(summaries, None, contrasts)
    curves = found.curves[CurveKey("a")]
    z = {key.contrast: test.z for key, test in found.tests.items() if key.feature == ANY}
    return z, {"mean": curves.mean, "error": curves.error} | curves.shape, None


def mean_study(name, size, seed=0, route=on_arrays):
    """Return the power, the false positives and the curves' accuracy in one design."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    chosen, places = kinds(design), voxels_of(kinds(design), size)
    subjects = [subject(rng, design, chosen, size) for _ in range(SUBJECTS)]
    betas = [canonical_betas(design, events, data)["a"] for data, events in subjects]
    canonical = stats.norm.isf(stats.ttest_1samp(betas, 0).pvalue)
    z, curves, regions = route(design, subjects, places)
    power = {
        kind: [rates(each[places[kind]])[1] for each in (z["a"], canonical)]
        for kind in ("canonical", "late", "all respond")
        if kind in chosen
    }
    nulls = {"silence": np.concatenate([each[places["silent"]] for each in z.values()])}
    if "AB" in z:
        beside = np.concatenate([places[k] for k in ("late", "late region", "strong, early")])
        leaks = [z[other][beside] for other in design.conditions[1:]]
        nulls["beside a response"] = np.concatenate(leaks)
        nulls["the worst condition"] = max(leaks, key=rates)
        nulls["equal conditions"] = z["AB"][np.r_[places["equal"], places["all respond"]]]
    accuracy = {
        kind: _accuracy(curves, places[kind], chosen[kind][0]["a"] * design.height, chosen[kind][1])
        for kind in ("canonical", "late", "region", "late region")
    }
    halves = np.split(np.arange(len(regions["ttp"])), 2) if regions else ()
    of_regions = {
        late: _accuracy(regions, own, 2 * design.height, late)
        for late, own in zip((0, 2), halves, strict=False)
    }
    return power, {null: rates(values) for null, values in nulls.items()}, accuracy, of_regions


def _accuracy(curves, voxels, height, late):
    """Height over the truth, coverage of bands (1 to 15 s) and latency, and the median ttpsd."""
    fine = np.arange(0, 15, 0.02)
    true, peak = height * mean_curve(LAGS, late), height * mean_curve(fine, late)
    own = {name: values[..., voxels] for name, values in curves.items()}
    return {
        "height": float(np.median(own["height"]) / peak.max()),
        "bands": float((np.abs(own["mean"] - true[:, None]) <= 1.96 * own["error"])[1:16].mean()),
        "latency": float((np.abs(own["ttp"] - fine[peak.argmax()]) <= 1.96 * own["ttpsd"]).mean()),
        "ttpsd": float(np.nanmedian(own["ttpsd"])),
    }


def groups_study(name, size, seed=0, first=24, second=8):
    """Return the false positives of a difference between two groups with equal responses."""
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    chosen = {"none": ({}, 0), "weak": ({"a": 1}, 0), "strong": ({"a": STRONG}, 0)}
    chosen["strong, late"] = ({"a": STRONG}, 2)
    other = DESIGNS["jittered" if design.blocks else "blocks, 20 s with uneven rests"]

    def summaries(count, own, noise_sd=1.0):
        people = (subject(rng, own, chosen, size, noise_sd, design.height) for _ in range(count))
        return [run_tests(data, events, own.times).statistics for data, events in people]

    larger, found = summaries(first, design), {}
    group = np.repeat([0, 1], [first, second])
    for difference, smaller in {
        "twice the noise": summaries(second, design, 2.0),
        "half the trials": summaries(second, design.halved()),
        "another design": summaries(second, other),
    }.items():
        found[difference] = rates(
            group_fit(larger + smaller, "a", group=group).tests[TestKey("a", "group")].z
        )
    return found


def family_study(name, studies, size=100, seed=0):
    """Return the share of studies with a family-wise error, for a mean, two groups and age.

    The mean is of a silent condition, beside a late response in a fifth of the voxels if the
    design has two. The groups are 12 and 4 subjects, the latter with twice the noise.
    """
    design, rng = DESIGNS[name], np.random.default_rng(seed)
    silent = design.conditions[:2][-1]
    chosen = {"silent": ({}, 0), "none": ({}, 0), "late": ({"a": STRONG * (silent != "a")}, 2)}
    second = np.arange(SUBJECTS) >= 12
    people = (subject(rng, design, chosen, studies * size // 5, 1 + flag) for flag in second)
    model, rows = laid_out(
        [run_tests(data, events, design.times).statistics for data, events in people]
    )
    designs = {"group": design_for(model, silent, group=second)}
    designs["age"] = design_for(model, silent, age=rng.uniform(20, 60, SUBJECTS))
    errors = []
    for study in range(studies):
        tests = {}
        for each in designs.values():
            tests |= fit_group(model, each, rows[:, study::studies], 200, study).tests
        errors.append([tests[TestKey(silent, t)].p_fwe.min() <= 0.05 for t in (MEAN, *designs)])
    return np.mean(errors, axis=0).tolist()


def each_design(study, *arguments):
    names = designs.available()
    with ProcessPoolExecutor() as workers:
        jobs = [workers.submit(study, name, *arguments, seed=i) for i, name in enumerate(names)]
    return {name: job.result() for name, job in zip(names, jobs, strict=True)}


def pairs(found, columns, forms=(".3f", ".4f")):
    rows = [
        [name, *(" / ".join(map(format, row.get(column, ()), forms)) for column in columns)]
        for name, row in found.items()
    ]
    table(["design", *columns], rows)


def mean(size=4_000, route=on_arrays):
    found = each_design(partial(mean_study, route=route), size)
    power, nulls, accuracy = ({n: parts[i] for n, parts in found.items()} for i in range(3))
    pairs(power, power["jittered"], (".2f", ".2f"))
    pairs(nulls, nulls["jittered"])
    spans = {
        name: {
            measure: [f(row[kind][measure] for kind in kinds) for f in (min, max)]
            for measure, kinds in (
                {m: list(row) for m in ("height", "bands", "latency")}
                | {"ttpsd": ("canonical", "late")}
            ).items()
        }
        for name, row in accuracy.items()
    }
    pairs(spans, spans["jittered"], (".2f", ".2f"))
    return found


def groups():
    found = each_design(groups_study, 2_000)
    pairs(found, found["jittered"])


def family():
    found = each_design(family_study, 200)
    rows = [[name, *row] for name, row in found.items()]
    table(
        ["design", "mean", "groups", "age"], [*rows, ["all", *np.mean([*found.values()], axis=0)]]
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (mean, groups, family)}
    for part in sys.argv[1:] or parts:
        parts[part]()
