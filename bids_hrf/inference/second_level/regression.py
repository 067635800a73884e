"""Test a regressor's effect on the subjects' values, by weighted least squares in each voxel.

A subject's weight is the inverse of its sampling variance plus the variance between subjects, which
allows for unequal noise, trial counts and designs. A regressor that defines groups also gives each
group its own residual variance: Welch's test, or Brown and Forsythe's F* for more groups.

Values are (subjects x voxels). ``root`` is the square root of the weights, and 0 for a subject
without data. The weights differ between voxels, so bases are (columns x subjects x voxels).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.inference.joint_model import POORER
from bids_hrf.inference.results import TestResult
from bids_hrf.inference.second_level.one_sample import MIN_SUBJECTS, sum_of_squares
from bids_hrf.inference.second_level.permutation import NullMaps
from bids_hrf.inference.tails import log_f_tail

# A variance with df degrees of freedom may be exp(this / √df) times its estimate. The log of the
# estimate has the sd √(2 / df), so the bound lies four sd out, where a map's threshold does.
UPPER_BOUND = 6.0


@dataclass(frozen=True)
class Regression:
    """A design matrix, split into ``tested`` and ``nuisance`` columns. NaN leaves a row out.

    ``grouping`` has the columns that tell the groups apart, where the tested ones do not.
    """

    tested: Array
    nuisance: Array
    grouping: Array | None = None

    @classmethod
    def of_mean(cls, n_rows: int) -> Self:
        """Return the regression that tests the mean."""
        return cls(np.ones((n_rows, 1)), np.empty((n_rows, 0)))

    def take(self, rows: Array) -> Self:
        """Return the regression on some of the rows."""
        grouping = None if self.grouping is None else self.grouping[rows]
        return type(self)(self.tested[rows], self.nuisance[rows], grouping)

    @property
    def complete(self) -> Array:
        """This marks the rows that have every value."""
        return np.isfinite(np.hstack([self.tested, self.nuisance])).all(axis=1)

    @property
    def is_difference(self) -> bool:
        """The test is of a difference between subjects if the nuisance spans the intercept."""
        basis = orthonormal_basis(self.nuisance[self.complete])
        return bool(np.isclose(np.square(basis.sum(axis=0)).sum(), self.complete.sum()))

    @property
    def groups(self) -> Array:
        """This marks each group's members (groups x rows). A continuous column has one group."""
        columns = self.tested if self.grouping is None else self.grouping
        levels = np.unique(columns[self.complete], axis=0)
        if len(levels) > columns.shape[1] + 1 or not len(levels):
            return np.ones((1, len(self.tested)))
        return (columns == levels[:, None]).all(axis=2).astype(float)


def root_weights(values: Array, variance: Array, present: Array, nuisance: Array) -> Array:
    """Return ``1 / √(variance + τ²)``, with DerSimonian and Laird's τ² under the null model."""
    weights = present / (variance.astype(float) + 1e-30)
    basis = weighted_basis(nuisance, np.sqrt(weights))
    freedom = present - np.square(basis).sum(axis=0)
    excess = sum_of_squares(residuals(values * np.sqrt(weights), basis)) - freedom.sum(axis=0)
    between = np.maximum(excess, 0) / np.maximum((weights * freedom).sum(axis=0), 1e-30)
    return present / np.sqrt(variance + between + 1e-30)


def even_root_weights(values: Array, variance: Array, present: Array, nuisance: Array) -> Array:
    """Return equal root weights, but less for a subject with ``POORER`` times the median variance.

    In real data a noisier subject also has larger responses. Weights that followed the noise would
    bias the mean amplitude and lose power.
    """
    root = root_weights(values, variance, present, nuisance)
    middle = len(root) - 1 - np.maximum(present.sum(axis=0, keepdims=True) - 1, 0) // 2
    return np.minimum(root, np.take_along_axis(np.sort(root, axis=0), middle, axis=0) / POORER**0.5)


