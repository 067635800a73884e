"""This module computes tail probabilities in log space, so that they never underflow."""

from functools import lru_cache

import numpy as np
from scipy import special

from bids_hrf.arrays import Array

CLEAR_Z = 3.1  # A response is clear at p < 0.001, the field's usual threshold for a voxel.
_TINY = 1e-280
_ENTRIES = 2_048
_FAR = 12.0  # the F at which a table ends


def log_f_tail(statistic: Array, numerator_dof: Array | float, dof: Array | float) -> Array:
    """Return the natural log of P(F > statistic).

    >>> float(np.exp(log_f_tail(np.array([1.0]), 10, 10))[0].round(6))
    0.5
    """
    statistic = np.asarray(statistic, float)
    a, b, odds = np.broadcast_arrays(dof / 2, numerator_dof / 2, statistic * numerator_dof / dof)
    small = statistic < 1  # the other tail is the one that has digits to lose
    tail = special.betainc(
        np.where(small, b, a), np.where(small, a, b), np.where(small, odds, 1) / (1 + odds)
    )
    with np.errstate(divide="ignore"):
        logs = np.where(small, np.log1p(-tail), np.log(tail))
    far = ~small & (tail < _TINY)
    logs[far] = _log_beta_far(a[far], b[far], 1 / (1 + odds[far]))
    return logs


def _log_beta_far(a: Array, b: Array, x: Array) -> Array:
    """Return the log incomplete beta function far below its mean, by its hypergeometric series."""
    term, total = np.ones_like(x), np.ones_like(x)
    for n in range(2_000):
        term = term * x * (a + b + n) / (a + 1 + n)
        total += term
        if not (term > 1e-12 * total).any():
            break
    return a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b) + np.log(total)


def z_of_log_tail(log_tail: Array) -> Array:
    """Return the finite z whose upper normal tail has this log."""
    return -special.ndtri_exp(np.minimum(log_tail, -1e-15))


class RatioTail:
    """This gives the z of ``Σ weights[j] χ²₁ / (χ²_dof / dof)``, by a saddlepoint approximation.

    The ratio exceeds ``t`` when ``Σ weights[j] χ²₁ - t χ²_dof / dof`` exceeds 0. Given the
    saddlepoint, ``t`` has a closed form, so a table of ``t`` and Barndorff-Nielsen's r* needs no
    solving. r* is itself the z, so nothing underflows.
    """

    def __init__(self, weights: Array, dof: float) -> None:
        scaled = weights / weights.max()
        limit = self._limit(scaled, dof)
        steps = np.r_[-np.geomspace(12, 0.02, 60), np.geomspace(0.02, 24, 240)]
        points = -limit * np.expm1(-steps)
        parts = 2 * points[:, None] * scaled
        mean = (parts / (1 - parts)).sum(axis=1)
        other = mean / (dof - mean)  # 2 s t / dof
        exponent = np.log1p(-parts).sum(axis=1) + dof * np.log1p(other)
        signed_root = np.sign(points) * np.sqrt(exponent)
        curvature = ((parts / (1 - parts)) ** 2).sum(axis=1) + dof * (other / (1 + other)) ** 2
        self._z = signed_root + np.log(np.sqrt(curvature / 2) / np.abs(signed_root)) / signed_root
        self._log_ratio = np.log(other * dof / (2 * points) * weights.max())
        self._dof = dof

    @staticmethod
    def _limit(weights: Array, dof: float) -> float:
        """Return the saddlepoint of an infinite ratio, by Newton's method from above."""
        point = dof / (2 * (1 + dof))
        for _ in range(100):
            gains = 1 / (1 - 2 * point * weights)
            excess = (gains - 1).sum() - dof
            if abs(excess) < 1e-12 * dof:
                break
            point -= excess / (2 * weights @ gains**2)
        return point

    def z(self, ratio: Array) -> Array:
        """Return z. Past the table, the tail falls as ``ratio ** (-dof / 2)``."""
        logs = np.log(np.maximum(ratio, 1e-300))
        z = np.interp(logs, self._log_ratio, self._z)
        beyond = np.maximum(logs - self._log_ratio[-1], 0)
        return np.sign(z) * np.sqrt(z**2 + self._dof * beyond)


def fdr_discoveries(z: Array, level: float, both_signs: bool = False) -> Array:
    """Return which of the z pass Benjamini and Hochberg's procedure; NaN is not counted."""
    z, level = (np.abs(z), level / 2) if both_signs else (z, level)
    ordered = np.sort(z[z > -special.ndtri(level)])[::-1].astype(float)
    ranks = np.arange(1, len(ordered) + 1)
    passing = ordered[special.ndtr(-ordered) * np.isfinite(z).sum() <= level * ranks]
    return z >= passing.min(initial=np.inf)


def _even_lookup(table: Array, position: Array) -> Array:
    """Interpolate linearly between a table's entries 0, 1, 2 …; far faster than ``np.interp``."""
    position = np.minimum(position, len(table) - 1)
    left = np.fmin(position, len(table) - 2).astype(np.intp)
    return (low := table.take(left)) + (position - left) * (table.take(left + 1) - low)


@lru_cache(maxsize=32)
def _t_table(dof: int) -> tuple[float, Array]:
    roots = np.linspace(0, np.sqrt(60 * dof), _ENTRIES)
    logs = log_f_tail(dof * np.expm1(roots**2 / dof), 1, dof)
    return float(roots[1]), -special.ndtri_exp(logs - np.log(2))


@lru_cache(maxsize=32)
def _f_table(numerator_dof: int, dof: int) -> tuple[float, Array]:
    roots = np.linspace(0, np.sqrt(np.log1p(_FAR * numerator_dof / dof)), 8 * _ENTRIES)
    return float(roots[1]), log_f_tail(np.expm1(roots**2) * dof / numerator_dof, numerator_dof, dof)


def many_log_f_tails(statistic: Array, numerator_dof: int, dof: int) -> Array:
    """Return ``log_f_tail`` of many values from a table, within about 1e-6.

    >>> float(np.exp(many_log_f_tails(np.ones(1), 10, 10))[0].round(5))
    0.5
    """
    step, table = _f_table(numerator_dof, dof)
    logs = _even_lookup(table, np.sqrt(np.log1p(statistic * (numerator_dof / dof))) / step)
    if (far := statistic > _FAR).any():
        logs[far] = log_f_tail(statistic[far], numerator_dof, dof)
    return logs


def z_of_t(t: Array, dof: int) -> Array:
    """Return the signed z with the same tail, from a table on which z is nearly linear.

    >>> z_of_t(np.array([-2.228, 1.0]), 10).round(2)
    array([-1.96,  0.95])
    """
    step, table = _t_table(dof)
    return np.sign(t) * _even_lookup(table, np.sqrt(dof * np.log1p(t * t / dof)) / step)


def combined_z(log_tails: Array, weights: Array) -> Array:
    """Return the z of Cauchy's combination (Liu and Xie 2020) of log p-values (tests x ...).

    ``T = Σ w cot(π p)`` has a Cauchy tail however the tests correlate. It is scaled by the least
    p, so that nothing underflows. A p near 1 is capped, or it could cancel a small one.
    """
    logs = np.minimum(log_tails, np.log(0.995))
    least = logs.min(axis=0)
    angles = np.pi * np.exp(np.maximum(logs, -30))
    total = np.tensordot(weights, np.exp(least - logs) * angles / np.tan(angles), 1)
    near = np.log(np.arctan2(np.pi * np.exp(np.maximum(least, -30)), total) / np.pi)
    return z_of_log_tail(near + np.minimum(least + 30, 0))
