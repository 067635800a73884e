"""A prior that is a mixture of ``τ · (A ⊗ T)``, and each voxel's posterior under it.

``A`` is a covariance over conditions and ``T`` one over lags. Each voxel has its own component
and its own size τ, and both are integrated out. The error bars therefore include the doubt about
them, and a weak response never gets a band of zero width.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, softmax, square_root
from bids_hrf.estimators.posterior import Posterior
from bids_hrf.estimators.problem import Block, System
from bids_hrf.estimators.spectrum import Spectrum, penalised_residual
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.priors import broad_covariance, broad_modes

# log τ, relative to the size at which the best-measured shape is as strong as the noise. The
# prior is flat on this scale. The sparse end serves data that are almost free of noise.
_LOG_SIZES = np.r_[np.arange(0.0, 9.5, 0.75), np.arange(10.5, 27, 2.0)]
_UNLIKELY = 0.02  # posterior share below which a component is left out for a voxel


@dataclass(frozen=True)
class Component:
    """One kind of voxel: covariances over conditions and over free lags, and its prior share."""

    over_conditions: Array
    over_lags: Array
    share: float = 1.0

    @classmethod
    def broad(cls, grid: LagGrid, n_conditions: int, share: float = 1.0) -> Self:
        """Return the default: independent conditions, and any plausible shape."""
        return cls(np.eye(n_conditions), broad_covariance(grid), share)


class Mixture:
    """The decompositions of a mixture's components for one system."""

    def __init__(
        self, system: System, components: Sequence[Component], lag_basis: Array | None = None
    ) -> None:
        """``lag_basis`` (free lags x modes) restricts the curves to its span."""
        grid, self.dof = system.design.grid, system.design.dof
        basis = np.eye(grid.n_free) if lag_basis is None else lag_basis
        self.spectra = [
            Spectrum(
                system.root,
                grid,
                basis @ square_root(basis.T @ component.over_lags @ basis),
                square_root(component.over_conditions),
            )
            for component in components
        ]
        modes, variances = broad_modes(grid)
        leading = system.root.reshape(len(system.root), -1, grid.n_free) @ modes[:, 0]
        unit = variances[0] * (leading**2).sum(axis=0).mean() or 1.0
        self.weights = unit * np.exp(-_LOG_SIZES)
        self.gains = [spectrum.gains(self.weights) for spectrum in self.spectra]
        self._offsets = np.array(
            [
                np.log(component.share) - 0.5 * spectrum.log_determinant(self.weights)
                for component, spectrum in zip(components, self.spectra, strict=True)
            ]
        )

    def weigh(self, block: Block) -> tuple[list[Array], Array, Array]:
        """Return each component's scores; then posterior and residual (voxels x components x τ)."""
        scores = [spectrum.scores(block.coords) for spectrum in self.spectra]
        explained = np.stack(
            [part**2 @ gains.T for part, gains in zip(scores, self.gains, strict=True)], axis=1
        )
        residual = penalised_residual(block.total[:, None, None], explained)
        density = self._offsets - 0.5 * self.dof * np.log(residual)
        return scores, softmax(density.reshape(len(density), -1)).reshape(density.shape), residual


class MixtureSolver:
    """Posterior mean and variance under a mixture."""

    def __init__(self, system: System, components: Sequence[Component]) -> None:
        self.mixture, self.design = Mixture(system, components), system.design
        self._variances = np.vstack(
            [spectrum.variance(self.mixture.weights) for spectrum in self.mixture.spectra]
        )

    def __call__(self, block: Block) -> Posterior:
        """Add up the variance given component and τ, that between τ, and between components."""
        mixture, grid = self.mixture, self.design.grid
        scores, posterior, residual = mixture.weigh(block)
        posterior *= posterior.sum(axis=2, keepdims=True) >= min(_UNLIKELY, 0.5 / len(scores))
        posterior /= posterior.sum(axis=(1, 2), keepdims=True)
        noise = (posterior * residual).reshape(len(posterior), -1) / (mixture.dof - 2)
        variance = noise @ self._variances
        mean, square = np.zeros_like(variance), np.zeros_like(variance)
        for index, (spectrum, gains) in enumerate(zip(mixture.spectra, mixture.gains, strict=True)):
            share = posterior[:, index].sum(axis=1, keepdims=True)
            rows = np.flatnonzero(share)
            given, share, part = (
                posterior[rows, index] / share[rows],
                share[rows],
                scores[index][rows],
            )
            gain = given @ gains
            # All gains rise together with τ, so one direction holds the variation between τ.
            spread = np.sqrt(np.maximum(given @ gains**2 - gain**2, 0))
            curves = (part * gain) @ spectrum.readout
            mean[rows] += share * curves
            square[rows] += share * (curves**2 + ((part * spread) @ spectrum.readout) ** 2)
        variance += np.maximum(square - mean**2, 0)
        curves = mean.reshape(len(mean), len(self.design.conditions), -1)[:, :, : len(grid.lags)]
        weight = np.exp(posterior.sum(axis=1) @ np.log(mixture.weights))
        return Posterior(
            curves[:, :, grid.free].reshape(len(mean), -1),
            variance,
            noise.sum(axis=1),
            maps={"epsilon": np.sqrt(weight)},
        )
