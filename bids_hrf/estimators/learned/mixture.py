"""A prior that is a mixture of ``τ · (A ⊗ T)``, and each voxel's posterior under it.

``A`` is a covariance over conditions and ``T`` one over lags. Each voxel has its own component
and its own size τ, and both are integrated out. The error bars therefore include the doubt about
them, and a weak response never gets a band of zero width.

How common each size is, is learned from all voxels. Most are silent, so that shrinks weak responses
hard, as prediction needs. It would also give them bands that are far too narrow. So the error is
taken under a flat prior over sizes: it is that posterior's distance from the curve.
"""

from collections.abc import Sequence

import numpy as np

from bids_hrf.arrays import Array, softmax, square_root
from bids_hrf.model.learned_prior import Component
from bids_hrf.model.priors import broad_modes
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.problem import Block, System
from bids_hrf.solver.spectrum import Spectrum, penalised_residual

# log τ, relative to the size at which the best-measured shape is as strong as the noise. The
# sparse end serves data that are almost free of noise, and the first few serve silent voxels.
LOG_SIZES = np.r_[-7.0, -3, -1.5, np.arange(0.0, 9.5, 0.75), np.arange(10.5, 27, 2.0)]
FLAT = np.where(LOG_SIZES < 0, 0, 1.0)  # the prior over τ that has learned nothing
_UNLIKELY = 0.03  # posterior share below which a component is left out for a voxel


class Mixture:
    """The decompositions of a mixture's components for one system."""

    def __init__(
        self, system: System, components: Sequence[Component], lag_basis: Array | None = None
    ) -> None:
        """``lag_basis`` (free lags x modes) restricts the curves to its span."""
        grid, self.dof = system.design.grid, system.design.dof
        self.spectra = [
            Spectrum(system.root, grid, *_roots(component, system.design.is_weighted, lag_basis))
            for component in components
        ]
        modes, variances = broad_modes(grid)
        leading = system.root.reshape(len(system.root), -1, grid.n_free) @ modes[:, 0]
        unit = variances[0] * (leading**2).sum(axis=0).mean() or 1.0
        self.weights = unit * np.exp(-LOG_SIZES)
        self.gains = [spectrum.gains(self.weights) for spectrum in self.spectra]
        self._offsets = -0.5 * np.array([own.log_determinant(self.weights) for own in self.spectra])
        with np.errstate(divide="ignore"):
            self.flat = np.log(np.outer([component.share for component in components], FLAT))

    def weigh(self, block: Block) -> tuple[list[Array], Array, Array]:
        """Return each component's scores z; then likelihood and residual (voxels x components x τ).

        With ``w = 1 / τ``, the residual is ``S = yᵗJy - Σ z² / (λ + w)``, and the likelihood, which
        is returned as its log, is proportional to ``Π (1 + λ / w)^-½ · S^(-dof / 2)``.
        """
        scores = [spectrum.scores(block.coords) for spectrum in self.spectra]
        explained = np.stack(
            [part**2 @ gains.T for part, gains in zip(scores, self.gains, strict=True)], axis=1
        )
        residual = penalised_residual(block.total[:, None, None], explained)
        return scores, self._offsets - 0.5 * self.dof * np.log(residual), residual


def posterior_of(density: Array) -> Array:
    """Turn log densities (voxels x components x τ) into each voxel's probabilities."""
    return softmax(density.reshape(len(density), -1)).reshape(density.shape)


def _roots(component: Component, weighted: Array, basis: Array | None) -> tuple[Array, Array]:
    """Return the roots of T and A. With weighted curves, T is one for each condition."""
    root = _lag_root(component.over_lags, basis)
    if component.over_slope_lags is None or not weighted.any():
        return root, square_root(component.over_conditions)
    both = root, _lag_root(component.over_slope_lags, basis)
    width = max(own.shape[1] for own in both)
    lag_roots = np.array([np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in both])
    condition_root = np.zeros_like(component.over_conditions)
    for kind in (np.ix_(weighted, weighted), np.ix_(~weighted, ~weighted)):
        condition_root[kind] = square_root(component.over_conditions[kind])
    return lag_roots[weighted.astype(int)], condition_root


def _lag_root(covariance: Array, basis: Array | None) -> Array:
    if basis is not None:
        return basis @ square_root(basis.T @ covariance @ basis)
    root = square_root(covariance)
    variances = (root**2).sum(axis=0)
    return root[:, variances > 1e-14 * variances[0]]


