"""Estimate each subject's first-level contrasts in a block of voxels, pooling its sessions.

The last two axes of the estimates are subjects and voxels. A subject without data has zeros.
F counts fits, C conditions, K basis functions and J candidate shapes.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.joint_model import Filter


@dataclass(frozen=True)
class SubjectEstimates:
    """Holds one contrast's scores (J), basis coefficients (K) and variances (1 + J).

    ``Filter`` defines them. ``filters`` has the filter of each run of voxels with one pattern of
    priors, and ``lengths`` the number of voxels in each run.
    """

    matched: Array
    comparable: Array
    coefficients: Array
    variance: Array
    filters: list[Filter]
    lengths: list[int]

    @property
    def present(self) -> Array:
        """This marks the subjects that have data in each voxel."""
        return self.variance[0] > 0

    def of_voxels(self, field: str) -> Array:
        """Return a field of each voxel's filter (voxels x ...)."""
        values = np.array([getattr(each, field) for each in self.filters], np.float32)
        return np.repeat(values, self.lengths, axis=0)


def pool_sessions(values: Array, variance: Array, subjects: Array) -> tuple[Array, Array]:
    """Average each subject's fits (... x F x voxels), with weights w of 1 / ``variance[0]``.

    The weights sum to one within a subject, so the mean has the variance ``Σ w² variance``.
    """
    if subjects[-1] + 1 == len(subjects):
        return values, variance
    members = np.eye(subjects[-1] + 1, dtype=np.float32)[:, subjects]
    weights = 1 / np.where(variance[0] > 0, variance[0], np.inf)
    weights /= np.maximum(members @ weights, 1e-30)[subjects]
    return members @ (weights * values), members @ (weights**2 * variance)


class BlockSolution:
    """Solves all conditions together in a block of rows (F x voxels x CK + 1).

    The voxels are sorted by ``which``, their pattern of priors. For a pattern, ``filters`` returns
    what ``JointModel.filters`` does.
    """

    def __init__(self, rows: Array, which: Array, filters: Callable, subjects: Array) -> None:
        starts = np.flatnonzero(np.diff(which, prepend=-1))
        self.subjects, self.noise, self.runs = subjects, rows[:, :, -1], []
        for start, run in zip(starts, np.split(rows, starts[1:], axis=1), strict=True):
            mapping, by_contrast = filters(int(which[start]))
            self.runs.append((by_contrast, mapping @ run[..., :-1].mT))

    def estimates(self, contrast: Hashable, fits: Array | None = None) -> SubjectEstimates:
        """Read off one contrast, from all fits or from those that ``fits`` marks."""
        runs = [(filters[contrast], x) for filters, x in self.runs]
        filters, lengths = [f for f, _ in runs], [x.shape[2] for _, x in runs]
        values = np.concatenate([f.matrix @ x[:, f.columns] for f, x in runs], 2).swapaxes(0, 1)
        variance = np.repeat(np.array([f.variance for f in filters]).T, lengths, axis=2)
        if fits is not None and not fits.all():
            values, variance = values * fits[:, None], variance * fits[:, None]
        values, variance = pool_sessions(values, variance * self.noise, self.subjects)
        matched, comparable, coefficients = np.split(values, (len(variance) - 1) * np.arange(1, 3))
        return SubjectEstimates(matched, comparable, coefficients, variance, filters, lengths)
