"""The feature basis: a reference HRF and its derivatives, against which curves are read.

All curves that are compared are read against one reference shape s, chosen for them together. A
curve is taken as ``α s + β ∂s``. Its amplitude is α, and the feature that ∂s changes is ``β / α``.
The same linear weights read α and β from every curve. So curves of equal shape have equal ratios
whatever their amplitudes, even if s is not quite their shape.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.joint_model import JointModel, Weights
from bids_hrf.model.priors import peaking_at
from bids_hrf.settings import USUAL_PEAK

_PEAKS, _SHARPNESS = np.array(list(product(np.arange(2.0, 11.1, 0.25), (0.6, 1.0, 1.7)))).T
_PEAK_SD, _SHARPNESS_SD = 1.0, 0.3  # of the prior over shapes; the latter on a log scale
_LEAST_LIKENESS = 0.6  # of the best shape's score: responses some 4 s apart fall below it
CANONICAL = int(np.flatnonzero((_PEAKS == USUAL_PEAK) & (_SHARPNESS == 1))[0])


class Readout(NamedTuple):
    """``weights`` (J x K) read a coefficient, with ``variance`` (J) in canonical amplitudes'."""

    weights: Array
    variance: Array


class FeatureBasis:
    """Holds J candidate reference shapes on K basis functions, and the curves' precision M."""

    def __init__(self, model: JointModel, sides: list[Weights], peak: float | None = None) -> None:
        """``peak`` is the time at which most responses peak, if that is known."""
        self.model, self.stretch, self.metric = model, model.peak / USUAL_PEAK, model.metric(sides)
        self.shapes = self.family()
        self.amplitude = self.readout(self.shapes)
        self.matched = self.amplitude.weights / np.sqrt(self.amplitude.variance[:, None])
        apart = (_PEAKS - (peak or model.peak) / self.stretch) / _PEAK_SD
        self._log_odds = -2 * np.log1p(apart**2 / 3) - (np.log(_SHARPNESS) / _SHARPNESS_SD) ** 2 / 2

    def family(self, later: float = 0, shift: float = 0, sharper: float = 1) -> Array:
        """Return the shapes (J x K), with their peak, their onset or their sharpness changed."""
        lags = self.model.lags / self.stretch - shift
        return peaking_at(lags, _PEAKS + later, _SHARPNESS * sharper) @ self.model.basis.T

    def inner(self, first: Array, second: Array) -> Array:
        """Return ``firstᵗ M second`` for each shape (J x 1)."""
        return ((first @ self.metric) * second).sum(axis=1, keepdims=True) + 1e-30

    def orthogonal(self, change: Array) -> Array:
        """Remove from each shape's change the part that is a change of amplitude."""
        return change - self.shapes * (self.amplitude.weights * change).sum(axis=1, keepdims=True)

    def readout(self, functions: Array) -> Readout:
        """Return the generalised least-squares readout of each function's coefficient."""
        power = self.inner(functions, functions)
        return Readout(functions @ self.metric / power, 1 / power[:, 0])

    def for_amplitude(self, curves: Array, variances: Array) -> Array:
        """Return the shape of the curves' sum, which lies half-way between their latencies."""
        return self.for_ratios(curves.sum(axis=0)[None], variances.sum(axis=0)[None])[0]

    def for_ratios(self, curves: Array, variances: Array) -> tuple[Array, Array]:
        """Return each voxel's shape for (curves x K x voxels), and whether all are near enough it.

        ``variances`` (curves x voxels) are those of their canonical amplitudes, or 0 for no data.
        Each curve counts as much as the weakest, so the shape lies between them.
        """
        scores = self.matched.astype(np.float32) @ curves
        power = np.square(scores) / np.where(variances > 0, variances, np.inf)[:, None]
        most = power.max(axis=1, keepdims=True) + 1e-20
        power = np.log(power / most + 1e-6).sum(axis=0) * np.minimum(most.min(axis=0), 1e6)
        chosen = (power / 2 + self._log_odds[:, None]).argmax(axis=0)
        score, best = (
            np.take_along_axis(scores, at, axis=1)[:, 0]
            for at in (chosen[None, None], np.abs(scores).argmax(axis=1, keepdims=True))
        )
        return chosen, np.min(score * best >= _LEAST_LIKENESS * best**2, axis=0)
