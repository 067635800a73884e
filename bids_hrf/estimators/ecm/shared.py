"""With one prior variance and one noise variance, ECM reduces to a search over their ratio."""

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.model.priors import smoothness_root
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import (
    LARGEST_WEIGHT,
    Spectrum,
    penalised_residual,
    weight_search,
)
from bids_hrf.solver.system import Block, System


def log_likelihood(value: Array, n: int) -> Array:
    """Return the full log likelihood: ``value`` plus the constant from maximising over σ²."""
    return value + 0.5 * n * (np.log(n / (2 * np.pi)) - 1)


class SharedPrior:
    """This solver gives all conditions one prior variance, so it needs only a ``Spectrum``."""

    def __init__(self, system: System, estimate_drift: bool) -> None:
        design, root = system.design, smoothness_root(system.design.grid)
        self.estimate_drift = estimate_drift
        self.n = design.n_scans if estimate_drift else design.dof
        self.fit = self.spread = Spectrum(system.root, design.grid, root)
        if estimate_drift:
            self.spread = Spectrum(np.vstack(system.whitened), design.grid, root)
        self._search = weight_search(
            self.fit,
            self.n,
            lambda weights: -0.5 * self.spread.log_determinant(weights),
            design.dof,
        )

    def weights(self, block: Block, scores: Array) -> Array:
        """Return each voxel's σ² / τ. It is infinite (τ = 0) at the upper end of the search."""
        weights = self._search(scores**2, block.total)
        return np.where(weights > LARGEST_WEIGHT / 3 * self.fit.largest, np.inf, weights)

    def solve(self, block: Block) -> Posterior:
        scores = self.fit.scores(block.coords)
        weights = self.weights(block, scores)
        shrunk = scores * self.fit.gains(weights)
        residual = penalised_residual(block.total, np.einsum("vk,vk->v", shrunk, scores))
        value = -0.5 * (self.spread.log_determinant(weights) + self.n * np.log(residual))
        noise = residual / self.n
        variance = self.spread.variance(weights)
        variance *= noise[:, None]
        return Posterior(
            shrunk @ self.fit.basis,
            variance,
            noise,
            maps={"converged": np.ones_like(noise), "loglik": log_likelihood(value, self.n)},
            stats={"priorvar": np.outer(noise / weights, np.ones(self.fit.n_conditions))},
        )
