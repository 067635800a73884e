"""This module fits Kruggel's Gaussian (eq. 4) to many series at once, by bounded least squares.

Parameters are (series x 4), in the order gain, dispersion, lag, baseline. There is no √(2π) in
the model, so the peak is gain / dispersion.
"""

import numpy as np

from bids_hrf.arrays import Array, row_power

PARAMETERS = ("gain", "dispersion", "lag", "baseline")


def gaussian(times: Array, parameters: Array) -> tuple[Array, Array]:
    """Return the model (series x samples) and its Jacobian (series x samples x 4)."""
    gain, dispersion, lag, baseline = parameters.T[:, :, None]
    distance = (times - lag) / dispersion
    bell = np.exp(-(distance**2) / 2) / dispersion
    slope = gain * bell / dispersion
    columns = [bell, slope * (distance**2 - 1), slope * distance, np.ones_like(bell)]
    return gain * bell + baseline, np.stack(columns, axis=2)


def bounds(times: Array) -> tuple[Array, Array]:
    """Return bounds that keep the lag in the trial, and the bell wide enough to touch a sample.

    A bell wider than half the trial would be a parabola, with any gain and any baseline.
    """
    last, step = times[:, -1], np.diff(times).mean(axis=1)
    endless = np.full(len(times), np.inf)
    return (
        np.column_stack([-endless, step / 3, 0 * last, -endless]),
        np.column_stack([endless, last / 2, last, endless]),
    )


def starting_values(times: Array, series: Array, whiten: Array, signs: Array) -> Array:
    """Return the best of a grid of lags and dispersions, with the linear parameters solved.

    A gain of the expected sign is preferred (0 expects none): in a noisy trial, a dip beside the
    response can fit as well as the response.
    """
    lower, upper = bounds(times)
    widths, positions = np.meshgrid(np.linspace(0.15, 0.9, 6), np.linspace(0.02, 0.98, 20))
    dispersion = lower[:, 1:2] * (upper[:, 1:2] / lower[:, 1:2]) ** widths.ravel()
    lag = upper[:, 2:3] * positions.ravel()
    distance = (times[:, None] - lag[:, :, None]) / dispersion[:, :, None]
    bells = np.exp(-np.minimum(distance**2, 100) / 2) / dispersion[:, :, None] @ whiten.T
    flat, data = whiten.sum(axis=1), series @ whiten.T
    centred = bells - (bells @ flat / (flat @ flat))[:, :, None] * flat
    products, power = (centred @ data[:, :, None])[:, :, 0], row_power(centred) + 1e-300
    best = (
        np.arange(len(times)),
        (products**2 / power * np.where(products * signs[:, None] < 0, 1e-6, 1)).argmax(axis=1),
    )
    gain = products[best] / power[best]
    baseline = (data - gain[:, None] * bells[best]) @ flat / (flat @ flat)
    return np.column_stack([gain, dispersion[best], lag[best], baseline])


def refine(
    times: Array, series: Array, whiten: Array, start: Array, steps: int = 60
) -> tuple[Array, Array]:
    """Minimise by Levenberg-Marquardt; return the parameters, and which series converged."""
    lower, upper = bounds(times)
    parameters, damping = start.copy(), np.full(len(start), 1e-3)
    rows = np.arange(len(start))
    for _ in range(steps):
        now, at, data = parameters[rows], times[rows], series[rows]
        model, jacobian = gaussian(at, now)
        residual, jacobian = (data - model) @ whiten.T, whiten @ jacobian
        descent = (residual[:, None] @ jacobian)[:, 0]
        free = np.where(descent > 0, now < upper[rows], now > lower[rows])
        jacobian, descent = jacobian * free[:, None], descent * free
        information = jacobian.mT @ jacobian
        diagonal = np.einsum("vkk->vk", information)
        diagonal += damping[rows, None] * diagonal + 1e-100
        step = np.linalg.solve(information, descent[:, :, None])[:, :, 0]
        tried = np.clip(now + step, lower[rows], upper[rows])
        cost = row_power(residual)
        better = row_power((data - gaussian(at, tried)[0]) @ whiten.T) < cost
        parameters[rows[better]] = tried[better]
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.3, 6), 1e-9)
        rows = rows[(step * descent).sum(axis=1) > 1e-6 * cost + 1e-24 * row_power(data)]
        if not rows.size:
            break
    return parameters, ~np.isin(np.arange(len(start)), rows)


def inverse_information(jacobian: Array) -> Array:
    """Return the inverse of Fisher's matrix (eq. 22) for whitened Jacobians and unit variance."""
    norms = np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-100
    scaled = jacobian / norms
    return np.linalg.inv(scaled.mT @ scaled + 1e-12 * np.eye(4)) / (norms * norms.mT)


def standard_errors(times: Array, parameters: Array, whiten: Array, variance: float) -> Array:
    """Return Fisher's standard errors, averaged over the uncertainty of the dispersion.

    At the estimate alone they are too small, because a bell that came out narrow looks precise.
    """

    def covariance(values: Array) -> Array:
        return variance * inverse_information(whiten @ gaussian(times, values)[1])

    central = covariance(parameters)
    shift = central[:, 1] / np.sqrt(central[:, 1, 1:2])
    shift /= np.maximum(shift[:, 1:2] / (0.4 * parameters[:, 1:2]), 1)
    sides = (covariance(np.clip(parameters + s * shift, *bounds(times))) for s in (-1, 1))
    return np.sqrt(np.mean([np.einsum("vkk->vk", side) for side in sides], axis=0))
