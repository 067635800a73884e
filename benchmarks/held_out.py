"""Median held-out R² on the real datasets, beside the canonical GLM's.

Voxels are those that nilearn's canonical GLM finds active (F, p < 1e-4), which favours that GLM.
Quarters of the data are held out. White noise, 1 s step, 128 s high-pass.
"""

import numpy as np
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import linalg, stats

from benchmarks.truth import real_runs, table
from bids_hrf import fit_hrf
from bids_hrf.inference.crossval import held_out_r2, plain_fir
from bids_hrf.settings import ModelSettings


def canonical_active(runs, events, times):
    """Return the voxels that pass the F test of nilearn's canonical regressors."""
    names = sorted(events[0].trial_type.unique())
    designs = [
        make_first_level_design_matrix(t, e, "spm", high_pass=1 / 128)
        for t, e in zip(times, events, strict=True)
    ]
    drift = linalg.block_diag(*[design.drop(columns=names) for design in designs])
    full = np.hstack([np.vstack([design[names] for design in designs]), drift])
    data = np.vstack(runs)
    without, within = (((data - x @ linalg.lstsq(x, data)[0]) ** 2).sum(0) for x in (drift, full))
    dof = len(data) - full.shape[1]
    return stats.f.sf((without - within) / len(names) / (within / dof), len(names), dof) < 1e-4


def medians(name, methods=("eps-map", "ecm", "learned"), noise="white"):
    """Return the median R² of each method, of the canonical GLM and of the plain FIR."""
    runs, events, times = real_runs(name)
    active = canonical_active(runs, events, times)
    found = {}
    for method in methods:
        data = runs if method == "learned" else [run[:, active] for run in runs]
        fit = fit_hrf(
            data, events, times, method=method, noise=noise, cross_validate=True, curves_only=True
        )
        chosen = active if method == "learned" else slice(None)
        found[method] = np.median(fit.maps["cvr2"][chosen])
        found["canonical"] = np.median(fit.maps["cvr2canonical"][chosen])
    fir = held_out_r2(fit.problem, ModelSettings(noise=noise), {"fir": plain_fir})["fir"]
    return {"fir": np.median(fir[chosen]), **found, "voxels": int(active.sum())}


if __name__ == "__main__":
    names = ("localizer", "haxby")
    white = [medians(name) for name in names]
    auto = [medians(name, ["learned"], "auto") for name in names]
    rows = [[key, *(found[key] for found in white)] for key in white[0]]
    for label, results in (("white", white), ("auto", auto)):
        ratios = (found["learned"] / found["canonical"] for found in results)
        rows.append([f"learned / canonical, --noise {label}", *ratios])
    table(["model", *names], rows)
