"""The random-effects test of a mean response: a one-sample t test of the subjects' scores.

A score is a subject's amplitude for one candidate shape. Each voxel chooses one shape, or one
blend of conditions, from the scores' sums of squares and products alone. No sign flip changes such
a choice, and it leaves the t test exact (Läuter 1996).

Scores are (subjects x voxels), with 0 where a subject has no data.
"""

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.inference.results import TestResult
from bids_hrf.inference.second_level.permutation import NullMaps
from bids_hrf.inference.tails import log_f_tail
from bids_hrf.model.priors import EVIDENCE

MIN_SUBJECTS = 3  # Two would leave a t test one degree of freedom.


def sum_of_squares(scores: Array) -> Array:
    """Sum the squares of (... x subjects x voxels) over subjects."""
    return np.einsum("...nv,...nv->...v", scores, scores)


def pick(candidates: Array, choice: Array) -> Array:
    """Take each voxel's chosen one of (candidates x subjects x voxels)."""
    return np.take_along_axis(candidates, choice[None, None], axis=0)[0]


def likeliest(power: Array, log_odds: Array) -> Array:
    """Return each voxel's most probable candidate, given sums of squares in units of the noise."""
    return (EVIDENCE * power + log_odds[:, None]).argmax(axis=0)


def weighted_scores(values: Array, variance: Array, log_odds: Array) -> Array:
    """Choose among shapes (J x subjects x voxels), and weight the subjects by their ``variance``.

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
    """Blend (conditions x subjects x voxels) along their principal axis, for the omnibus test.

    Two steps of the power method, from the clearest condition, find that axis. Return the blend
    and the subjects in it, who are those that have the clearest condition.
    """
    power, count = sum_of_squares(scores), present.sum(axis=1)
    # A condition counts by the share of its power that is not noise, so a silent one hardly counts.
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


def one_sample_test(scores: Array, present: Array) -> TestResult:
    """Return the two-sided t test of the scores' mean. It is NaN with too few subjects."""
    n = present.sum(axis=0)
    norm = np.sqrt(sum_of_squares(scores.astype(float)) * n) + 1e-300
    df = np.where(n >= MIN_SUBJECTS, n - 1, np.nan)
    null = NullMaps(scores / norm, np.empty((0, *scores.shape)), np.nan_to_num(df).astype(int))
    r = null.residuals.sum(axis=0)
    mean, se = np.array([r, np.sqrt(np.maximum(1 - r**2, 1e-14) / df)]) * norm / np.maximum(n, 1)
    log_p = log_f_tail((mean / se) ** 2, 1, df)
    return TestResult(log_p, df, n, mean, se, np.nan * r, null)
