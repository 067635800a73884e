"""This module gives each voxel's posterior under a prior that is a mixture of ``τ · (A ⊗ T)``.

``A`` is a covariance over conditions and ``T`` one over lags. The component and the prior scale τ
differ between voxels, and both are integrated out. The error bars therefore include the uncertainty
about them, and a weak response never gets a band of zero width.

The voxel is the last axis here, so that sums over the few components and scales run fast.
"""

from collections.abc import Sequence

import numpy as np

from bids_hrf.arrays import Array, square_root
from bids_hrf.model.learned_prior import Component
from bids_hrf.model.priors import broad_basis
from bids_hrf.solver.spectrum import Spectrum, log_share_left
from bids_hrf.solver.system import Block, System

# log τ, relative to the scale at which the best-measured shape is as strong as the noise. The
# sparse end serves data that are almost free of noise, and the first few serve silent voxels.
LOG_SCALES = np.r_[-7.0, -3, -1.5, np.arange(0.0, 9.5, 0.75), np.arange(10.5, 27, 2.0)]
FLAT = np.where(LOG_SCALES < 0, 0, 1.0)  # the prior over τ before any learning


class Mixture:
    """This holds the ``Spectrum`` of each component of a mixture, for one system."""

    def __init__(
        self, system: System, components: Sequence[Component], lag_basis: Array | None = None
    ) -> None:
        """``lag_basis`` (free lags x basis functions) restricts the curves to its span."""
        grid, self.dof = system.design.grid, system.design.dof
        self.spectra = [
            Spectrum(system.root, grid, *_roots(component, system.design.is_weighted, lag_basis))
            for component in components
        ]
        basis, variances = broad_basis(grid)
        leading = system.root.reshape(len(system.root), -1, grid.n_free) @ basis[:, 0]
        unit = variances[0] * (leading**2).sum(axis=0).mean() or 1.0
        self.weights = unit * np.exp(-LOG_SCALES)
        self.gains = [spectrum.gains(self.weights) for spectrum in self.spectra]
        self._offsets = -0.5 * np.array(
            [item.log_determinant(self.weights) for item in self.spectra]
        )
        self._projection = np.vstack([item.projection.T for item in self.spectra])
        self._edges = np.cumsum([len(item.values) for item in self.spectra])[:-1]
        with np.errstate(divide="ignore"):
            self.flat = np.log(np.outer([component.share for component in components], FLAT))

    def weigh(self, block: Block) -> tuple[list[Array], Array, Array]:
        """Return each component's scores z (eigenvalues x voxels), log likelihood and residual.

        The last two are (components x τ x voxels). With ``w = 1 / τ``, the residual is
        ``S = yᵗJy - Σ z² / (λ + w)``, which is returned as a share of yᵗJy. The likelihood is
        proportional to ``Π (1 + λ / w)^-½ · S^(-dof / 2)``.
        """
        scores = np.split(block.like(self._projection) @ block.coords.T, self._edges)
        explained = np.empty((*self._offsets.shape, len(block.total)), block.coords.dtype)
        for part, gains, target in zip(scores, self.gains, explained, strict=True):
            np.matmul(block.like(gains), part * part, out=target)
        logs = log_share_left(block.total, explained.T).T
        residual = np.exp(logs)
        logs *= -0.5 * self.dof
        logs += block.like(self._offsets)[:, :, None]
        return scores, logs, residual


def posterior_of(likelihood: Array, log_prior: Array) -> Array:
    """Return the posterior (components x τ x voxels), given a log prior (components x τ)."""
    density = likelihood + log_prior.astype(likelihood.dtype)[:, :, None]
    density -= density.max(axis=(0, 1))
    np.exp(np.maximum(density, -50, out=density), out=density)  # no slow denormals
    density *= 1 / density.sum(axis=(0, 1))
    return density


def _roots(component: Component, weighted: Array, basis: Array | None) -> tuple[Array, Array]:
    """Return the roots of T and A. With weighted curves, each condition gets a root of T."""
    root = _lag_root(component.over_lags, basis)
    if component.over_slope_lags is None or not weighted.any():
        return root, square_root(component.over_conditions)
    both = root, _lag_root(component.over_slope_lags, basis)
    width = max(part.shape[1] for part in both)
    lag_roots = np.array([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in both])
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
