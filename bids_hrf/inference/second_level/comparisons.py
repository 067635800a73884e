"""Test features over subjects: between conditions, sessions, regions or groups.

What is compared is a list of responses with signs. A contrast of two conditions has two, and its
change between sessions has four. A covariate's effect on one condition needs only one. Whatever is
chosen from the data is chosen once for all of them, and never from their difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FeatureBasis, Readout, Reference
from bids_hrf.inference.features import (
    DELAY,
    RATIOS,
    Feature,
    ratio_readouts,
    seconds_per_ratio,
)
from bids_hrf.inference.joint_model import Metric
from bids_hrf.inference.results import Missing, TestResult
from bids_hrf.inference.second_level import regression as wls
from bids_hrf.inference.second_level.one_sample import MIN_SUBJECTS
from bids_hrf.inference.tails import CLEAR_Z


@dataclass(frozen=True)
class Response:
    """Holds ``coefficients`` (K x subjects x voxels), and their canonical amplitude's variance."""

    sign: int
    coefficients: Array
    variance: Array

    def read(self, weights: Array) -> Array:
        """Apply each voxel's weights (voxels x K), giving (subjects x voxels)."""
        return np.einsum("vk,knv->nv", weights, self.coefficients)

    def mean(self, weights: Array) -> Array:
        """Sum over subjects with weights (subjects x voxels), giving (voxels x K)."""
        return np.einsum("knv,nv->vk", self.coefficients, weights)

    def take(self, voxels: Array) -> "Response":
        """Return the response in some voxels."""
        return Response(self.sign, self.coefficients[..., voxels], self.variance[:, voxels])


