"""Estimate each subject's curves in the strongest voxels, for the report's quality control."""

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.group.cohort import Cohort
from bids_hrf.inference.joint_model import JointModel
from bids_hrf.inference.second_level.subjects import BlockSolution
from bids_hrf.inference.tails import CLEAR_Z

STRONGEST = 20  # voxels: enough to average out noise, and no more than a small cluster

SubjectCurves = dict[tuple[str, str], Array]


def strongest_voxels(z: Array, direction: Array) -> Array:
    """Return the voxels with the highest z that share the commoner sign, so that none cancels."""
    ranked = np.argsort(-z)[: min(2 * STRONGEST, np.isfinite(z).sum())]
    if (z > CLEAR_Z).any():
        ranked = ranked[z[ranked] > CLEAR_Z]
    sign = np.sign(np.nansum(np.sign(direction[ranked]) * np.abs(z[ranked]))) or 1
    return ranked[~(direction[ranked] * sign < 0)][:STRONGEST]


def subject_curves(cohort: Cohort, model: JointModel, rows: Array) -> SubjectCurves:
    """Return each subject's curves, from rows with one "voxel" for each condition."""
    pattern, curves = np.ones(len(model.conditions), int), SubjectCurves()
    filters = model.filters(pattern, {name: {name: 1.0} for name in model.conditions})
    solution = BlockSolution(
        rows.astype(np.float32), 0 * pattern, lambda _: filters, model.subjects
    )
    for index, name in enumerate(model.conditions):
        estimates, basis = solution.estimates(name), model.basis / model.scales.get(name, 1.0)
        for subject, label in enumerate(cohort.subjects):
            if estimates.present[subject, index] and name not in model.unreliable:
                curves[label, name] = estimates.curves[0, :, subject, index] @ basis
    return curves


def native_space_curves(cohort: Cohort, model: JointModel) -> SubjectCurves:
    """Return each subject's curve in its own strongest voxels of each condition."""
    rows = []
    for index, fit in enumerate(map(StoredFit.uncached, cohort.fits)):
        tops = [
            strongest_voxels(fit.stat("z", name), fit.stat("height", name))
            if name in fit.conditions
            else np.empty(0, int)
            for name in model.conditions
        ]
        means = fit.sufficient_statistics().averaged(tops)
        rows.append(model.rows(index, means.coefficients, means.noise))
    return subject_curves(cohort, model, np.array(rows))
