"""This module projects curves on the impulse responses of stable filters (3 poles, 2 zeros)."""

import numpy as np

from bids_hrf.arrays import Array, row_power

ORDER = 3  # poles, and coefficients of the numerator
MAX_RADIUS = 0.98


def project_on_filter(curves: Array, refinements: int = 6) -> tuple[Array, Array]:
    """Return the projections of (curves x samples), and their denominators (1, a₁, a₂, a₃).

    Shanks' method takes the poles from linear prediction and the zeros by least squares. Its
    poles minimise the wrong error, so they are refined by Steiglitz and McBride's prefiltering,
    and the closest projection is kept.
    """
    impulse = np.zeros_like(curves)
    impulse[:, 0] = 1
    past = _delayed(curves, 1)[:, ORDER:]
    poles = _stable(_least_squares(past, -curves[:, ORDER:]))
    best, best_poles, best_error = np.zeros_like(curves), poles.copy(), np.full(len(curves), np.inf)
    for _ in range(refinements + 1):
        responses = _delayed(_all_pole(impulse, poles), 0)
        projected = (responses @ _least_squares(responses, curves)[:, :, None])[:, :, 0]
        error = row_power(projected - curves)
        closer = error < best_error
        best[closer], best_poles[closer] = projected[closer], poles[closer]
        best_error[closer] = error[closer]
        filtered = _all_pole(curves, poles)
        both = np.concatenate([-_delayed(filtered, 1), responses], axis=2)
        poles = _stable(_least_squares(both, filtered)[:, :ORDER])
    return best, np.column_stack([np.ones(len(best)), best_poles])


def _delayed(series: Array, first: int) -> Array:
    """Return the series delayed by ``first``, ``first + 1`` ... (curves x samples x ORDER)."""
    delayed = np.zeros((*series.shape, ORDER))
    for column, delay in enumerate(range(first, first + ORDER)):
        delayed[:, delay:, column] = series[:, : series.shape[1] - delay]
    return delayed


def _all_pole(series: Array, poles: Array) -> Array:
    output = np.vstack([np.zeros((ORDER, len(series))), series.T])
    reverse = poles.T[::-1].copy()
    for sample in range(series.shape[1]):
        output[sample + ORDER] -= (reverse * output[sample : sample + ORDER]).sum(axis=0)
    return output[ORDER:].T


def _least_squares(regressors: Array, targets: Array) -> Array:
    gram = regressors.mT @ regressors
    diagonal = np.einsum("vkk->vk", gram)
    diagonal += 1e-13 * diagonal + 1e-200
    return np.linalg.solve(gram, regressors.mT @ targets[:, :, None])[:, :, 0]


def _stable(poles: Array) -> Array:
    """Make the filter stable: reflect its poles into the unit circle, to within ``MAX_RADIUS``."""
    companion = np.tile(np.eye(ORDER, k=-1), (len(poles), 1, 1))
    companion[:, 0] = -poles
    roots = np.linalg.eigvals(companion)
    radius = np.maximum(np.abs(roots), 1e-12)
    a, b, c = (roots / radius * np.minimum(np.minimum(radius, 1 / radius), MAX_RADIUS)).T
    return np.column_stack([-(a + b + c), a * b + a * c + b * c, -a * b * c]).real
