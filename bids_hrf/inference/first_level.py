"""Compare responses within one fit: the two sides of a contrast, or two regions.

The tests use the fit's sufficient statistics, solved as the group level solves them, so no
estimator's prior has a part in them. Standard errors come from the fit's noise model.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.combination import with_shape
from bids_hrf.inference.feature_basis import FeatureBasis, Latencies
from bids_hrf.inference.features import (
    AMPLITUDE,
    DELAY,
    RATIOS,
    Feature,
    measurable_features,
    ratio_readouts,
)
from bids_hrf.inference.joint_model import Filter, JointModel, Metric, Weights
from bids_hrf.inference.reference_curve import Reference
from bids_hrf.inference.results import Missing, TestResult
from bids_hrf.inference.sufficient import SufficientStatistics
from bids_hrf.inference.tails import CLEAR_Z
from bids_hrf.model.contrasts import sides_of

_BLOCK = 8_192
_SIDES = np.eye(2)[:, :, None, None]
_SIGNS = _SIDES[0] - _SIDES[1]

Tests = dict[Feature, TestResult]
# For weights w (2 x voxels x K) and those voxels' indices: the variance of w₁ᵗ curve₁ + w₂ᵗ curve₂.
VarianceOf = Callable[[Array, Array], Array]


class FirstLevelModel:
    """Estimates weighted sums of one fit's conditions, on K basis functions, and tests them."""

    def __init__(
        self, statistics: SufficientStatistics, df: int, peak: float | None = None
    ) -> None:
        """``peak`` is the time at which most of the fit's responses peak."""
        design, self.df = statistics.information, df
        self.model = model = JointModel([design], [0], design.conditions)
        self.basis = FeatureBasis(model, peak)
        self.rows = model.rows(0, statistics.coefficients, statistics.noise)
        self.levels = model.levels(lambda _: self.rows, np.ones(1))
        self.patterns, self.pattern = model.patterns(self.levels)

    def _blocks(self, weights: Weights) -> Iterator[tuple[Array, Array, Filter]]:
        """Yield some voxels of one pattern, their curves (E x voxels x K) and their filter."""
        for index in np.unique(self.pattern):
            mapping, filters = self.model.filters(self.patterns[index], {0: weights})
            matrix = filters[0].curves[0] @ mapping[0, filters[0].columns]
            members = np.flatnonzero((self.pattern == index) & (self.rows[:, -1] > 0))
            for start in range(0, len(members), _BLOCK):
                voxels = members[start : start + _BLOCK]
                yield voxels, self.rows[voxels, :-1] @ matrix.mT, filters[0]

    def contrast(self, weights: Weights) -> tuple[Array, Array, Tests]:
        """Return a contrast's unshrunken curve and its variance (lags x voxels), and its tests.

        Only a contrast with a positive and a negative side has tests.
        """
        weights, unit = self.model.scaled(weights)
        functions, two_sided = self.model.basis * unit, len(sides_of(weights)) == 2
        curve, variance = np.full((2, functions.shape[1], len(self.rows)), np.nan, np.float32)
        nothing = TestResult.missing(*np.tile([[Missing.NO_DATA], [1]], len(self.rows))).rows()
        rows = {feature: nothing.copy() for feature in (AMPLITUDE, *RATIOS) if two_sided}
        features = measurable_features(self.basis, {"": weights})[""]
        blocks = self._blocks(weights) if self.model.measuring(weights).all() else ()
        for voxels, curves, each in blocks:
            covariance, noise = each.covariance()[0], self.rows[voxels, -1]
            curve[:, voxels] = (curves[0] @ functions).T
            of_curve = (functions * (covariance[0, :, 0] @ functions)).sum(axis=0)
            variance[:, voxels] = np.outer(of_curve, noise)
            if not two_sided:
                continue

            def variance_of(w: Array, at: Array, c: Array = covariance, n: Array = noise) -> Array:
                return _variance(w, c[1:, :, 1:]) * n[at]

            variances = np.outer(each.variance[0, 1:], noise)
            sides, pattern = (curves[1:], variances), np.zeros(len(noise), int)
            latencies = self.basis.latencies(*sides, each.side_metric.take(None), pattern)
            peak, own = self.basis.amplitude_peaks(
                *sides, latencies, each.metric.take(None), pattern
            )
            # The contrast is read at the shared peak, and each side corrects that for its own.
            reading = self.basis.amplitude(each.metric).weights * unit
            reading = np.concatenate([reading[peak][None], (reading[own] - reading[peak]) * _SIGNS])
            se = np.sqrt(_variance(reading, covariance) * noise)
            tests = {AMPLITUDE: TestResult.of_t((reading * curves).sum(axis=(0, 2)), se, self.df)}
            if variances.all():
                tests |= self._ratios(features, *sides, latencies, each.side_metric, variance_of)
            for feature, test in tests.items():
                rows[feature][:, voxels] = test.rows()
        return curve, variance, {f: TestResult.of_rows(values) for f, values in rows.items()}

    def between_regions(self, condition: str, pairs: Array, correlations: Array) -> Tests:
        """Test each pair's first region less its second, given the correlation of their noise.

        All regions get the same priors, the weakest that any of them needs.
        """
        contrasts = {condition: {condition: 1.0}}
        mapping, filters = self.model.filters(self.levels.max(axis=0), contrasts)
        each, rows = filters[condition], self.rows[pairs.T]
        curves, noise = (
            rows[..., :-1] @ (each.curves[0, 0] @ mapping[0, each.columns]).T,
            rows[..., -1],
        )
        covariance, variances = each.covariance()[0, 0, :, 0], each.variance[0, 0] * noise

        def variance_of(w: Array, at: Array) -> Array:
            first, second = np.sqrt(((w @ covariance) * w).sum(axis=2) * noise[:, at])
            return first**2 + second**2 - 2 * correlations[at] * first * second

        features = measurable_features(self.basis, contrasts)[condition]
        sides, pattern = (curves, variances), np.zeros(len(pairs), int)
        latencies = self.basis.latencies(*sides, each.metric.take(None), pattern)
        return with_shape(self._ratios(features, *sides, latencies, each.metric, variance_of))

    def _ratios(
        self,
        features: Sequence[Feature],
        curves: Array,
        variances: Array,
        latencies: Latencies,
        metric: Metric,
        variance_of: VarianceOf,
    ) -> Tests:
        """Test ``β₁ / α₁ - β₂ / α₂`` of two curves (2 x voxels x K), by the delta method.

        ``variances`` (2 x voxels) are those of their canonical amplitudes. A delay is the curve's
        peak time plus its ratio. For the other features, it is first shifted back by that ratio.
        """
        peaks, ones = latencies.middle + latencies.offsets, np.ones(curves.shape[1], int)
        tests = dict.fromkeys(RATIOS, TestResult.missing(Missing.FEATURE * ones, ones))
        reading, reason = self.basis.amplitude(metric).weights[peaks], Missing.UNCLEAR * ones
        alphas, at = (reading * curves).sum(axis=2, keepdims=True), np.flatnonzero(ones)
        for side, alpha in zip(_SIDES, alphas[..., 0], strict=True):
            at = at[alpha[at] ** 2 > CLEAR_Z**2 * variance_of(side * reading[:, at], at)]
        reason[at], at = Missing.APART, at[latencies.near[at]]
        tests |= dict.fromkeys(features, TestResult.missing(reason, ones))
        if not (features and len(at)):
            return tests
        reading, alphas, peaks = reading[:, at], alphas[:, at], peaks[:, at]
        units, precisions = curves[:, at] / alphas, alphas[..., 0] ** 2 / variances[:, at]
        reference = Reference.of(self.basis, peaks, units, precisions, metric)
        readouts = ratio_readouts(features, reference, metric)

        def ratios_of(weights: Array) -> tuple[Array, Array]:
            """Return both ratios (2 x voxels x 1), and their gradients (2 x voxels x K)."""
            ratios = (weights * units).sum(axis=2, keepdims=True)
            return ratios, (weights - ratios * reading) / alphas

        delays, of_delays = ratios_of(readouts[DELAY].weights)
        for feature, (weights, _) in readouts.items():
            values, gradients = delays + self.basis.times[peaks][..., None], of_delays
            if feature != DELAY:
                of_shift = weights @ self.basis.shift.T
                values, gradients = ratios_of(weights - delays * of_shift)
                gradients -= of_delays * (of_shift * units).sum(axis=2, keepdims=True)
            se = np.sqrt(variance_of(gradients * _SIGNS, at))
            test = TestResult.of_t((values[0] - values[1])[:, 0], se, self.df)
            tests[feature] = tests[feature].updated(at, test)
        return tests


def _variance(weights: Array, covariance: Array) -> Array:
    """Return ``wᵗ C w`` for weights (E x voxels x K) and a covariance (E x K x E x K)."""
    product = np.tensordot(weights, covariance, ([0, 2], [0, 1]))
    return (product * weights.swapaxes(0, 1)).sum(axis=(1, 2))
