"""The reference response against which delay, width and other ratio features are read.

A curve is taken as ``α h + Σ β ∂h``, where each ∂h is the change that one unit of a feature makes
in the reference h. Its amplitude is α, and the feature is ``β / α``. The same linear weights read α
and β from every curve of one latency. So curves of equal shape have equal ratios whatever their
amplitudes, even if h is not quite their shape.

Real responses are often far from canonical, so h is the mean of the compared curves.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FeatureBasis, readouts
from bids_hrf.inference.joint_model import Metric
from bids_hrf.inference.shape import curve_shape


@dataclass(frozen=True)
class Reference:
    """Holds the reference ``curve`` (count x voxels x K) at each compared curve's ``peak``.

    Its amplitude is 1, and ``shape`` has its measures, as ``curve_shape`` names them.
    """

    basis: FeatureBasis
    peak: Array
    curve: Array
    shape: dict[str, Array]

    @classmethod
    def of(
        cls, basis: FeatureBasis, peaks: Array, curves: Array, precisions: Array, metric: Metric
    ) -> Self:
        """Estimate it from curves x (count x voxels x K), each already divided by its amplitude.

        Their shares w follow their ``precisions``, whose sum is 1 / v. Each is taken as
        ``s + e T``: the canonical shape s at its peak, and a departure e that all share, moved
        there by the shift T. With the broad prior's variances D for e,
        ``e = (Σ w T M Tᵗ + v D⁻¹)⁻¹ Σ w T (M x - I s)``. So the reference is the curves' aligned
        mean where the design measures it, and canonical elsewhere.
        """
        usual, model = basis.shapes[peaks], basis.model
        variance = 1 / (precisions.sum(axis=0) + 1e-12)
        shares = precisions * variance
        moves = basis.shifts(peaks - (peaks.min(axis=0) + peaks.max(axis=0)) // 2)
        weighted = shares[..., None, None] * moves
        prior = np.diag(1 / model.variances) / np.square(basis.shapes).sum(axis=1).max()
        amplitude, slope = readouts(np.stack([usual, basis.slopes[peaks]], axis=-2), metric)
        # What is left of the curves' delays must not pass for shape, as it could on a coarse grid.
        delays = (slope.weights * curves).sum(axis=-1)
        curves = curves - (delays - (shares * delays).sum(axis=0))[..., None] * basis.slopes[peaks]
        misfit = metric.precision @ curves[..., None] - metric.information @ usual[..., None]
        precision = (weighted @ metric.precision @ moves.mT).sum(axis=0)
        departure = np.linalg.solve(
            precision + variance[:, None, None] * prior, (weighted @ misfit).sum(axis=0)
        )
        curve = usual + (departure.mT @ moves)[..., 0, :]
        # Its amplitude must be 1 as the curves' amplitudes are read, or the ratios are off scale.
        seen = np.linalg.solve(metric.precision, metric.information) @ curve[..., None]
        curve /= (amplitude.weights * seen[..., 0]).sum(axis=-1, keepdims=True)
        lags = curve @ model.basis
        # An early dip may be as deep as the peak is high, but it is never the main lobe.
        shape = curve_shape(np.maximum(lags, -0.9 * lags.max(axis=-1, keepdims=True)), model.lags)
        return cls(basis, peaks, curve, shape)
