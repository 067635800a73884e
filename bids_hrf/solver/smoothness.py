"""This is Marrelec's model (equations 7 to 9), which ``eps-map`` and the deviance share.

With λ the spectrum under the smoothness prior, z a voxel's scores and ``w = ε²``::

    S(w)   = yᵗJy - Σ z² / (λ + w)                          the penalised residual
    p(ε|y) ∝ w^-½ · Π (1 + λ / w)^-½ · S(w)^(-dof / 2)       eq. 7
    h      = basis · z / (λ + w),  s² = S(w) / dof          eq. 8 and 9
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array, softmax
from bids_hrf.model.priors import smoothness_root
from bids_hrf.solver.problem import BlockValues, Problem
from bids_hrf.solver.spectrum import Spectrum, penalised_residual, weight_search
from bids_hrf.solver.system import Block, System


@dataclass(frozen=True)
class SmoothFit:
    """This is each voxel's fit under the smoothness prior.

    ``weight`` is ε², ``shrunk`` the coefficients on the spectrum's basis (eq. 9), ``explained``
    their part of yᵗJy, and ``scale`` s².
    """

    weight: Array
    shrunk: Array
    explained: Array
    scale: Array


class EpsMap:
    """This solves equations 7 to 9 for one system."""

    def __init__(self, system: System) -> None:
        grid = system.design.grid
        self.spectrum = Spectrum(system.root, grid, smoothness_root(grid))
        self.dof = system.design.dof
        self._search = weight_search(self.spectrum, self.dof, self._log_prior, self.dof)

    def _log_prior(self, weights: Array) -> Array:
        """Return the log of the factors of eq. 7 that do not depend on the data."""
        return -0.5 * (self.spectrum.log_determinant(weights) + np.log(weights))

    def log_density(self, block: Block, epsilon: Array) -> Array:
        """Return log p(ε|y) up to a constant (voxels x ε)."""
        explained = (
            self.spectrum.scores(block.coords.astype(float)) ** 2
            @ self.spectrum.gains(epsilon**2).T
        )
        residual = penalised_residual(block.total[:, None], explained)
        return self._log_prior(epsilon**2) - 0.5 * self.dof * np.log(residual)

    def fit(self, block: Block) -> SmoothFit:
        """Find each voxel's most probable ε, and fit its curves at that value."""
        scores = self.spectrum.scores(block.coords)
        weight = self._search(scores**2, block.total)
        shrunk = scores * self.spectrum.gains(block.like(weight))
        explained = np.einsum("vk,vk->v", shrunk, scores)
        scale = penalised_residual(block.total, explained) / self.dof
        return SmoothFit(weight, shrunk, explained, scale)


def epsilon_posterior(problem: Problem, epsilon: Array) -> Array:
    """Return p(ε|y) of eq. 7 at increasing values of ε (values x voxels).

    The density falls only as 1/ε and has no finite integral, so it is scaled to integrate to
    one over the values given.
    """
    epsilon = np.asarray(epsilon, float)

    def analysis(system: System) -> Callable[[Block], BlockValues]:
        model = EpsMap(system)
        return lambda block: {"density": softmax(model.log_density(block, epsilon))}

    density = problem.run(analysis)["density"].T
    return density / np.trapezoid(density, epsilon, axis=0)
