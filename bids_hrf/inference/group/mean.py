"""The random-effects test of a mean response, and family-wise p-values from sign flips.

In each voxel every subject has a score for each of a few shapes. One shape is chosen, or one
blend of conditions, from the scores' sums of products alone. Such a choice leaves the ordinary
t test exact (Läuter 1996), and no flip of a subject's sign changes it.

Scores are (subjects x voxels), with 0 where a subject has no data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from bids_hrf.arrays import Array, row_power
from bids_hrf.inference.group.flips import Flipped, Maxima, merged_maxima
from bids_hrf.inference.tails import log_f_tail, z_of_log_tail

MIN_SUBJECTS = 3
EVIDENCE = 0.25  # log odds for a shape, for each unit of its scores' sum of squares


@dataclass(frozen=True)
class Tested:
    """Some voxels' z (p is its upper tail), their number of subjects, and their flips' maxima.

    ``maxima[dof]`` is, for each flip, the largest share of variance explained in the voxels
    with those degrees of freedom. ``correlation`` gives the direction of a covariate's effect,
    and ``estimate`` its slope with the standard ``error``. A mean's ``estimate`` has only its sign.
    ``flipped`` gives the null maps of a block's voxels.
    """

    z: Array
    count: Array
    maxima: Maxima = field(default_factory=dict)
    correlation: Array | None = None
    estimate: Array | None = None
    error: Array | None = None
    flipped: Flipped | None = None

    @classmethod
    def joined(cls, parts: Sequence[Self], order: Array) -> Self:
        """Join the tests of several blocks, and put their voxels in ``order``."""
        maxima = merged_maxima([part.maxima for part in parts])
        return cls.of_rows(np.hstack([part.rows() for part in parts])[:, order], maxima)

    def rows(self) -> Array:
        """Return all that a voxel has (5 x voxels), NaN for what the test lacks."""
        each = (self.z, self.count, self.correlation, self.estimate, self.error)
        return np.array([np.nan * self.z if own is None else own for own in each])

    @classmethod
    def of_rows(cls, rows: Array, maxima: Maxima) -> Self:
        """Undo ``rows``."""
        return cls(rows[0], rows[1].astype(int), maxima, *rows[2:])

    @property
    def signed(self) -> Array:
        """The standard normal z with the same two-sided p, and the sign of the estimate."""
        size = -special.ndtri_exp(special.log_ndtr(-self.z.astype(float)) - np.log(2))
        return size * np.sign(np.nan if self.estimate is None else self.estimate)

    @property
    def p_fwe(self) -> Array:
        """The share of flips whose largest z reaches each voxel's; the data count as one."""
        if not self.maxima:
            return np.full(len(self.z), np.nan)
        each = [z_of_share(share[1:].astype(float), dof) for dof, share in self.maxima.items()]
        largest = np.sort(np.max(each, axis=0))
        reached = len(largest) - np.searchsorted(largest, self.z - 1e-4)
        return np.where(np.isfinite(self.z), (1 + reached) / (1 + len(largest)), np.nan)


def sum_of_squares(scores: Array) -> Array:
    """Sum (... x subjects x voxels) over subjects."""
    return np.einsum("...nv,...nv->...v", scores, scores)


def pick(candidates: Array, choice: Array) -> Array:
    """Take each voxel's chosen one of (candidates x subjects x voxels)."""
    return np.take_along_axis(candidates, choice[None, None], axis=0)[0]


def likeliest(power: Array, log_odds: Array) -> Array:
    """Return each voxel's most probable candidate, given sums of squares in units of the noise."""
    return (EVIDENCE * power + log_odds[:, None]).argmax(axis=0)


def weighted_scores(values: Array, variance: Array, log_odds: Array) -> Array:
    """Choose among shapes (J x subjects x voxels), and weigh the subjects by ``variance``.

    A subject's weight is ``1 / √(variance + τ²)``, where τ² is the scores' mean square beyond
    their noise. So noise decides in weak voxels, and all count alike in strong ones. The result
    keeps the sum of squares that it had in units of noise. A variance of 0 means no data.
    """
    precision = 1 / np.where(variance > 0, variance, np.inf)
    power = np.einsum("jnv,jnv,nv->jv", values, values, precision)
    choice = likeliest(power, log_odds)
    power = np.take_along_axis(power, choice[None], axis=0)[0]
    excess = np.maximum(power - (variance > 0).sum(axis=0), 0) / (precision.sum(axis=0) + 1e-30)
    scores = pick(values, choice) * np.sqrt(
        precision / (1 + precision * excess.astype(power.dtype))
    )
    return scores * np.sqrt(power / (sum_of_squares(scores) + 1e-30))


def blended(scores: Array, present: Array) -> tuple[Array, Array]:
    """Blend (conditions x subjects x voxels) along their principal axis; clear ones lead.

    The blend, which is returned with who is in it, has the subjects of the clearest condition.
    """
    power, count = sum_of_squares(scores), present.sum(axis=1)
    excess = np.maximum(1 - count / np.maximum(power, 1e-30), 0.01) ** 2
    leading = (
        (power - count) / np.sqrt(np.maximum(count, 1)) - 1e9 * (count < MIN_SUBJECTS)
    ).argmax(axis=0)
    blend, present = pick(scores, leading), pick(present, leading)
    for _ in range(2):
        axis = np.einsum("cnv,nv->cv", scores, blend) * excess
        axis /= np.linalg.norm(axis, axis=0) + 1e-30
        blend = np.einsum("cnv,cv->nv", scores, axis.astype(scores.dtype)) * present
    return blend, present


def principal_scores(values: Array) -> Array:
    """Return the scores of (subjects x voxels x coefficients) on each voxel's principal axis."""
    values = values.transpose(1, 0, 2).copy()
    axis = np.sqrt(row_power(values.mT))[:, :, None]
    for _ in range(8):
        axis = values.mT @ (values @ axis)
        axis /= np.linalg.norm(axis, axis=1, keepdims=True) + 1e-300
    return (values @ axis)[:, :, 0].T


def mean_test(scores: Array, present: Array, signs: Array) -> Tested:
    """Return the two-sided t test of the scores' mean; NaN with too few subjects."""
    count = present.sum(axis=0)
    unit = scores / (np.sqrt(sum_of_squares(scores.astype(float)) * count) + 1e-300)
    dof = np.where(count >= MIN_SUBJECTS, count - 1, 0)
    z = z_of_share(unit.sum(axis=0) ** 2, np.where(dof > 0, dof, np.nan))
    flipped = Flipped(unit, np.empty((0, *unit.shape)), dof)
    return Tested(z, count, flipped.maxima(signs), estimate=unit.sum(axis=0), flipped=flipped)


def z_of_share(share: Array, dof: Array | int) -> Array:
    """Return the z of a two-sided t test, from the share of the residual that is explained."""
    ratio = share / np.maximum(1 - share, 1e-14) * dof
    return z_of_log_tail(log_f_tail(ratio, 1, dof))