def regression_test(values: Array, root: Array, design: Regression) -> TestResult:
    """Test the design's tested columns. A single column also gets its slope and standard error.

    With Q the tested columns made orthonormal to the nuisance, and D the groups' residual
    variances, ``F = |Qᵗy|² / tr(QᵗDQ)``. Its degrees of freedom are Box's and Satterthwaite's.
    """
    (nuisance, tested), present = _bases(design, root), root > 0
    y, n = residuals(values * root, nuisance), present.sum(axis=0)
    rank, used = (np.round(sum_of_squares(b).sum(axis=0)).astype(int) for b in (tested, nuisance))
    testable = (rank > 0) & (n - used - rank >= MIN_SUBJECTS - 1)
    freedom = present - np.square(nuisance).sum(axis=0) - np.square(tested).sum(axis=0)
    variance, df = _group_variances(residuals(y, tested), freedom, tested, design.groups)
    covariance = np.einsum("anv,nv,bnv->abv", tested, variance, tested)
    trace = np.where(testable, np.einsum("aav->v", covariance) + 1e-300, np.nan)
    effect = np.einsum("anv,nv->av", tested, y)
    numerator_df = np.maximum(trace**2 / (np.square(covariance).sum(axis=(0, 1)) + 1e-300), 1)
    log_p = log_f_tail(np.square(effect).sum(axis=0) / trace, numerator_df, df)
    null = _null_maps(y, nuisance, present & testable, design.groups)
    # A single tested column is its basis vector times this length, beside the nuisance.
    length = (tested[0] * np.nan_to_num(design.tested[:, :1]) * root).sum(axis=0)
    length = np.where(testable & (len(tested) == 1), length, np.nan)
    slope, se = effect[0] / length, np.sqrt(trace) / length
    return TestResult(log_p, df, n, slope, se, np.nan * se, null)


def partial_correlation(values: Array, root: Array, design: Regression) -> Array:
    """Return the weighted correlation with the first tested column, beside the nuisance."""
    nuisance, tested = _bases(design, root)
    y = residuals(values * root, nuisance)
    return (tested[0] * y).sum(axis=0) / (np.sqrt(sum_of_squares(y)) + 1e-300)


def fitted_values(
    values: Array, variance: Array, present: Array, design: Regression
) -> tuple[Array, Array]:
    """Return the full model's fitted value for each subject, and that over its standard error."""
    columns = np.hstack([design.nuisance, design.tested])
    root = even_root_weights(values, variance, present, columns)
    basis = weighted_basis(columns, root)
    left, leverage = residuals(values * root, basis), np.square(basis).sum(axis=0)
    noise = sum_of_squares(left) / np.maximum((present - leverage).sum(axis=0), 0.5)
    fitted = values * root - left
    return fitted / np.where(present, root, 1), fitted / np.sqrt(leverage * noise + 1e-300)


def _null_maps(y: Array, nuisance: Array, present: Array, groups: Array) -> NullMaps:
    """Return the permutations of the null model's residuals y, each group at unit variance.

    Every subject then weighs the same, which keeps the tails true however uneven the groups are.
    """
    n = present.sum(axis=0)
    variance = groups.T @ (groups @ y**2 / (groups @ present + 1e-9))
    y = residuals(y / np.sqrt(variance + 1e-300), nuisance)
    y /= np.sqrt(sum_of_squares(y) * n) + 1e-300
    df = n - np.round(sum_of_squares(nuisance).sum(axis=0)).astype(int) - 1
    return NullMaps(y, nuisance / np.sqrt(np.maximum(n, 1)), df)


def _group_variances(y: Array, freedom: Array, tested: Array, groups: Array) -> tuple[Array, Array]:
    """Return the variance of the residuals y in each subject's group, and the test's df.

    ``freedom`` is each residual's share of the degrees of freedom. A group with hardly any takes
    the pooled variance. A small group that is too quiet by chance would raise both F and its df,
    so we take the least df of three: at the variances seen, at their upper bounds, and at equal
    variances.
    """
    df, power = groups @ freedom, groups @ y**2
    pooled, enough = np.maximum(freedom.sum(axis=0), 1), df > 0.5
    variances = np.where(enough, power / np.maximum(df, 0.5), power.sum(axis=0) / pooled)
    shares, df = groups @ np.square(tested).sum(axis=0), np.where(enough, df, pooled)
    satterthwaite = [
        parts.sum(axis=0) ** 2 / ((parts**2 / df).sum(axis=0) + 1e-300)
        for parts in (
            shares * variances,
            shares * variances * np.exp(UPPER_BOUND / np.sqrt(df)),
            shares,
        )
    ]
    return groups.T @ variances, np.clip(np.min(satterthwaite, axis=0), 1, pooled)


def _bases(design: Regression, root: Array) -> list[Array]:
    both = weighted_basis(np.hstack([design.nuisance, design.tested]), root)
    return np.split(both, [design.nuisance.shape[1]])


def weighted_basis(columns: Array, root: Array) -> Array:
    """Orthonormalise the weighted columns in order. One that adds nothing in a voxel is 0 there."""
    basis = np.nan_to_num(columns).T[:, :, None] * root
    for index, column in enumerate(basis):
        before = sum_of_squares(column)
        column[:] = residuals(column, basis[:index])
        after = sum_of_squares(column)
        column *= (after > 1e-20 * before) / np.sqrt(after + 1e-300)
    return basis


def residuals(values: Array, basis: Array) -> Array:
    """Project an orthonormal basis out of (... x subjects x voxels)."""
    for column in basis:
        values = values - column * np.einsum("...nv,nv->...v", values, column)[..., None, :]
    return values
