"""This module computes the curves and their errors under a mixture prior.

The distribution of the prior scale τ is learned from all voxels. Most are silent, so weak responses
are shrunk hard, which helps prediction but would make their bands far too narrow. The error is
therefore the root mean square distance from the curve of the posterior under a flat prior over log
τ.

As in ``mixture``, the voxel is the last axis.
"""

from collections.abc import Sequence

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.estimators.learned.mixture import Mixture, posterior_of
from bids_hrf.model.learned_prior import Component
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import Spectrum
from bids_hrf.solver.system import Block, System

_UNLIKELY = 0.03  # posterior share below which a component is left out for a voxel


class _Part:
    """This is one component k, with ``E[h | k, τ] = lags @ amounts @ (gains_τ · scores)``.

    ``gains`` is (eigenvalues x τ), ``amounts`` (conditions * basis functions x eigenvalues) and
    ``lags`` ([conditions x] readouts x basis functions), which applies to each condition. ``basis``
    (unknowns x eigenvalues) gives the curves in one step. All are rescaled so that any data and any
    τ stay within the range of single precision; multiply the scores by ``scales`` to match.
    """

    def __init__(self, spectrum: Spectrum, gains: Array) -> None:
        root = np.sqrt(spectrum.values)
        self.scales, self.gains = 1 / root[:, None], _single((gains * spectrum.values).T)
        self.basis, self.amounts = (_single(x.T / root) for x in (spectrum.basis, spectrum.amounts))
        self.lags = _single(spectrum.grid.readout(spectrum.lag_root.mT).mT)

    def between_variance(self, scores: Array, joint: Array, mean: Array) -> Array:
        """Return ``p(k) (var_τ[E[h | k, τ]] + (E[h | k] - mean)²)``, given p(k, τ) as ``joint``."""
        share = joint.sum(axis=0)
        given = joint / np.maximum(share, 1e-30)
        both = np.empty((2, *scores.shape), np.float32)
        gain = np.matmul(self.gains, given, out=both[0])
        spread = np.matmul(self.gains**2, given, out=both[1])
        spread -= gain * gain * np.float32(1 + 1e-6)
        # All gains rise together with τ, so one direction holds the variation between τ.
        np.sqrt(np.maximum(spread, 0, out=spread), out=spread)
        both *= scores
        deviations = self.lags @ (self.amounts @ both).reshape(2, len(mean), -1, len(share))
        deviations[0] -= mean
        squares = np.einsum("j...,j...->...", deviations, deviations)
        return np.multiply(squares, share, out=squares)


def _single(values: Array) -> Array:
    """Round to single precision, without the tiny values whose products would be slow."""
    tiny = np.abs(values) < 1e-17 * np.abs(values).max(initial=0)
    return np.where(tiny, 0, values).astype(np.float32, "C")


class MixtureSolver:
    """This solver gives the posterior mean and variance under a mixture, in single precision."""

    def __init__(
        self, system: System, components: Sequence[Component], shares: Array | None = None
    ) -> None:
        """``shares`` (components x τ) are the learned mixing weights; the default is flat."""
        self.mixture, self.design = Mixture(system, components), system.design
        self._log_shares = None if shares is None else np.log(shares)
        spectra, weights = self.mixture.spectra, self.mixture.weights
        self._variances = np.vstack([item.variance(weights) for item in spectra], dtype=np.float32)
        self._parts = list(map(_Part, spectra, self.mixture.gains))
        self._basis = np.hstack([part.basis for part in self._parts])

    def __call__(self, block: Block) -> Posterior:
        """Return the curves h, and the error variance of their readouts.

        The curve is ``m = Σ q(k, τ) E[h | k, τ]``, with q the posterior of component k and scale τ
        under the learned shares. With p the posterior under the flat prior, its error variance is::

            Σ p(k, τ) var[h | k, τ]  +  Σ p(k) var_τ[E[h | k, τ]]  +  Σ p(k) (E[h | k] - m)²

        The sums run in units of each voxel's noise sd, as (conditions x readouts x voxels).
        """
        mixture, n_voxels = self.mixture, len(block.total)
        scores, likelihood, residual = mixture.weigh(block)
        flat = learned = _likely(likelihood, mixture.flat, _UNLIKELY)
        if self._log_shares is not None:
            learned = _likely(likelihood, self._log_shares, 0)
        weights = np.multiply(flat, residual, out=residual).reshape(
            -1, n_voxels
        )  # ∝ p E[σ² | k, τ]
        total = weights.sum(axis=0)
        noise = total * block.like(block.total) / (mixture.dof - 2)
        used = np.flatnonzero(weights.max(axis=1))
        variance = self._variances[used].T @ np.asarray(weights[used] / total, np.float32)
        variance, sd = variance.reshape(len(self.design.conditions), -1, n_voxels), np.sqrt(noise)
        for index, part in enumerate(self._parts):
            scores[index] *= block.like(part.scales)
            scores[index] *= 1 / sd
            scores[index] = np.asarray(scores[index], np.float32)
        curves = self._curves(scores, learned)
        mean = self.design.grid.readout(curves.reshape(len(variance), -1, n_voxels).mT).mT
        for part, z, joint in zip(self._parts, scores, flat, strict=True):
            if len(voxels := np.flatnonzero(joint.max(axis=0))) > 0.6 * n_voxels:
                variance += part.between_variance(z, joint, mean)
            elif len(voxels):
                variance[:, :, voxels] += part.between_variance(
                    *(x.take(voxels, -1) for x in (z, joint, mean))
                )
        logs = np.tile(np.log(mixture.weights) / 2, len(self._parts)).astype(np.float32)
        return Posterior(
            (curves * sd).T,
            (variance * noise).reshape(-1, n_voxels).T,
            noise,
            maps={"epsilon": np.exp(logs @ learned.reshape(-1, n_voxels))},
        )

    def _curves(self, scores: list[Array], posterior: Array) -> Array:
        """Return ``Σ q(k, τ) E[h | k, τ]`` as (unknowns x voxels)."""
        shrunk = np.empty((self._basis.shape[1], posterior.shape[2]), np.float32)
        targets = np.split(shrunk, np.cumsum(list(map(len, scores)))[:-1])
        for part, z, joint, target in zip(self._parts, scores, posterior, targets, strict=True):
            np.multiply(np.matmul(part.gains, joint, out=target), z, out=target)
        return self._basis @ shrunk


def _likely(likelihood: Array, log_prior: Array, least: float) -> Array:
    """Return the posterior in single precision, without components of a share below ``least``."""
    posterior = np.asarray(posterior_of(likelihood, log_prior), np.float32)
    posterior *= posterior > 1e-8
    if least:
        kept = (shares := posterior.sum(axis=1)) >= least
        posterior *= (kept / (shares * kept).sum(axis=0))[:, None]
    return posterior
