"""Find responding voxels without looking at the contrasts that will be tested in them.

The omnibus test is highest where noise adds to the differences between conditions, so regions at
its peaks would bias those differences. Here the model is first constrained so that every contrast
with two sides is zero. Under least squares, the constrained fit is independent of those contrasts.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.inference.joint_model import JointModel, Weights
from bids_hrf.inference.tails import fdr_discoveries, log_f_tail, z_of_log_tail
from bids_hrf.model.contrasts import sides_of

_SHAPES = [0, 3, 4]  # of the model's: the canonical HRF, a late one and an early one


@dataclass(frozen=True)
class Guide:
    """Holds the maps that regions are grown on.

    ``z`` and ``active`` (1 + conditions x voxels) are those of all conditions together, and then of
    each. The signed ``effects`` (conditions x voxels) keep opposite responses apart.
    """

    z: Array
    active: Array
    effects: Array


def blind_guide(
    model: JointModel,
    contrasts: Iterable[Weights],
    rows_of: Callable[[int], Array],
    fdr_level: float,
) -> Guide | None:
    """Return the guide of one fit or of a group. Without a two-sided contrast there is none.

    With P the projector that removes the contrasts and s a shape, let ``B = P ⊗ s``. A fit's scores
    are ``(B G Bᵗ)^(-1/2) B b``. One fit tests their sum of squares, and a group takes their best t.
    """
    tested = [model.scaled(w)[0] for w in contrasts if len(sides_of(dict(w))) == 2]
    if not tested:
        return None
    columns = np.array([[w.get(name, 0.0) for w in tested] for name in model.conditions])
    removed, count = orthonormal_basis(columns), len(model.conditions)
    rank = count - removed.shape[1]
    projector = np.eye(count) - removed @ removed.T if rank else np.ones((count, count))
    reduced = np.array([np.kron(projector, shape) for shape in model.shapes[_SHAPES]])

    def scores_of(fit: int) -> Array:
        values, vectors = np.linalg.eigh(reduced @ model.gram[fit] @ reduced.mT)
        kept = values > 1e-9 * values.max()
        whiten = vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None] @ vectors.mT
        mapping, rows = (
            whiten @ reduced @ (model.gram[fit] + np.diag(model.ridge[fit])),
            rows_of(fit),
        )
        noise = np.where(rows[:, -1] > 0, rows[:, -1], np.nan)
        return mapping.astype(np.float32) @ rows[:, :-1].T / np.sqrt(noise)

    if len(model.subjects) == 1:
        scores = scores_of(0)  # shapes x conditions x voxels
        each = special.log_ndtr(-np.abs(scores)) + np.log(2)
        together = log_f_tail(
            np.square(scores, dtype=float).sum(axis=1) / max(rank, 1), max(rank, 1), 10**6
        )
    else:
        scores, df = _t_over_subjects(model.subjects, scores_of)
        each = log_f_tail(scores**2, 1, df)
        together = each.min(axis=1) + np.log(max(rank, 1))
    best = np.nan_to_num(together).argmin(axis=0)[None, None]
    logs = np.take_along_axis(np.concatenate([together[:, None], each], axis=1), best, axis=0)[0]
    z = z_of_log_tail(logs + np.log(len(_SHAPES))).astype(np.float32)
    effects = np.nan_to_num(np.take_along_axis(scores, best, axis=0)[0])
    return Guide(z, np.array([fdr_discoveries(row, fdr_level) for row in z]), effects)


def _t_over_subjects(subjects: Array, scores_of: Callable[[int], Array]) -> tuple[Array, Array]:
    """Return the one-sample t of each subject's summed scores, and its degrees of freedom."""
    total = squares = count = np.zeros(1, np.float32)
    for subject in range(subjects[-1] + 1):
        own = np.array([scores_of(fit) for fit in np.flatnonzero(subjects == subject).tolist()])
        fits = np.isfinite(own[:, 0, 0]).sum(axis=0, dtype=np.float32)
        values = np.nansum(own, axis=0) / np.maximum(fits, 1)
        total, squares, count = total + values, squares + values**2, count + (fits > 0)
    df = np.where(count > 2, count - 1, np.nan)
    return total * np.sqrt(df / np.maximum(count * squares - total**2, 1e-6 * squares + 1e-30)), df
