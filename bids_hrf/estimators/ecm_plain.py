"""This is the readable reference for ``ecm``: Table II of Ciuciu et al. (2003), for one voxel.

It assumes white noise, as the paper does, and is far too slow for a whole brain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.model.design import Design
from bids_hrf.model.priors import smoothness_root
from bids_hrf.settings import ModelSettings


@dataclass(frozen=True)
class PlainFit:
    """This is the result of ``plain_ecm`` for one voxel.

    ``curves`` and their posterior ``sd`` are (conditions x lags). The prior and noise variances are
    the paper's τ and r, and ``log_likelihoods`` has one value for each step.
    """

    curves: Array
    sd: Array
    prior_variances: Array
    noise_variances: Array
    log_likelihoods: Array
    converged: bool


def plain_ecm(
    series: Sequence[Array],
    design: Design,
    settings: ModelSettings,
    tolerance: float = 1e-5,
    max_steps: int = 5_000,
) -> PlainFit:
    """Iterate on one voxel's runs until no parameter changes by more than ``tolerance``.

    The default tolerance is the paper's γ₂. Marginalising the drift amounts to removing it from
    data and regressors alike, and counting fewer scans.
    """
    n_conditions, n_lags = len(design.conditions), design.grid.n_free
    root = smoothness_root(design.grid)
    roughness = np.linalg.inv(root @ root.T)  # R⁻¹
    matrices = [design.matrix(run) for run in range(len(design.runs))]
    counts = np.array([len(run.times) for run in design.runs])
    if settings.ecm_drift == "marginalize":
        matrices = [run.cleaned(x) for run, x in zip(design.runs, matrices, strict=True)]
        counts = np.array([run.dof for run in design.runs])
    grams = np.array([x.T @ x for x in matrices])
    detrended = [run.cleaned(y) for run, y in zip(design.runs, series, strict=True)]  # y - P l
    noise = np.full(len(counts), sum(y @ y for y in detrended) / counts.sum())
    tau = np.full(n_conditions, noise[0] / np.trace(root @ root.T) * n_lags)
    history, converged = list[float](), False
    while len(history) < max_steps and not converged:
        # E step, eq. 5, and the likelihood of eq. 9.
        precision = np.tensordot(1 / noise, grams, 1) + np.kron(np.diag(1 / tau), roughness)
        covariance = np.linalg.inv(precision)
        evidence = sum(x.T @ y / r for x, y, r in zip(matrices, detrended, noise, strict=True))
        mean = covariance @ evidence
        log_determinant = (
            counts @ np.log(2 * np.pi * noise)
            + np.linalg.slogdet(precision)[1]
            + n_lags * np.log(tau).sum()
            - n_conditions * np.linalg.slogdet(roughness)[1]
        )
        misfit = sum(y @ y / r for y, r in zip(detrended, noise, strict=True)) - evidence @ mean
        history.append(-0.5 * (log_determinant + misfit))
        # Conditional M steps: drift (eq. 14), noise (eq. 15), prior variances (eq. 16).
        fitted = [x @ mean for x in matrices]
        left = [run.cleaned(y - f) for run, y, f in zip(design.runs, series, fitted, strict=True)]
        detrended = [residual + f for residual, f in zip(left, fitted, strict=True)]
        errors = np.array([residual @ residual for residual in left])
        errors += (grams * covariance).sum(axis=(1, 2))
        moment = (np.outer(mean, mean) + covariance).reshape(n_conditions, n_lags, -1, n_lags)
        before = np.r_[noise, tau]
        noise = errors / counts
        if settings.run_noise == "shared":
            noise[:] = errors.sum() / counts.sum()
        tau = np.einsum("ckcl,kl->c", moment, roughness) / n_lags
        if settings.ecm_prior == "shared":
            tau[:] = tau.mean()
        converged = bool(np.abs(np.r_[noise, tau] / before - 1).max() < tolerance)
    curves, sd = (
        design.grid.padded(values.reshape(n_conditions, n_lags))
        for values in (mean, np.sqrt(np.diag(covariance)))
    )
    return PlainFit(curves, sd, tau, noise, np.array(history), converged)