class MixtureSolver:
    """Posterior mean and variance under a mixture.

    The likelihood needs double precision; the sums that follow are in single, which is faster.
    """

    def __init__(
        self, system: System, components: Sequence[Component], shares: Array | None = None
    ) -> None:
        """``shares`` (components x τ) are the learned ones; without them the prior is flat."""
        self.mixture, self.design = Mixture(system, components), system.design
        self._log_shares = None if shares is None else np.log(shares)
        spectra, weights = self.mixture.spectra, self.mixture.weights
        self._variances = np.vstack([item.variance(weights) for item in spectra], dtype=np.float32)
        # Scores and modes are rescaled so that any data and any τ stay within single's range.
        self._roots = [np.sqrt(item.values) for item in spectra]
        self._parts = [
            (
                (gains * item.values).astype(np.float32),
                (item.readout / root[:, None]).astype(np.float32),
            )
            for item, gains, root in zip(spectra, self.mixture.gains, self._roots, strict=True)
        ]

    def __call__(self, block: Block) -> Posterior:
        """Return the moments of the readouts h (voxels x conditions * readouts).

        With p the posterior of component k and size τ::

            E[h]   = Σ p(k, τ) E[h | k, τ]
            var[h] = Σ p(k, τ) var[h | k, τ]  +  Σ p(k) var_τ[E[h | k, τ]]  +  var_k[E[h | k]]

        The sums run in units of each voxel's noise sd.
        """
        mixture, grid, size = self.mixture, self.design.grid, len(block.total)
        scores, likelihood, residual = mixture.weigh(block)
        posterior = posterior_of(likelihood + mixture.flat)
        posterior *= (posterior > 1e-8) & (posterior.sum(axis=2, keepdims=True) >= _UNLIKELY)
        posterior /= posterior.sum(axis=(1, 2), keepdims=True)
        noise = (posterior * residual).reshape(size, -1) / (mixture.dof - 2)  # p(k, τ) E[σ² | k, τ]
        sd = np.sqrt(noise.sum(axis=1, keepdims=True))
        total = _RunningMoments((noise / sd**2).astype(np.float32) @ self._variances)
        for index, own in enumerate(scores):
            share = posterior[:, index].sum(axis=1, keepdims=True).astype(np.float32)
            rows = np.flatnonzero(share) if np.count_nonzero(share) < 0.7 * size else slice(None)
            share, part = share[rows], (own[rows] / sd[rows]).astype(np.float32)
            total.add(rows, share, *self._over_sizes(index, part, posterior[rows, index], share))
        mean = total.mean
        if self._log_shares is not None:
            posterior = posterior_of(likelihood + self._log_shares)
            mean = self._mean(scores, posterior.astype(np.float32), sd)
            total.variance += np.square(total.mean - mean)
        curves = mean.reshape(size, len(self.design.conditions), -1)[:, :, : len(grid.lags)]
        weight = np.exp(posterior.sum(axis=1) @ np.log(mixture.weights))
        return Posterior(
            curves[:, :, grid.free].reshape(size, -1) * sd,
            total.variance * sd**2,
            sd[:, 0] ** 2,
            maps={"epsilon": np.sqrt(weight)},
        )

    def _mean(self, scores: list[Array], posterior: Array, sd: Array) -> Array:
        """Return E[h] alone."""
        parts = [
            (posterior[:, index] @ gains)
            * (scores[index] / sd / self._roots[index]).astype(np.float32)
            for index, (gains, _) in enumerate(self._parts)
        ]
        return np.hstack(parts) @ np.vstack([readout for _, readout in self._parts])

    def _over_sizes(
        self, index: int, scores: Array, posterior: Array, share: Array
    ) -> tuple[Array, Array]:
        """Return one component's ``E[h | k]`` and ``p(k) var_τ[E[h | k, τ]]`` (voxels x readouts).

        ``E[h | k, τ] = (g_τ · scores) @ readout``, with the gains g (τ x eigenvalues).
        ``posterior`` is p(k, τ) as (voxels x τ), and ``share`` its sum.
        """
        gains, readout = self._parts[index]
        given = (posterior / np.maximum(share, 1e-30)).astype(np.float32)
        scores /= self._roots[index].astype(np.float32)
        gain = given @ gains
        # All gains rise together with τ, so one direction holds the variation between τ.
        spread = np.maximum(given @ gains**2 - gain * gain * np.float32(1 + 1e-6), 0)
        spread *= share
        between = (np.sqrt(spread, out=spread) * scores) @ readout
        between *= between
        return (gain * scores) @ readout, between


class _RunningMoments:
    """Mean and variance (voxels x readouts) of a mixture whose components arrive one by one."""

    def __init__(self, variance: Array) -> None:
        self.mean, self.variance = np.zeros_like(variance), variance
        self._counted = np.zeros((len(variance), 1), np.float32)

    def add(self, rows: Array | slice, share: Array, mean: Array, variance: Array) -> None:
        """Welford's update, which keeps a small variance beside a large mean. It uses up its input.

        With W the share so far and ``d = mean - self.mean``, the mean grows by
        ``d · share / (W + share)``, and the variance by ``d² · W · share / (W + share)``.
        """
        step, before = mean, self._counted[rows].copy()
        step -= self.mean[rows]
        self._counted[rows] += share
        share /= np.maximum(self._counted[rows], 1e-30)
        self.mean[rows] += share * step
        step *= step
        step *= share * before
        variance += step
        self.variance[rows] += variance
