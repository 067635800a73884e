"""This module gives Kruggel's checks of a region's residuals (eq. 5 to 9) as valid p-values."""

import math

import numpy as np
from scipy import special

from bids_hrf.arrays import Array
from bids_hrf.inference.tails import log_f_tail
from bids_hrf.trials.covariance import Space, ar1_correlation


def residual_checks(
    residuals: Array, baselines: Array, temporal: float, space: Space | None, spatial: Array
) -> dict[str, float]:
    """Check standardised residuals (trials x samples x voxels), with the trials in their order."""
    n_samples, n_voxels = residuals.shape[1:]

    def overlap(power: int) -> tuple[float, float]:
        """Return how much correlation in time and in space each inflate a moment's variance."""
        in_time = ar1_correlation(temporal**power, n_samples).sum() / n_samples
        return in_time, space.times(spatial**power, np.ones(n_voxels)).mean() if space else 1.0

    return {
        "normality_p": _normality(residuals, math.prod(overlap(3)), math.prod(overlap(4))),
        "temporal_stationarity_p": _bonferroni(
            _trend(baselines), _trend(np.log((residuals**2).mean(axis=(1, 2)) + 1e-300))
        ),
        "spatial_stationarity_p": _equal_variances(residuals, overlap(2)[0]),
    }


def _bonferroni(*tails: float) -> float:
    return float(np.minimum(len(tails) * np.min(tails), 1))


def _normality(residuals: Array, skew_overlap: float, kurtosis_overlap: float) -> float:
    """Test skewness and kurtosis (eq. 5 and 6), with the variances of correlated samples."""
    q, values = residuals.size, residuals - residuals.mean()
    values /= values.std() + 1e-300
    squares = values * values
    skew = np.mean(squares * values) / np.sqrt(skew_overlap * 6 * (q - 2) / ((q + 1) * (q + 3)))
    spread = kurtosis_overlap * 24 * q * (q - 2) * (q - 3) / ((q + 1) ** 2 * (q + 3) * (q + 5))
    kurtosis = (np.mean(squares * squares) - 3 + 6 / (q + 1)) / np.sqrt(spread)
    return _bonferroni(*(2 * special.ndtr(-np.abs([skew, kurtosis]))))


def _trend(values: Array) -> float:
    """Test for a linear trend in one value for each trial (eq. 7).

    Each trial's baseline absorbs any drift, so the residuals themselves cannot show one. Drift is
    therefore sought in the baselines, and a change of the noise in the residuals' power.
    """
    if len(values) < 4 or not np.ptp(values):
        return np.nan
    share = min(np.corrcoef(values, np.arange(len(values)))[0, 1] ** 2, 1 - 1e-15)
    dof = len(values) - 2
    return float(np.exp(log_f_tail(np.array([dof * share / (1 - share)]), 1, dof))[0])


def _equal_variances(residuals: Array, overlap: float) -> float:
    """Test the most unequal voxels' variances (eq. 8 and 9), corrected for all pairs and tails."""
    n_trials, n_samples, n_voxels = residuals.shape
    if n_voxels < 2:
        return np.nan
    variance, dof = residuals.var(axis=(0, 1)) + 1e-300, n_trials * n_samples / overlap - 1
    tail = np.exp(log_f_tail(np.array([variance.max() / variance.min()]), dof, dof))[0]
    return float(min(tail * n_voxels * (n_voxels - 1), 1))
