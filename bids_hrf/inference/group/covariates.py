"""Test a covariate's effect on the subjects' scores, whose variances may differ.

A subject is weighted by its own noise plus the variance between subjects, so unequal noise,
numbers of trials and designs are allowed for. A covariate that sorts subjects into groups also
gets a variance for each group: Welch's test, or Brown and Forsythe's for more than two.

Weights differ between voxels, so each has its own model: bases are (columns x subjects x voxels).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.inference.group.flips import Flipped
from bids_hrf.inference.group.mean import (
    MIN_SUBJECTS,
    Tested,
    likeliest,
    pick,
    sum_of_squares,
)
from bids_hrf.inference.tails import log_f_tail, z_of_log_tail

_INVERSE_DOF = np.linspace(1e-4, 1, 100)
_WIDENING = (_INVERSE_DOF, special.stdtrit(1 / _INVERSE_DOF, 0.975) / 1.96)


@dataclass(frozen=True)
class Regression:
    """Columns (subjects x count) to test beside ``nuisance``; NaN leaves a subject out.

    ``grouping`` has the columns that tell the groups apart, where the tested ones do not.
    """

    tested: Array
    nuisance: Array
    grouping: Array | None = None

    @classmethod
    def of_mean(cls, n_subjects: int) -> Self:
        """Return the model that tests the mean."""
        return cls(np.ones((n_subjects, 1)), np.empty((n_subjects, 0)))

    def of_subjects(self, subjects: Array) -> Self:
        """Return the model of some subjects."""
        grouping = None if self.grouping is None else self.grouping[subjects]
        return type(self)(self.tested[subjects], self.nuisance[subjects], grouping)

    @property
    def known(self) -> Array:
        """Which subjects have every value."""
        return np.isfinite(np.hstack([self.tested, self.nuisance])).all(axis=1)

    @property
    def is_difference(self) -> bool:
        """Whether the test ignores what all subjects share."""
        basis = orthonormal_basis(self.nuisance[self.known])
        return bool(np.isclose(np.square(basis.sum(axis=0)).sum(), self.known.sum()))

    @property
    def groups(self) -> Array:
        """Return who is in each group (groups x subjects); one group for a continuous column."""
        columns = self.tested if self.grouping is None else self.grouping
        levels = np.unique(columns[self.known], axis=0)
        if len(levels) > columns.shape[1] + 1 or not len(levels):
            return np.ones((1, len(self.tested)))
        return (columns == levels[:, None]).all(axis=2).astype(float)


@dataclass(frozen=True)
class Scores:
    """``values`` and their sampling ``variance``, both (candidates x subjects x voxels)."""

    values: Array
    variance: Array
    present: Array


def chosen_scores(scores: Scores, log_odds: Array, model: Regression) -> Scores:
    """Keep the first candidate, which measures size, and the one whose residuals vary most."""
    present = scores.present & model.known[:, None]
    root = _root_weights(scores.values[0], scores.variance[0], present, model)
    basis = _orthonormal(model.nuisance, root).astype(scores.values.dtype)
    left = root**2 * (1 - np.square(basis).sum(axis=0))
    noise = np.einsum("jnv,nv->jv", scores.variance, left.astype(basis.dtype)) + 1e-30
    power = sum_of_squares(_residual(scores.values * root.astype(basis.dtype), basis))
    choice = likeliest(power * present.sum(axis=0) / noise, log_odds)
    both = (np.array([each[0], pick(each, choice)]) for each in (scores.values, scores.variance))
    return Scores(next(both), next(both), present)


def covariate_test(chosen: Scores, model: Regression, signs: Array) -> Tested:
    """Test what ``chosen_scores`` kept.

    With Q the tested columns made orthonormal to the nuisance, and D the groups' residual
    variances, ``F = |Qᵗy|² / tr(QᵗDQ)``. Its degrees of freedom are Box's and Satterthwaite's.
    """
    (size, values), (size_variance, variance) = chosen.values, chosen.variance
    root = _root_weights(size, size_variance, chosen.present, model)
    correlation = _correlation(size, root, model) if model.tested.shape[1] == 1 else None
    root = root * np.sqrt((size_variance + 1e-30) / (variance + 1e-30))
    null, tested = _bases(model, root)
    residual, count = _residual(values * root, null), chosen.present.sum(axis=0)
    rank, used = (
        np.round(sum_of_squares(basis).sum(axis=0)).astype(int) for basis in (tested, null)
    )
    testable = (rank > 0) & (count - used - rank >= MIN_SUBJECTS - 1)
    left = chosen.present - np.square(null).sum(axis=0) - np.square(tested).sum(axis=0)
    spread, dof = _group_variances(_residual(residual, tested), left, tested, model.groups)
    middle = np.einsum("anv,nv,bnv->abv", tested, spread, tested)
    trace = np.einsum("aav->v", middle) + 1e-300
    ratio = np.square(np.einsum("anv,nv->av", tested, residual)).sum(axis=0) / trace
    numerator_dof = np.maximum(trace**2 / (np.square(middle).sum(axis=(0, 1)) + 1e-300), 1)
    z = z_of_log_tail(log_f_tail(np.where(testable, ratio, np.nan), numerator_dof, dof))
    flipped = _null_maps(residual, null, chosen.present & testable, model.groups)
    maxima = flipped.maxima(signs)
    if correlation is None:
        return Tested(z, count, maxima)
    # The tested column is its basis vector times ``length``, beside the nuisance.
    length = np.where(
        testable, (tested[0] * np.nan_to_num(model.tested) * root).sum(axis=0), np.nan
    )
    slope = (tested[0] * residual).sum(axis=0) / length
    # The error is widened as Student's t is, so that ± 1.96 errors hold with few subjects too.
    error = np.sqrt(trace) / length * np.interp(1 / dof, *_WIDENING)
    return Tested(z, count, maxima, correlation + 0 * z, slope, error, flipped)


def fitted_values(
    values: Array, variance: Array, present: Array, model: Regression
) -> tuple[Array, Array]:
    """Return what the whole model expects of each subject, and that over its standard error."""
    whole = Regression(model.tested[:, :0], np.hstack([model.nuisance, model.tested]))
    root = _root_weights(values, variance, present, whole)
    basis = _orthonormal(whole.nuisance, root)
    left, leverage = _residual(values * root, basis), np.square(basis).sum(axis=0)
    noise = sum_of_squares(left) / np.maximum((present - leverage).sum(axis=0), 0.5)
    fitted = values * root - left
    return fitted / np.where(present, root, 1), fitted / np.sqrt(leverage * noise + 1e-300)


def _null_maps(residual: Array, null: Array, present: Array, groups: Array) -> Flipped:
    """Return maps without an effect that correlate as the residuals' voxels do.

    Each flip is tested as a covariate of the residuals, once the groups' variances are levelled.
    Every subject then weighs the same, which keeps the tails true however uneven the groups are.
    """
    count = present.sum(axis=0)
    level = groups.T @ (groups @ residual**2 / (groups @ present + 1e-9))
    unit = _residual(residual / np.sqrt(level + 1e-300), null)
    unit /= np.sqrt(sum_of_squares(unit) * count) + 1e-300
    dof = count - np.round(sum_of_squares(null).sum(axis=0)).astype(int) - 1
    return Flipped(unit, null / np.sqrt(np.maximum(count, 1)), dof)


def _root_weights(values: Array, variance: Array, present: Array, model: Regression) -> Array:
    """Return ``1 / √(variance + between)``, with DerSimonian and Laird's ``between``."""
    weights = present / (variance.astype(float) + 1e-30)
    basis = _orthonormal(model.nuisance, np.sqrt(weights))
    left = present - np.square(basis).sum(axis=0)
    excess = sum_of_squares(_residual(values * np.sqrt(weights), basis)) - left.sum(axis=0)
    between = np.maximum(excess, 0) / np.maximum((weights * left).sum(axis=0), 1e-30)
    return present / np.sqrt(variance + between + 1e-30)


