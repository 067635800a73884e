"""Test a feature over subjects: between conditions, sessions, regions or groups.

What is compared is a list of responses with signs. A contrast of two conditions has two, and its
change between sessions has four. A covariate's effect on one condition needs only one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FeatureBasis
from bids_hrf.inference.features import AMPLITUDE, Feature
from bids_hrf.inference.results import TestResult
from bids_hrf.inference.second_level import regression as wls

CLEAR_T = 3.5  # Every response's amplitude must reach this t, in every group, to have a ratio.


@dataclass(frozen=True)
class Response:
    """Holds ``coefficients`` (K x subjects x voxels), and their canonical amplitude's variance."""

    sign: int
    coefficients: Array
    variance: Array

    def read(self, weights: Array) -> Array:
        """Apply each voxel's weights (voxels x K), giving (subjects x voxels)."""
        return np.einsum("vk,knv->nv", weights, self.coefficients)


@dataclass(frozen=True)
class Comparison:
    """Tests the features of the signed ``responses`` under a second-level ``design``."""

    basis: FeatureBasis
    responses: Sequence[Response]
    design: wls.Regression
    signs: Array

    def _present(self, responses: Sequence[Response]) -> Array:
        return np.all([r.variance > 0 for r in responses], axis=0) & self.design.complete[:, None]

    def _means(self, present: Array) -> tuple[Array, Array]:
        """Return each response's mean curve (responses x K x voxels), and its variance."""
        weights = present / np.maximum(present.sum(axis=0), 1).astype(np.float32)
        return (
            np.array([np.einsum("knv,nv->kv", r.coefficients, weights) for r in self.responses]),
            np.array([(r.variance * weights**2).sum(axis=0) for r in self.responses]),
        )

    def _test(self, values: Array, variance: Array, present: Array) -> TestResult:
        values, variance = np.where(present, [values, variance], 0)
        root = wls.root_weights(values, variance, present, self.design.nuisance)
        return wls.regression_test(values, root, self.design, self.signs)

    def amplitude(self, contrast: Sequence[Response]) -> TestResult:
        """Test the amplitude of a contrast, against the shape that its responses share."""
        present, readout = self._present(contrast), AMPLITUDE.readout(self.basis)
        shape = self.basis.for_amplitude(*self._means(present & self._present(self.responses)))
        values = np.sum([r.sign * r.read(readout.weights[shape]) for r in contrast], axis=0)
        variance = np.sum([r.variance for r in contrast], axis=0) * readout.variance[shape]
        return self._test(values, variance, present)

    def ratio(self, feature: Feature) -> TestResult:
        """Test ``Σ sign · β / α``. It is NaN where some response is not clear.

        A single subject's ratio would be far too noisy, so each contributes the linearised
        ``r + (β - r α) / α̂``. Here r is the ratio of all subjects, and α̂ the amplitude that the
        design expects of this subject. The mean of that over any group is the group's ratio.
        """
        present, readout, plain = (
            self._present(self.responses),
            feature.readout(self.basis),
            self.basis.amplitude,
        )
        shape, valid = self.basis.for_ratios(*self._means(present))
        values, variance = np.zeros((2, *present.shape))
        for response in self.responses:
            alpha, beta = response.read(plain.weights[shape]), response.read(readout.weights[shape])
            of_alpha = response.variance * plain.variance[shape]
            expected, t = wls.fitted_values(alpha, of_alpha, present, self.design)
            valid &= ((t > CLEAR_T) | ~present).all(0) | ((t < -CLEAR_T) | ~present).all(0)
            expected = np.where(present & valid, expected, np.inf)
            weights = np.where(present & valid, expected / (response.variance + 1e-30), 0)
            ratio = (weights * beta).sum(axis=0) / ((weights * alpha).sum(axis=0) + 1e-300)
            values += response.sign * (ratio + (beta - ratio * alpha) / expected)
            variance += response.variance * readout.variance[shape] / expected**2
        test, tested = self._test(values, variance, present & valid), self.design.tested
        span = 2 * tested[self.design.complete].std() if valid.any() else 0  # 1 for two groups
        frequency = np.sqrt(plain.variance / readout.variance)[shape]
        scale = feature.rescale(test.estimate * (span or 1), frequency)
        return replace(test, estimate=test.estimate * scale, se=test.se * scale)
