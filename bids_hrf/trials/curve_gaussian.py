"""This module fits Kruggel's Gaussian to an estimated curve, for designs whose trials overlap."""

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.inference.shape import curve_shape
from bids_hrf.trials import least_squares


def gaussian_of_curves(curves: Array, lags: Array) -> dict[str, Array]:
    """Return gain, dispersion, lag, baseline and r2 for (curves x lags); NaN for a flat curve.

    The fit starts from the main lobe, and ignores the lags before the onset.
    """
    curves, lags = np.asarray(curves, float)[:, lags >= 0], lags[lags >= 0]
    fits = np.full((len(curves), 5), np.nan)
    shape = curve_shape(curves, lags)
    if (rows := np.isfinite(shape["ttp"])).any():
        times = np.broadcast_to(lags, (rows.sum(), len(lags)))
        width = np.nan_to_num(shape["fwhm"][rows] / 2.355, nan=2.5)
        start = np.column_stack(
            [shape["height"][rows] * width, width, shape["ttp"][rows], 0 * width]
        )
        start = np.clip(start, *least_squares.bounds(times))
        parameters, _ = least_squares.refine(times, curves[rows], np.eye(len(lags)), start)
        misfit = row_power(curves[rows] - least_squares.gaussian(times, parameters)[0])
        fits[rows] = np.column_stack([parameters, 1 - misfit / len(lags) / curves[rows].var(1)])
    return dict(zip((*least_squares.PARAMETERS, "r2"), fits.T, strict=True))