def _group_variances(
    residual: Array, left: Array, tested: Array, groups: Array
) -> tuple[Array, Array]:
    """Return each subject's group variance (subjects x voxels), and the test's dof.

    ``left`` is each residual's share of the degrees of freedom. A group with hardly any takes
    the pooled variance. A small group that is too quiet by chance would raise both F and its dof,
    so the dof are the least of three: at the variances seen, at their upper bounds, and at equal
    ones.
    """
    dof, power = groups @ left, groups @ residual**2
    pooled = np.maximum(left.sum(axis=0), 1)
    enough = dof > 0.5
    variances = np.where(enough, power / np.maximum(dof, 0.5), power.sum(axis=0) / pooled)
    shares, dof = groups @ np.square(tested).sum(axis=0), np.where(enough, dof, pooled)
    each = [
        parts.sum(axis=0) ** 2 / ((parts**2 / dof).sum(axis=0) + 1e-300)
        for parts in (shares * variances, shares * variances * np.exp(6 / np.sqrt(dof)), shares)
    ]
    return groups.T @ variances, np.clip(np.min(each, axis=0), 1, pooled)


def _correlation(values: Array, root: Array, model: Regression) -> Array:
    null, tested = _bases(model, root)
    residual = _residual(values * root, null)
    return (tested[0] * residual).sum(axis=0) / (np.sqrt(sum_of_squares(residual)) + 1e-300)


def _bases(model: Regression, root: Array) -> list[Array]:
    both = _orthonormal(np.hstack([model.nuisance, model.tested]), root)
    return np.split(both, [model.nuisance.shape[1]])


def _orthonormal(columns: Array, root: Array) -> Array:
    """Gram-Schmidt on the weighted columns; one that adds nothing in a voxel is 0 there."""
    basis = np.nan_to_num(columns).T[:, :, None] * root
    for index, column in enumerate(basis):
        before = sum_of_squares(column)
        column[:] = _residual(column, basis[:index])
        after = sum_of_squares(column)
        column *= (after > 1e-20 * before) / np.sqrt(after + 1e-300)
    return basis


def _residual(values: Array, basis: Array) -> Array:
    """Remove an orthonormal basis from (... x subjects x voxels)."""
    for column in basis:
        values = values - column * np.einsum("...nv,nv->...v", values, column)[..., None, :]
    return values
