"""Random effects over subjects or runs: moments of curves, and a test that assumes no shape.

Each subject is summarised by a few unshrunken coefficients. In each voxel they are combined into
one score along their first principal axis, taken about the null model. Because that axis depends
on the data only through their sums of products, the ordinary F test of the scores is exact
(Läuter 1996), and flipping a subject's sign leaves the axis as it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array, orthonormal_basis, row_power
from bids_hrf.inference.activation import WEIGHT
from bids_hrf.inference.tails import log_f_tail, z_of_log_tail

MIN_SUBJECTS = 3
FLIPS = 1_000
_BLOCK_VALUES = 2**21


class Moments:
    """The running mean and spread of arrays of one shape, skipping NaN (Welford's method)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = np.zeros(shape, np.int32)
        self._mean, self._squares = np.zeros(shape), np.zeros(shape)

    def add(self, values: Array) -> None:
        """Count one more subject."""
        present = np.isfinite(values)
        self.count += present
        change = np.where(present, values - self._mean, 0)
        step = change / np.maximum(self.count, 1)
        self._mean += step
        self._squares += change * (change - step)

    @property
    def mean(self) -> Array:
        """NaN where no subject has data."""
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def spread(self) -> Array:
        """The sample sd between subjects; NaN with fewer than two."""
        return np.sqrt(self._squares / np.where(self.count > 1, self.count - 1, np.nan))

    @property
    def standard_error(self) -> Array:
        """The standard error of the mean."""
        return self.spread / np.sqrt(np.maximum(self.count, 1))


def mode_scales(variance: Array, prior_variance: Array) -> Array:
    """Return factors that level the modes' noise and favour those that the design measures well.

    ``variance`` is (subjects x modes), NaN where a subject has none. Modes that fewer than half
    as many subjects have as the first get a factor of 0.
    """
    known = np.isfinite(variance)
    enough = known.sum(axis=0) >= max(known.sum(axis=0).max() / 2, 1)
    typical = np.where(enough, np.nansum(variance, 0) / np.maximum(known.sum(axis=0), 1), np.inf)
    strength = prior_variance[: len(typical)] / typical
    return np.sqrt(strength / (strength + WEIGHT * (strength.max() or 1)) / typical)


@dataclass(frozen=True)
class GroupTest:
    """z (p is its upper tail), the family-wise p over all voxels, and the number of subjects.

    ``correlation`` gives a single tested column's direction: its partial correlation with the
    first coefficient.
    """

    z: Array
    p_fwe: Array
    count: Array
    correlation: Array


def group_test(
    summaries: Array,
    tested: Array | None = None,
    nuisance: Array | None = None,
    seed: int = 0,
    flips: int = FLIPS,
) -> GroupTest:
    """Test (subjects x voxels x coefficients), where NaN marks what a subject lacks.

    By default the mean is tested. ``tested`` and ``nuisance`` (subjects x columns) test a
    covariate instead, in the subjects where they are not NaN; the flips then apply to the
    residuals of the nuisance model.
    """
    n_subjects, n_voxels, _ = summaries.shape
    tested = np.ones((n_subjects, 1)) if tested is None else tested
    nuisance = np.empty((n_subjects, 0)) if nuisance is None else nuisance
    present = np.array([np.isfinite(subject).any(axis=1) for subject in summaries])
    present &= np.isfinite(np.hstack([tested, nuisance])).all(axis=1, keepdims=True)
    signs = _sign_flips(n_subjects, flips, seed)
    shares, dofs = np.full(n_voxels, np.nan), np.zeros((n_voxels, 2), int)
    correlation = np.full(n_voxels, np.nan)
    largest: dict[tuple[int, int], Array] = {}
    for subjects, voxels in _alike(present, max(len(signs), summaries[:, :1].size)):
        if len(subjects) < MIN_SUBJECTS:
            continue
        null = orthonormal_basis(nuisance[subjects])
        effect = _beyond(tested[subjects], null)
        dof = (effect.shape[1], len(subjects) - null.shape[1] - effect.shape[1])
        if dof[0] < 1 or dof[1] < MIN_SUBJECTS - 1:
            continue
        values = np.nan_to_num(summaries[np.ix_(subjects, voxels)].astype(float))
        scores = _scores(values, null)
        if tested.shape[1] == 1:
            first = values[:, :, 0] - null @ (null.T @ values[:, :, 0])
            upright = effect[:, 0] * np.sign(effect[:, 0] @ tested[subjects, 0])
            correlation[voxels] = upright @ first / (np.linalg.norm(first, axis=0) + 1e-300)
        flipped = signs[:, subjects]
        explained = sum(((flipped * column) @ scores) ** 2 for column in effect.T)
        explained /= np.maximum(1 - sum(((flipped * c) @ scores) ** 2 for c in null.T), 1e-12)
        shares[voxels], dofs[voxels] = explained[0], dof
        largest[dof] = np.maximum(largest.get(dof, 0), explained.max(axis=1))
    z = np.full(n_voxels, np.nan)
    known = np.isfinite(shares)
    z[known] = _z(shares[known], *dofs[known].T)
    maxima = np.full(len(signs), -np.inf)
    for dof, values in largest.items():
        maxima = np.maximum(maxima, _z(values, *dof))
    p_fwe = 1 - np.searchsorted(np.sort(maxima), z - 1e-9) / len(signs)
    return GroupTest(z, np.where(known, p_fwe, np.nan), present.sum(axis=0), correlation)


def _beyond(columns: Array, null: Array) -> Array:
    """Return an orthonormal basis of what ``columns`` add to ``null``."""
    basis = orthonormal_basis(columns)
    vectors, values, _ = np.linalg.svd(basis - null @ (null.T @ basis), full_matrices=False)
    return vectors[:, values > 1e-6]


def _z(share: Array, numerator_dof: Array | int, dof: Array | int) -> Array:
    ratio = share / np.maximum(1 - share, 1e-14) * dof / numerator_dof
    return z_of_log_tail(log_f_tail(ratio, numerator_dof, dof))


def _sign_flips(n_subjects: int, most: int, seed: int) -> Array:
    """Return (flips x subjects), the data as they are first; all flips, if there are few."""
    if n_subjects <= 1 + np.log2(most):
        bits = np.arange(2 ** (n_subjects - 1))[:, None] >> np.arange(n_subjects) & 1
    else:
        bits = np.random.default_rng(seed).integers(2, size=(most, n_subjects))
        bits[0] = 0
    return 1.0 - 2 * bits


def _alike(present: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of voxels that have the same subjects, with those subjects."""
    packed = np.packbits(present, axis=0)
    order = np.lexsort(packed)
    changes = np.flatnonzero((packed[:, order[1:]] != packed[:, order[:-1]]).any(axis=0)) + 1
    for group in np.split(order, changes):
        for voxels in np.array_split(
            group, min(1 + len(group) * width // _BLOCK_VALUES, len(group))
        ):
            yield np.flatnonzero(present[:, voxels[0]]), voxels


def _scores(values: Array, null: Array) -> Array:
    """Return scores (subjects x voxels) of unit norm, by power iteration on the null residuals."""
    flat = values.reshape(len(values), -1)
    values = (flat - null @ (null.T @ flat)).reshape(values.shape).transpose(1, 0, 2).copy()
    axis = np.sqrt(row_power(values.mT))[:, :, None]
    for _ in range(8):
        axis = values.mT @ (values @ axis)
        axis /= np.linalg.norm(axis, axis=1, keepdims=True) + 1e-300
    scores = (values @ axis)[:, :, 0]
    return (scores / (np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300)).T
