"""Estimate each subject's first-level contrasts in a block of voxels, pooling its sessions.

The last two axes of the estimates are subjects and voxels. A subject without data has zeros.
F counts fits, C conditions, K basis functions and J candidate shapes.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.joint_model import Filter, Metric


@dataclass(frozen=True)
class SubjectEstimates:
    """Holds one contrast's scores (J), curves (E x K) and their variances, as ``Filter`` has them.

    ``pattern`` is each voxel's index into ``filters``.
    """

    matched: Array
    comparable: Array
    curves: Array
    variance: Array
    comparable_variance: Array
    filters: list[Filter]
    pattern: Array

    @property
    def present(self) -> Array:
        """This marks the subjects that have data in each voxel."""
        return self.variance[0] > 0

    def of_voxels(self, field: str) -> Array:
        """Return a field of each voxel's filter (voxels x ...)."""
        return np.array([getattr(each, field) for each in self.filters], np.float32)[self.pattern]

    def metric(self, field: str = "metric") -> Metric:
        """Return the ``metric`` or the ``side_metric`` of all filters (patterns x K x K)."""
        return Metric(*np.stack([getattr(each, field) for each in self.filters], axis=1))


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

    The voxels are sorted by their ``pattern`` of priors, so they form segments of one pattern. For
    a pattern, ``filters`` returns what ``JointModel.filters`` does.
    """

    def __init__(self, rows: Array, pattern: Array, filters: Callable, subjects: Array) -> None:
        patterns, starts, self.pattern = np.unique(pattern, True, True)
        self.subjects, self.noise, self.segments = subjects, rows[:, :, -1], []
        for each, segment in zip(patterns, np.split(rows, starts[1:], axis=1), strict=True):
            mapping, by_contrast = filters(int(each))
            self.segments.append((by_contrast, mapping @ segment[..., :-1].mT))

    def estimates(self, contrast: Hashable, fits: Array | None = None) -> SubjectEstimates:
        """Read off one contrast, from all fits or from those that ``fits`` marks."""
        filters: list[Filter] = [by_contrast[contrast] for by_contrast, _ in self.segments]
        n_fits, n_curves, size, _ = filters[0].curves.shape
        parts = [
            np.hstack([f.scores, f.curves.reshape(n_fits, n_curves * size, -1)]) @ x[:, f.columns]
            for f, (_, x) in zip(filters, self.segments, strict=True)
        ]
        values = np.concatenate(parts, axis=2).swapaxes(0, 1)
        variance = np.array([np.hstack([f.variance, f.comparable_variance]) for f in filters]).T
        variance = np.repeat(variance, np.bincount(self.pattern), axis=2)
        if fits is not None and not fits.all():
            values, variance = values * fits[:, None], variance * fits[:, None]
        values, variance = pool_sessions(values, variance * self.noise, self.subjects)
        matched, comparable, curves = np.split(values, (len(variance) - n_curves) * np.arange(1, 3))
        curves = curves.reshape(n_curves, size, *curves.shape[1:])
        of_curves, of_comparable = np.split(variance, [n_curves])
        return SubjectEstimates(
            matched, comparable, curves, of_curves, of_comparable, filters, self.pattern
        )
