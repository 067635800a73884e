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

from bids_hrf.arrays import Array, row_sum, softmax, square_root
from bids_hrf.model.learned_prior import Component
from bids_hrf.model.priors import broad_modes
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import Spectrum, log_share_left
from bids_hrf.solver.system import Block, System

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
        explained = np.empty((len(block.total), *self._offsets.shape), block.coords.dtype)
        for index, (part, gains) in enumerate(zip(scores, self.gains, strict=True)):
            np.matmul(part * part, block.like(gains.T), out=explained[:, index])
        logs = log_share_left(block.total, explained)
        residual = np.exp(logs) * block.like(block.total)[:, None, None]
        logs *= -0.5 * self.dof
        logs += block.like(self._offsets)
        return scores, logs, residual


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


class _Part:
    """One component: ``E[h | k, τ] = (gains_τ · scores) @ amounts``, on each condition's ``lags``.

    Scores and amounts are rescaled so that any data and any τ stay within single's range.
    """

    def __init__(self, spectrum: Spectrum, gains: Array) -> None:
        root, self.n_conditions = np.sqrt(spectrum.values), spectrum.n_conditions
        self.scales, self.gains = 1 / root, _single(gains * spectrum.values)
        self._amounts = _single(spectrum.amounts / root[:, None])
        self.lags = _single(spectrum.grid.readout(spectrum.lag_root.mT))

    def amounts(self, weighted: Array) -> Array:
        """Turn (voxels x eigenvalues) into (voxels x conditions x modes)."""
        return (weighted @ self._amounts).reshape(len(weighted), self.n_conditions, -1)


def _read_out(amounts: Array, lags: Array) -> Array:
    """Return (voxels x conditions * readouts); ``lags`` is ([conditions x] modes x readouts)."""
    if lags.ndim == 3:
        return (amounts.swapaxes(0, 1) @ lags).swapaxes(0, 1).reshape(len(amounts), -1)
    return (amounts.reshape(-1, len(lags)) @ lags).reshape(len(amounts), -1)


def _single(values: Array) -> Array:
    """Round to single precision, without the tiny values whose products would be slow."""
    return np.where(np.abs(values) < 1e-17 * np.abs(values).max(initial=0), 0, values).astype("f4")


class MixtureSolver:
    """Posterior mean and variance under a mixture. The sums are in single precision."""

    def __init__(
        self, system: System, components: Sequence[Component], shares: Array | None = None
    ) -> None:
        """``shares`` (components x τ) are the learned ones; without them the prior is flat."""
        self.mixture, self.design = Mixture(system, components), system.design
        self._log_shares = None if shares is None else np.log(shares)
        spectra, weights = self.mixture.spectra, self.mixture.weights
        self._variances = np.vstack([item.variance(weights) for item in spectra], dtype=np.float32)
        self._parts = list(map(_Part, spectra, self.mixture.gains))
        lags = [part.lags for part in self._parts]
        lead = max(own.shape[:-2] for own in lags)
        self._lags = np.concatenate([np.broadcast_to(o, lead + o.shape[-2:]) for o in lags], -2)

    def __call__(self, block: Block) -> Posterior:
        """Return the moments of the readouts h (voxels x conditions * readouts).

        The curve is ``m = Σ q(k, τ) E[h | k, τ]``, with q the posterior of component k and size τ
        under the learned shares. With p that under the flat prior, its error is::

            Σ p(k, τ) var[h | k, τ]  +  Σ p(k) var_τ[E[h | k, τ]]  +  Σ p(k) (E[h | k] - m)²

        The sums run in units of each voxel's noise sd.
        """
        mixture, grid, size = self.mixture, self.design.grid, len(block.total)
        scores, likelihood, residual = mixture.weigh(block)
        flat = learned = _likely(likelihood + block.like(mixture.flat), _UNLIKELY)
        if self._log_shares is not None:
            learned = _likely(likelihood + block.like(self._log_shares), 0)
        noise = (flat * residual).reshape(size, -1) / (mixture.dof - 2)  # p(k, τ) E[σ² | k, τ]
        total = row_sum(noise)[:, None]
        variance, sd = np.asarray(noise / total, np.float32) @ self._variances, np.sqrt(total)
        amounts = []
        for index, part in enumerate(self._parts):
            scores[index] *= block.like(part.scales)
            scores[index] = np.asarray(np.divide(scores[index], sd, out=scores[index]), np.float32)
            amounts.append(part.amounts(learned[:, index] @ part.gains * scores[index]))
        mean, shares = _read_out(np.concatenate(amounts, axis=2), self._lags), row_sum(flat)
        for index, part in enumerate(self._parts):
            share = shares[:, index, None]
            rows = np.flatnonzero(share) if np.count_nonzero(share) < 0.7 * size else slice(None)
            if len(share := share[rows]):
                given = flat[rows, index] / np.maximum(share, 1e-30)
                apart = _apart(part, scores[index][rows], given, mean[rows])
                variance[rows] += np.multiply(apart, share, out=apart)
        curves = mean.reshape(size, len(self.design.conditions), -1)[:, :, : len(grid.lags)]
        logs = np.tile(np.log(mixture.weights) / 2, len(self._parts)).astype(np.float32)
        return Posterior(
            (curves[:, :, grid.free] * sd[:, :, None]).reshape(size, -1),
            variance * total,
            total[:, 0],
            maps={"epsilon": np.exp(learned.reshape(size, -1) @ logs)},
        )


def _likely(density: Array, least: float) -> Array:
    """Return the posterior in single precision, less components with under the ``least`` share."""
    posterior = np.asarray(posterior_of(density), np.float32)
    posterior *= posterior > 1e-8
    if least:
        kept = (shares := row_sum(posterior)) >= least
        posterior *= (kept / row_sum(shares * kept)[:, None])[:, :, None]
    return posterior


def _apart(part: _Part, scores: Array, given: Array, mean: Array) -> Array:
    """Return ``var_τ[E[h | k, τ]] + (E[h | k] - mean)²``, ``given`` p(τ | k) as (voxels x τ)."""
    gain, spread = given @ part.gains, given @ part.gains**2
    spread -= gain * gain * np.float32(1 + 1e-6)
    # All gains rise together with τ, so one direction holds the variation between τ.
    np.sqrt(np.maximum(spread, 0, out=spread), out=spread)
    spread *= scores
    gain *= scores
    between, own = (_read_out(part.amounts(each), part.lags) for each in (spread, gain))
    own -= mean
    own *= own
    between *= between
    own += between
    return own
