"""A prior that is a mixture of ``τ · (A ⊗ T)``, and each voxel's posterior under it.

``A`` is a covariance over conditions and ``T`` one over lags. Each voxel has its own component
and its own size τ, and both are integrated out. The error bars therefore include the doubt about
them, and a weak response never gets a band of zero width.

The voxel is the last axis here, so that sums over the few components and sizes run fast.
"""

from collections.abc import Sequence

import numpy as np

from bids_hrf.arrays import Array, square_root
from bids_hrf.model.learned_prior import Component
from bids_hrf.model.priors import broad_basis
from bids_hrf.solver.spectrum import Spectrum, log_share_left
from bids_hrf.solver.system import Block, System

# log τ, relative to the size at which the best-measured shape is as strong as the noise. The
# sparse end serves data that are almost free of noise, and the first few serve silent voxels.
LOG_SIZES = np.r_[-7.0, -3, -1.5, np.arange(0.0, 9.5, 0.75), np.arange(10.5, 27, 2.0)]
FLAT = np.where(LOG_SIZES < 0, 0, 1.0)  # the prior over τ that has learned nothing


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
        modes, variances = broad_basis(grid)
        leading = system.root.reshape(len(system.root), -1, grid.n_free) @ modes[:, 0]
        unit = variances[0] * (leading**2).sum(axis=0).mean() or 1.0
        self.weights = unit * np.exp(-LOG_SIZES)
        self.gains = [spectrum.gains(self.weights) for spectrum in self.spectra]
        self._offsets = -0.5 * np.array([own.log_determinant(self.weights) for own in self.spectra])
        self._projection = np.vstack([own.projection.T for own in self.spectra])
        self._edges = np.cumsum([len(own.values) for own in self.spectra])[:-1]
        with np.errstate(divide="ignore"):
            self.flat = np.log(np.outer([component.share for component in components], FLAT))

    def weigh(self, block: Block) -> tuple[list[Array], Array, Array]:
        """Return each component's scores z (eigenvalues x voxels), log likelihood and residual.

        Those two are (components x τ x voxels). With ``w = 1 / τ``, the residual is
        ``S = yᵗJy - Σ z² / (λ + w)``, which is returned as a share of yᵗJy. The likelihood is
        proportional to ``Π (1 + λ / w)^-½ · S^(-dof / 2)``.
        """
        scores = np.split(block.like(self._projection) @ block.coords.T, self._edges)
        explained = np.empty((*self._offsets.shape, len(block.total)), block.coords.dtype)
        for part, gains, own in zip(scores, self.gains, explained, strict=True):
            np.matmul(block.like(gains), part * part, out=own)
        logs = log_share_left(block.total, explained.T).T
        residual = np.exp(logs)
        logs *= -0.5 * self.dof
        logs += block.like(self._offsets)[:, :, None]
        return scores, logs, residual


def posterior_of(likelihood: Array, log_prior: Array) -> Array:
    """Return the probabilities (components x τ x voxels), given a prior over the first two."""
    density = likelihood + log_prior.astype(likelihood.dtype)[:, :, None]
    density -= density.max(axis=(0, 1))
    np.exp(np.maximum(density, -50, out=density), out=density)  # no slow denormals
    density *= 1 / density.sum(axis=(0, 1))
    return density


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
