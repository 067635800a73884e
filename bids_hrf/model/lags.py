"""This module defines the grid of lags on which a curve is estimated."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import UsageError
from bids_hrf.limits import MAX_LAGS
from bids_hrf.methods import METHODS
from bids_hrf.settings import DEFAULT_STEP, USUAL_PEAK, ModelSettings


@dataclass(frozen=True)
class LagGrid:
    """The lags run from ``first * step`` to ``last * step``, so the onset is always on the grid.

    >>> LagGrid(step=2.0, first=-1, last=3).lags
    array([-2.,  0.,  2.,  4.,  6.])
    """

    step: float
    first: int
    last: int
    free_ends: bool = False
    peak: float = USUAL_PEAK  # where the priors expect a response to peak

    @classmethod
    def from_settings(cls, settings: ModelSettings, repetition_time: float) -> Self:
        """Return the smallest grid that covers the window asked for."""
        method = METHODS[settings.method]
        pace = settings.hrf_peak / USUAL_PEAK
        fine = DEFAULT_STEP * (1 if pace > 0.65 else 0.5 if pace > 0.4 else 0.25)
        step = settings.hrf_step or (fine if method.regularised else repetition_time)
        length = settings.hrf_length or math.ceil(method.length * pace - 1e-9)
        window = f"A curve from {settings.hrf_start:g} to {length:g} s in steps of {step:g} s"
        steps = (length - settings.hrf_start) / step
        if steps > MAX_LAGS - 1:
            raise UsageError(
                f"{window} has more than the limit of {MAX_LAGS} points. Raise --hrf-step or "
                "lower --hrf-length; both are in seconds."
            )
        if steps < 3 - 1e-6:
            raise UsageError(
                f"{window} has fewer than 4 points. Raise --hrf-length, or lower --hrf-step or "
                "--hrf-start."
            )
        first = math.floor(settings.hrf_start / step + 1e-6)
        last = math.ceil(length / step - 1e-6)
        return cls(step, first, last, settings.hrf_ends == "free", settings.hrf_peak)

    @property
    def lags(self) -> Array:
        """These are all lags in seconds, both ends included."""
        return np.round(np.arange(self.first, self.last + 1) * self.step, 9)

    @property
    def usual_lags(self) -> Array:
        """These are the lags, stretched so that the expected peak falls on the canonical HRF's."""
        return self.lags * (USUAL_PEAK / self.peak)

    @property
    def free(self) -> slice:
        """This slice selects the free lags, at which the curve is estimated and not fixed at 0."""
        return slice(None) if self.free_ends else slice(1, -1)

    @property
    def n_free(self) -> int:
        """This is the number of unknowns in one curve (Marrelec's K - 1)."""
        return self.last - self.first + (1 if self.free_ends else -1)

    def padded(self, unknowns: Array) -> Array:
        """Turn (..., n_free) into (..., lags), with zeros at fixed ends."""
        curves = np.zeros_like(unknowns, shape=(*unknowns.shape[:-1], self.last - self.first + 1))
        curves[..., self.free] = unknowns
        return curves

    def readout(self, unknowns: Array) -> Array:
        """Turn (..., n_free) into readouts: the value at each lag, then the slope of each step.

        Estimators report the variance of every readout. That of the slopes gives the standard error
        of the latency.
        """
        count = self.last - self.first + 1
        both = np.zeros_like(unknowns, shape=(*unknowns.shape[:-1], 2 * count - 1))
        curves, slopes = both[..., :count], both[..., count:]
        curves[..., self.free] = unknowns
        np.subtract(curves[..., 1:], curves[..., :-1], out=slopes)
        slopes /= self.step
        return both
