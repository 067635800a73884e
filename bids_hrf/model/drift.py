"""This module builds the basis for the slow drift of one run (Ciuciu's P, Marrelec's D)."""

import math

import numpy as np

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.errors import UsageError
from bids_hrf.settings import ModelSettings

DEFAULT_DEGREE = 2
WAVELET = "sym4"


def drift_basis(times: Array, settings: ModelSettings | None = None) -> Array:
    """Return orthonormal columns (scans x terms) that span the drift, the mean among them.

    >>> drift_basis(np.arange(100) * 2.0).shape
    (100, 4)
    """
    settings = settings or ModelSettings()
    times = np.asarray(times, float)
    step = (times[-1] - times[0]) / max(len(times) - 1, 1) or 1.0
    span = step * len(times)
    position = (times - times[0] + step / 2) / span
    order = settings.drift_order
    if order is None and settings.drift == "polynomial":
        order = DEFAULT_DEGREE
    elif order is None or settings.drift == "wavelet":
        order = math.floor(2 * span / settings.high_pass_period + 1e-9)
    if settings.drift != "none" and order >= len(times) - 1:
        raise UsageError(
            f"A drift of order {order} leaves nothing of a run of {len(times)} scans. Lower "
            "--drift-order, or raise --high-pass-period, which is in seconds and not in Hz."
        )
    if settings.drift == "cosine":
        columns = np.cos(np.pi * np.outer(position, np.arange(order + 1)))
    elif settings.drift == "polynomial":
        columns = np.polynomial.legendre.legvander(2 * position - 1, order)
    elif settings.drift == "wavelet":
        columns = _scaling_functions(position, span, settings.high_pass_period)
    else:
        columns = np.ones((len(times), 1))
    return orthonormal_basis(columns)


def _scaling_functions(position: Array, span: float, period: float) -> Array:
    """Return a basis for the coarse wavelet scales: the scaling function at every half period."""
    import pywt

    values, _, support = pywt.Wavelet(WAVELET).wavefun(level=10)
    scaled = position * 2 * span / period
    shifts = np.arange(1 - round(support[-1]), math.ceil(scaled[-1]))
    columns = np.interp(scaled[:, None] - shifts, support, values, left=0, right=0)
    # Shifts that barely reach into the run would model its first and last scans, not drift.
    vectors, strength, _ = np.linalg.svd(columns, full_matrices=False)
    return np.column_stack([np.ones_like(position), vectors[:, strength > 0.02 * strength[0]]])
