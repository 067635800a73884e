"""Compare responses within one fit: the two sides of a contrast, or two regions.

The tests use the fit's sufficient statistics, solved as the group level solves them, so no
estimator's prior has a part in them. Standard errors come from the fit's noise model.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.inference.feature_basis import CANONICAL, FeatureBasis
from bids_hrf.inference.features import AMPLITUDE, FEATURES, Feature
from bids_hrf.inference.joint_model import JointModel, Weights
from bids_hrf.inference.results import TestResult
from bids_hrf.inference.sufficient import SufficientStatistics
from bids_hrf.model.contrasts import sides_of

CLEAR_Z = 3.3  # Each side's amplitude must reach this z for it to have a ratio feature.
_BLOCK = 8_192
_SIDES = np.eye(2)[:, :, None, None]

Tests = dict[Feature, TestResult]


class FirstLevelModel:
    """Estimates weighted sums of one fit's conditions, on K basis functions, and tests them."""

    def __init__(
        self, statistics: SufficientStatistics, df: int, peak: float | None = None
    ) -> None:
        design, self.df, self.peak = statistics.information, df, peak
        self.model = model = JointModel([design], [0], design.conditions)
        self.rows = model.rows(0, statistics.coefficients, statistics.noise)
        self.patterns, self.which = model.patterns(model.levels(lambda _: self.rows, np.ones(1)))
        inverse = np.linalg.inv(design.gram + np.diag(design.ridge))
        self._covariance = inverse @ design.gram @ inverse

    def _blocks(self, sums: list[Weights]) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield voxels, the E sums' coefficients (E x K x voxels), their covariance and the noise.

        The covariance (E x K x E x K) is for noise of unit variance.
        """
        count = len(self.model.basis)
        for index in np.unique(self.which):
            mapping, filters = self.model.filters(self.patterns[index], dict(enumerate(sums)))
            matrix = np.vstack(
                [f.matrix[0, -count:] @ mapping[0, f.columns] for f in filters.values()]
            )
            covariance = (matrix @ self._covariance @ matrix.T).reshape(2 * (len(sums), count))
            members = np.flatnonzero((self.which == index) & (self.rows[:, -1] > 0))
            for voxels in np.array_split(members, 1 + len(members) // _BLOCK):
                rows = self.rows[voxels]
                values = (matrix @ rows[:, :-1].T).reshape(len(sums), count, len(voxels))
                yield voxels, values, covariance, rows[:, -1]

    def contrast(self, weights: Weights) -> tuple[Array, Array, Tests]:
        """Return the unshrunken curve and its variance (lags x voxels); of two sides, the tests."""
        weights, unit = self.model.scaled(weights)
        sides: list[Weights] = [side for _, side in sides_of(weights)]
        functions, basis = self.model.basis, FeatureBasis(self.model, sides, self.peak)
        curve, variance = np.full((2, functions.shape[1], len(self.rows)), np.nan, np.float32)
        tests = {f: np.full((2, len(self.rows)), np.nan) for f in FEATURES if len(sides) == 2}
        separable = all(self.model.measuring(side).all() for side in sides)
        blocks = self._blocks([weights, *sides]) if self.model.measuring(weights).all() else ()
        for voxels, values, covariance, noise in blocks:
            curve[:, voxels] = functions.T @ values[0] * unit
            of_curve = (functions * (covariance[0, :, 0] @ functions)).sum(axis=0)
            variance[:, voxels] = np.outer(of_curve, noise * unit**2)
            if not tests:
                continue

            def variance_of(w: Array, c: Array = covariance[1:, :, 1:], n: Array = noise) -> Array:
                return (np.tensordot(w, c, ([0, 2], [0, 1])) * w.swapaxes(0, 1)).sum((1, 2)) * n

            variances = _canonical_variances(basis, variance_of) * separable
            reading = AMPLITUDE.readout(basis).weights[basis.for_amplitude(values[1:], variances)]
            tests[AMPLITUDE][0, voxels] = (reading * values[0].T).sum(axis=1)
            tests[AMPLITUDE][1, voxels] = np.sqrt(
                ((reading @ covariance[0, :, 0]) * reading).sum(axis=1) * noise
            )
            for feature in (f for f in FEATURES if f.ratio and separable):
                tests[feature][:, voxels] = _ratio_test(feature, basis, values[1:], variance_of)
        return curve, variance, {f: TestResult.of_t(e, se, self.df) for f, (e, se) in tests.items()}

    def between_regions(self, condition: str, pairs: Array, correlations: Array) -> Tests:
        """Test each pair's first region less its second, given the correlation of their noise."""
        weights, count = {condition: 1.0}, len(self.model.basis)
        values, errors = np.zeros((len(self.rows), count)), np.zeros((len(self.rows), count, count))
        for voxels, estimates, covariance, noise in self._blocks([weights]):
            values[voxels], errors[voxels] = (
                estimates[0].T,
                np.multiply.outer(noise, covariance[0, :, 0]),
            )

        def variance_of(w: Array) -> Array:
            first, second = np.sqrt((w[:, :, None] @ errors[pairs.T] @ w[..., None])[..., 0, 0])
            return first**2 + second**2 - 2 * correlations * first * second

        basis, curves = FeatureBasis(self.model, [weights], self.peak), values[pairs.T].mT
        tests = {f: _ratio_test(f, basis, curves, variance_of) for f in FEATURES if f.ratio}
        return {f: TestResult.of_t(estimate, se, self.df) for f, (estimate, se) in tests.items()}


def _canonical_variances(basis: FeatureBasis, variance_of: Callable[[Array], Array]) -> Array:
    return np.array([variance_of(side * basis.matched[CANONICAL]) for side in _SIDES])


def _ratio_test(
    feature: Feature, basis: FeatureBasis, curves: Array, variance_of: Callable[[Array], Array]
) -> Array:
    """Return ``β₁ / α₁ - β₂ / α₂`` and its standard error by the delta method (2 x voxels).

    ``curves`` is (2 x K x voxels). For weights w (2 x voxels x K), ``variance_of`` returns the
    variance of ``w₁ᵗ curve₁ + w₂ᵗ curve₂``.
    """
    chosen, valid = basis.for_ratios(curves, _canonical_variances(basis, variance_of))
    readout, of_amplitude = feature.readout(basis), basis.amplitude.weights[chosen]
    amplitude = (of_amplitude * curves.mT).sum(axis=2, keepdims=True)
    for side, power in zip(_SIDES, row_power(amplitude), strict=True):
        valid &= power > CLEAR_Z**2 * variance_of(side * of_amplitude)
    amplitude[:, ~valid] = np.nan
    ratios = (readout.weights[chosen] * curves.mT).sum(axis=2, keepdims=True) / amplitude
    gradient = (
        (readout.weights[chosen] - ratios * of_amplitude) / amplitude * (_SIDES[0] - _SIDES[1])
    )
    difference = (ratios[0] - ratios[1])[:, 0]
    scale = feature.rescale(
        difference, np.sqrt(basis.amplitude.variance / readout.variance)[chosen]
    )
    return np.array([difference, np.sqrt(variance_of(gradient))]) * scale
