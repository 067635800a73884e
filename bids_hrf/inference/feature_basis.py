"""The reference responses against which amplitudes and other features are read.

All curves of one comparison share one reference h. A curve is taken as ``α h + Σ β ∂h``, where each
∂h is the change that one unit of a feature makes. Its amplitude is α, and the feature is ``β / α``.
The same linear weights read α and β from every curve. So curves of equal shape have equal ratios
whatever their amplitudes, even if h is not quite their shape.

Amplitudes are read against the canonical HRF, shifted to the peak time that fits best, so that they
mean what a GLM's betas mean. Ratios are read against the compared curves' own mean shape, because
real responses are often far from canonical. Curves are coefficients on K basis functions, and P
counts the candidate peak times.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.joint_model import JointModel, Metric
from bids_hrf.inference.shape import curve_shape, spline_readout
from bids_hrf.inference.tails import CLEAR_Z
from bids_hrf.model.priors import EVIDENCE, canonical_hrf, undershoot_lobe
from bids_hrf.settings import USUAL_PEAK

# Candidate peak times in seconds, before --hrf-peak stretches them. An earlier shape would fit the
# dips of real responses, and coarser steps would let a delay pass for an amplitude.
PEAKS = np.arange(30, 121) / 10
PEAK_SD = 1.0  # seconds; about the spread of peak times over people and regions
FURTHEST = 2.0  # seconds from the reference, beyond which a ratio stops rising with the delay
_TINY = 1e-9  # keeps a shape that lies outside the lags from dividing by zero


class Readout(NamedTuple):
    """``weights`` (... x K) read a coefficient. Its ``variance`` is in units of the metric's."""

    weights: Array
    variance: Array


def readouts(functions: Array, metric: Metric) -> list[Readout]:
    """Fit functions F (... x count x K) together by generalised least squares; read each one.

    With the metric's precision M and information I, the weights are ``(F I Fᵗ)⁻¹ F M``.
    """
    seen = functions @ metric.information @ functions.mT
    covariance = np.linalg.inv(seen + _TINY * np.eye(seen.shape[-1]))
    weights = covariance @ (functions @ metric.precision)
    return [
        Readout(weights[..., at, :], np.abs(covariance[..., at, at]))
        for at in range(functions.shape[-2])
    ]