@dataclass(frozen=True)
class Comparison:
    """Tests the features of the signed ``responses`` under a second-level ``design``.

    The voxels are sorted by ``pattern``, their index into the metrics (patterns x K x K).
    ``metric`` is that of the contrast, and ``side_metric`` that of the single responses.
    """

    basis: FeatureBasis
    responses: Sequence[Response]
    design: wls.Regression
    metric: Metric
    side_metric: Metric
    pattern: Array

    def _present(self, responses: Sequence[Response]) -> Array:
        return np.all([r.variance > 0 for r in responses], axis=0) & self.design.complete[:, None]

    def _shares(self, present: Array) -> Array:
        """Return weights (groups x subjects x voxels) that sum to 1 in each group."""
        members = self.design.groups[:, :, None].astype(np.float32) * present
        return members / np.maximum(members.sum(axis=1, keepdims=True), 1)

    @property
    def compares(self) -> bool:
        """The mean of a single response is compared with nothing, so it has no ratio features."""
        return len(self.responses) > 1 or self.design.is_difference

    @cached_property
    def _means(self) -> tuple[Array, Array]:
        """These are the mean curves (count x voxels x K) of each response in each group.

        With them come the variances of their canonical amplitudes.
        """
        cells = list(product(self.responses, self._shares(self._present(self.responses))))
        variances = [(response.variance * shares**2).sum(axis=0) for response, shares in cells]
        return np.array([response.mean(shares) for response, shares in cells]), np.array(variances)

    def _amplitude(self, metric: Metric, peak: Array) -> Readout:
        weights, variance = (x[self.pattern, peak] for x in self.basis.amplitude(metric))
        return Readout(weights.astype(np.float32), variance)

    def _test(self, values: Array, variance: Array, present: Array) -> TestResult:
        values, variance = np.where(present, [values, variance], 0)
        root = wls.even_root_weights(values, variance, present, self.design.nuisance)
        return wls.regression_test(values, root, self.design)

    def amplitude(self, contrast: Sequence[Response]) -> TestResult:
        """Test the amplitude of a contrast, at a peak time that is chosen without that effect.

        A comparison takes the peak that its responses share. The test of a mean cannot use that
        mean. It takes the peak with the largest sum of squares, which no sign flip changes.
        """
        if self.compares:
            peak = self.basis.shared_peak(*self._means, self.metric, self.pattern)
        else:
            scores = (contrast[0].coefficients / np.sqrt(contrast[0].variance + 1e-30)).transpose(
                2, 0, 1
            )
            peak = self.basis.plausible(self.basis.likeliest(scores, self.metric, self.pattern))
        readout = self._amplitude(self.metric, peak)
        values = np.sum([r.sign * r.read(readout.weights) for r in contrast], axis=0)
        variance = np.sum([r.variance for r in contrast], axis=0) * readout.variance
        return self._test(values, variance, self._present(contrast))

    def ratios(self, features: Sequence[Feature]) -> dict[Feature, TestResult]:
        """Test ``Σ sign · β / α`` for each ratio feature, where every response is clear.

        ``features`` are those that the design can measure. The others are missing.
        """
        present = self._present(self.responses)
        n = present.sum(axis=0)
        tests = dict.fromkeys(RATIOS, TestResult.missing(np.full(len(n), Missing.FEATURE), n))
        if not features:
            return tests
        peak, near = self.basis.ratio_peak(*self._means, self.side_metric, self.pattern)
        amplitude = self._amplitude(self.side_metric, peak)
        reason = np.where(n < MIN_SUBJECTS, Missing.NO_DATA, Missing.UNCLEAR)
        clear, alphas = np.flatnonzero(reason), np.zeros((len(self.responses), 2, *present.shape))
        for response, (alpha, fitted) in zip(self.responses, alphas, strict=True):
            alpha[:] = response.read(amplitude.weights)
            absent = ~present[:, clear]
            variance = response.variance[:, clear] * amplitude.variance[clear]
            fitted[:, clear], t = wls.fitted_values(alpha[:, clear], variance, ~absent, self.design)
            clear = clear[((t > CLEAR_Z) | absent).all(0) | ((t < -CLEAR_Z) | absent).all(0)]
        reason[clear], clear = Missing.APART, clear[near[clear]]
        tests |= dict.fromkeys(features, TestResult.missing(reason, n))
        if len(clear):
            found = self._ratios(
                features, clear, peak[clear], alphas[..., clear], amplitude.variance[clear]
            )
            tests |= {f: tests[f].updated(clear, test) for f, test in found.items()}
        return tests

    def _ratios(
        self,
        features: Sequence[Feature],
        voxels: Array,
        peak: Array,
        alphas: Array,
        of_alpha: Array,
    ) -> dict[Feature, TestResult]:
        """Test the ratios in some voxels, given each response's α and α̂ (responses x 2 x ...).

        A single subject's ratio would be far too noisy, so each contributes the linearised
        ``r + (β - r α) / α̂``. Here r is the ratio of all subjects, and α̂ the amplitude that the
        design expects of this subject. The mean of that over any group is the group's ratio. For
        the features other than delay, each curve is first shifted back by its expected delay, and
        the error of that shift is added by the delta method.
        """
        responses = [response.take(voxels) for response in self.responses]
        present, metric = self._present(responses), self.side_metric.take(self.pattern[voxels])
        inverses = present / np.where(present, alphas[:, 1], 1)  # responses x subjects x voxels
        shares = self._shares(present).mean(axis=0) / len(responses)
        mean = np.sum([r.mean(shares * w) for r, w in zip(responses, inverses, strict=True)], 0)
        of_noise = np.array([response.variance for response in responses]) * inverses**2
        of_mean = (of_noise * shares**2).sum(axis=(0, 1))
        reference = Reference.of(self.basis, peak, mean, of_mean, metric)
        readouts = ratio_readouts(features, reference, metric)

        def linearised(betas: Array) -> Array:
            ratios = (betas * inverses).sum(axis=1) / (alphas[:, 0] * inverses).sum(axis=1)
            return ratios[:, None] + (betas - ratios[:, None] * alphas[:, 0]) * inverses

        def read(weights: Array) -> Array:
            return np.array([response.read(weights) for response in responses])

        delays = linearised(read(readouts[DELAY].weights))
        expected = np.array(
            [
                wls.fitted_values(each, noise * readouts[DELAY].variance, present, self.design)[0]
                for each, noise in zip(delays, of_noise, strict=True)
            ]
        )
        tests, signs = {}, np.array([response.sign for response in responses])
        for feature, (weights, variance) in readouts.items():
            values = delays
            if feature != DELAY:
                of_shift = weights @ self.basis.shift.T
                values = linearised(read(weights) - expected * read(of_shift))
                values -= (delays - expected) * (of_shift * mean).sum(axis=1)
            values = np.tensordot(signs, values, 1)
            tests[feature] = self._test(values, of_noise.sum(axis=0) * variance, present)
        delay, frequency = tests[DELAY], np.sqrt(of_alpha / readouts[DELAY].variance)
        scale = seconds_per_ratio(delay.estimate * self.design.span, frequency)
        return tests | {DELAY: delay.scaled(scale)}
