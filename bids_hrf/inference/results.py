"""The result of a statistical test, in the same form for one fit and for a group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from bids_hrf.arrays import Array
from bids_hrf.inference.features import ANY, Feature
from bids_hrf.inference.tails import fdr_discoveries, z_of_log_tail, z_of_t

MEAN = ""  # The term, and the cell, of all subjects. No covariate can have this name.
_INVERSE_DF = np.linspace(1e-4, 1, 100)
_T_QUANTILES = special.stdtrit(1 / _INVERSE_DF, 0.975)


@dataclass(frozen=True)
class TestKey:
    """Names a test: the effect of a second-level ``term`` on one feature of a contrast."""

    contrast: str
    term: str = MEAN
    feature: Feature = ANY
    __test__ = False  # pytest would collect the class


@dataclass(frozen=True)
class TestResult:
    """One test in some voxels or regions. Each array has a value for each, or NaN.

    ``log_p`` is the natural log of the two-sided p, and ``n`` counts the subjects. A regression
    also gives the partial ``correlation``. ``null_log_p`` holds the least log p over the voxels
    for each sign-flip permutation, and ``null_maps`` can give the permutations' whole maps.
    """

    log_p: Array
    df: Array
    n: Array
    estimate: Array
    se: Array
    correlation: Array
    null_log_p: Array | None = None
    null_maps: Any = None
    __test__ = False

    @classmethod
    def of_t(cls, estimate: Array, se: Array, df: int) -> Self:
        """Return the t test of an estimate from one fit."""
        log_p = special.log_ndtr(-np.abs(z_of_t(estimate / se, df))) + np.log(2)
        ones = np.ones(len(se), int)
        return cls(log_p, df * ones, ones, estimate, se, np.nan * se)

    def rows(self) -> Array:
        """Stack the arrays (6 x voxels), in the form that ``of_rows`` takes."""
        return np.array([self.log_p, self.df, self.n, self.estimate, self.se, self.correlation])

    @classmethod
    def of_rows(cls, rows: Array, nulls: Sequence[Array | None] = ()) -> Self:
        """Rebuild a test from its rows, and from the ``null_log_p`` of each block of voxels."""
        null = np.min(known, axis=0) if (known := [n for n in nulls if n is not None]) else None
        return cls(rows[0], rows[1], rows[2].astype(int), rows[3], rows[4], rows[5], null)

    @property
    def z(self) -> Array:
        """The unsigned z has p as its upper normal tail."""
        return z_of_log_tail(self.log_p)

    @property
    def signed_z(self) -> Array:
        """The signed z has the same two-sided p, and the sign of the estimate."""
        return -special.ndtri_exp(self.log_p.astype(float) - np.log(2)) * np.sign(self.estimate)

    @property
    def margin(self) -> Array:
        """The 95% confidence interval is the estimate ± this margin."""
        return self.se * np.interp(1 / np.maximum(self.df, 1), _INVERSE_DF, _T_QUANTILES)

    @property
    def widened_se(self) -> Array:
        """In a group, ± 1.96 of this error is the 95% interval, however few the subjects."""
        return np.where(self.n > 1, self.margin / 1.96, self.se)

    @property
    def p_fwe(self) -> Array:
        """The family-wise p is the share of permutations whose best voxel is at least as good.

        The first permutation is the data as they are, and always counts.
        """
        if self.null_log_p is None:
            return np.nan * self.log_p
        null = np.sort(self.null_log_p[1:])
        reached = np.searchsorted(null, special.log_ndtr(1e-4 - self.z))  # 1e-4 keeps the ties
        return np.where(np.isfinite(self.log_p), (1 + reached) / (1 + len(null)), np.nan)

    def maps(self, feature: Feature, fdr_level: float) -> dict[str, Array]:
        """Return the maps of a feature's test, by the ``stat-`` of their files."""
        maps = {feature.stat("z"): self.signed_z if feature.signed else self.z}
        maps[feature.stat("active")] = fdr_discoveries(self.z, fdr_level)
        if self.null_log_p is not None:
            maps[feature.stat("pfwe")] = self.p_fwe
        se = self.widened_se if feature.widened else self.se
        return maps | dict(zip(feature.estimate_stats, (self.estimate, se), strict=False))