class FeatureBasis:
    """Holds the canonical ``shapes`` (P x K) at each candidate peak time, with a height of 1."""

    def __init__(self, model: JointModel, peak: float | None = None) -> None:
        """``peak`` is the time at which most responses peak, if that is known."""
        self.model, stretch = model, model.peak / USUAL_PEAK
        lags, basis = model.lags, model.basis
        since = lags / stretch - (PEAKS - USUAL_PEAK)[:, None]
        self.shapes = canonical_hrf(since) @ basis.T
        self.undershoots = undershoot_lobe(since) @ basis.T
        self.slopes = (canonical_hrf(since - 0.05) - canonical_hrf(since + 0.05)) @ basis.T
        self.log_odds = -(((PEAKS - (peak or model.peak) / stretch) / PEAK_SD) ** 2) / 2
        # A row of coefficients times these gives -h′(t) and -t h′(t), which shift and stretch it.
        slopes = spline_readout(basis, lags, lags)[:, 1].T
        self.shift, self.stretch = -slopes @ basis.T, -(slopes * lags) @ basis.T

    def likeliest(self, curves: Array, metric: Metric, pattern: Array) -> Array:
        """Return each voxel's most probable peak for curves in noise units (voxels x K x count).

        The voxels are sorted by ``pattern``, their index into the metric. A shape s has the score
        ``sᵗ M curve / √(sᵗ I s)``, and its squares are summed over the curves.
        """
        seen = np.abs(((self.shapes @ metric.information) * self.shapes).sum(axis=-1)) + _TINY
        matched = (self.shapes @ metric.precision / np.sqrt(seen)[..., None]).astype(np.float32)
        products = (curves @ curves.mT).astype(np.float32).reshape(len(curves), -1)
        segments = np.split(products, np.searchsorted(pattern, np.arange(1, len(matched))))
        forms = (matched[..., None] * matched[..., None, :]).reshape(*matched.shape[:2], -1)
        power = np.vstack([each @ form.T for each, form in zip(segments, forms, strict=True)])
        return (EVIDENCE * power + self.log_odds.astype(np.float32)).argmax(axis=1)

    def plausible(self, peak: Array) -> Array:
        """Replace a peak at an end of the range, which is a dip or a drift, by the usual one."""
        return np.where(np.isin(peak, (0, len(PEAKS) - 1)), self.log_odds.argmax(), peak)

    def shared_peak(self, curves: Array, variances: Array, metric: Metric, pattern: Array) -> Array:
        """Return the peak at which to compare the amplitudes of curves (count x voxels x K).

        It is that of their sum, which lies half-way between the latencies of equal responses.
        Where their ``variances`` differ, the sum's noise is correlated with their difference. Their
        precision-weighted mean is not, so the usual peak is kept unless that mean is clear.
        """
        total = curves.sum(axis=0) / np.sqrt(variances.sum(axis=0) + 1e-30)[:, None]
        peak = self.plausible(self.likeliest(total[..., None], metric, pattern))
        weights, variance = (x[pattern, peak] for x in self.amplitude(metric))
        precisions = 1 / np.where(variances > 0, variances, np.inf)
        pooled = ((curves * weights).sum(axis=2) * precisions).sum(axis=0)
        clear = np.abs(pooled) > CLEAR_Z * np.sqrt(precisions.sum(axis=0) * variance)
        return np.where(clear, peak, self.log_odds.argmax())

    def ratio_peak(
        self, curves: Array, variances: Array, metric: Metric, pattern: Array
    ) -> tuple[Array, Array]:
        """Return the middle of the curves' own peaks, and where their ratios can be read from it.

        All curves must be near the middle, and none at an end of the range.
        """
        scores = curves / np.sqrt(variances + 1e-30)[..., None]
        peaks = np.array([self.likeliest(each[..., None], metric, pattern) for each in scores])
        first, last = peaks.min(axis=0), peaks.max(axis=0)
        inside = (first > 0) & (last < len(PEAKS) - 1)
        return (first + last) // 2, inside & (PEAKS[last] - PEAKS[first] <= 2 * FURTHEST)

    def amplitude(self, metric: Metric) -> Readout:
        """Read each shape's amplitude beside its derivative, so that a small delay adds nothing."""
        each = metric.take(np.s_[..., None, :, :])
        return readouts(np.stack([self.shapes, self.slopes], axis=1), each)[0]


@dataclass(frozen=True)
class Reference:
    """The reference ``curve`` (voxels x K) of ratio features, with an amplitude of about 1.

    ``shape`` has its measures, as ``curve_shape`` names them. ``undershoot`` (voxels x K) is the
    late lobe that belongs to its peak time.
    """

    basis: FeatureBasis
    curve: Array
    shape: dict[str, Array]
    undershoot: Array

    @classmethod
    def of(
        cls, basis: FeatureBasis, peak: Array, mean: Array, variance: Array, metric: Metric
    ) -> Self:
        """Estimate it from the ``mean`` (voxels x K) of the curves, each over its amplitude.

        The prior is the canonical shape s at the chosen ``peak``, with the broad prior's variances
        D. For a mean m of ``variance`` v, ``h = s + (M + v D⁻¹)⁻¹ (M m - I s)``. So h is the mean
        where the design measures it, and canonical elsewhere.
        """
        usual, model = basis.shapes[peak], basis.model
        prior = np.diag(1 / model.variances) / np.square(usual).sum(axis=1)[:, None, None]
        misfit = metric.precision @ mean[..., None] - metric.information @ usual[..., None]
        step = np.linalg.solve(metric.precision + variance[:, None, None] * prior, misfit)
        curve = usual + step[..., 0]
        # Its amplitude must be 1 as the curves' amplitudes are read, or the ratios are off scale.
        weights = readouts(np.stack([usual, basis.slopes[peak]], axis=1), metric)[0].weights
        seen = np.linalg.solve(metric.precision, metric.information @ curve[..., None])[..., 0]
        curve /= (weights * seen).sum(axis=1, keepdims=True)
        lags = curve @ model.basis
        # An early dip may be as deep as the peak is high, but it is never the main lobe.
        shape = curve_shape(np.maximum(lags, -0.9 * lags.max(axis=1, keepdims=True)), model.lags)
        return cls(basis, curve, shape, basis.undershoots[peak])
