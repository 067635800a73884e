"""The ``gibbs`` method samples the lecture's fully Bayesian model for many voxels at once.

``h_c ~ N(0, τ_c σ² R)`` for each condition, the drift is integrated out, and σ² has Jeffreys'
prior. Marrelec's prior on ε is not proper, so √τ_c has a half-Cauchy prior instead, on a fine
grid. τ_c is drawn with ``h_c`` integrated out, which lets a chain leave τ ≈ 0 in one step.
"""

import numpy as np

from bids_hrf.arrays import Array, row_power, softmax
from bids_hrf.inference.activation import Tests
from bids_hrf.model.priors import smoothness_root
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.posterior import Estimator, Posterior
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.spectrum import penalised_residual
from bids_hrf.solver.system import Block, System

CHAINS = 2
WARM_UP = 40
DRAWS = 200  # in each chain
MAX_RHAT = 1.1
_LOG_SCALES = np.arange(-4.0, 26.0, 0.5)  # log of τ times the condition's largest eigenvalue
_PRIOR_SCALE = 100.0  # of the half-Cauchy, in the same unit


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Return the Gibbs estimator."""
    return Estimator(lambda system: Gibbs(system, settings.random_seed))


class Gibbs:
    """This samples one system's voxels, with each condition in the eigenbasis of its design."""

    def __init__(self, system: System, seed: int) -> None:
        design, self.seed = system.design, seed
        self.dof, self.grid = design.dof, design.grid
        root = smoothness_root(design.grid)
        scaled = (system.root.reshape(len(system.root), -1, len(root)) @ root).transpose(1, 0, 2)
        values, vectors = np.linalg.eigh(scaled.mT @ scaled)
        self.values = np.maximum(values, 0)
        self.regressors = scaled @ vectors  # conditions x coordinates x lags
        self.shapes = (root @ vectors).mT
        self.readout = design.grid.readout(self.shapes)
        largest = np.maximum(values[:, -1], 1e-9 * values.max() or 1.0)
        scales = np.exp(_LOG_SCALES)
        self.weights = largest[:, None] / scales
        self.gains = 1 / (self.values[:, None] + self.weights[:, :, None])
        log_prior = 0.5 * _LOG_SCALES - np.log1p(scales / _PRIOR_SCALE)
        self.offsets = log_prior + 0.5 * np.log(self.gains * self.weights[:, :, None]).sum(axis=2)

    def __call__(self, block: Block) -> Posterior:
        """Average the conditional moments, which is more precise than averaging the draws."""
        n_voxels = len(block.total)
        chains = _Chains(self, block, np.random.default_rng([self.seed, int(block.voxels[0])]))
        for _ in range(WARM_UP):
            chains.sweep()
        mean = np.zeros_like(chains.effects)
        square = np.zeros((*mean.shape[:2], self.readout.shape[2]))
        within = np.zeros_like(mean)
        noise, prior = np.zeros(mean.shape[1]), np.zeros(mean.shape[:2])
        watched = np.empty((DRAWS, 2 * len(mean) + 1, mean.shape[1]), np.float32)
        for draw in range(DRAWS):
            chains.sweep()
            mean += chains.centres
            square += (chains.centres @ self.readout) ** 2
            within += chains.spreads
            noise += chains.noise
            prior += chains.noise / chains.weights
            watched[draw] = [
                *np.log(chains.weights),
                *chains.effects[:, :, -1],
                np.log(chains.noise),
            ]

        def pooled(total: Array) -> Array:
            return total.reshape(len(total), CHAINS, n_voxels, -1).mean(axis=1) / DRAWS

        mean = pooled(mean)
        between = np.maximum(pooled(square) - (mean @ self.readout) ** 2, 0)
        variance = between + pooled(within) @ self.readout**2
        rhat = split_rhat(watched.reshape(DRAWS, -1, CHAINS, n_voxels).swapaxes(1, 2)).max(axis=0)
        return Posterior(
            (mean @ self.shapes).swapaxes(0, 1).reshape(n_voxels, -1),
            variance.swapaxes(0, 1).reshape(n_voxels, -1),
            pooled(noise[None])[0, :, 0],
            maps={"rhat": rhat, "converged": rhat < MAX_RHAT},
            stats={"priorvar": pooled(prior)[:, :, 0].T},
        )


class _Chains:
    """This is the state of all chains of all voxels, as (conditions x chains * voxels x ...)."""

    def __init__(self, model: Gibbs, block: Block, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        coords, self.total = np.tile(block.coords, (CHAINS, 1)), np.tile(block.total, CHAINS)
        self.outside = self.total - row_power(coords)  # what no curve can explain
        self.noise = self.total / model.dof
        # The chains start apart: one at zero, the others at a barely smoothed fit.
        joined = model.regressors.transpose(1, 0, 2).reshape(coords.shape[1], -1)
        ridge = 1e-6 * (model.values.max() or 1.0) * np.eye(len(joined))
        start = coords @ np.linalg.solve(joined @ joined.T + ridge, joined)
        start[: len(block.total)] = 0
        self.residual = coords - start @ joined.T
        self.effects = start.reshape(len(start), *model.values.shape).swapaxes(0, 1).copy()
        self.centres, self.spreads = np.empty_like(self.effects), np.empty_like(self.effects)
        self.weights = np.empty(self.effects.shape[:2])

    def sweep(self) -> None:
        """Draw each condition's weight w and curve h given the others, and then σ².

        Let z be the scores of the data minus the other conditions' fit, and ``g = 1 / (λ + w)``.
        Then ``p(w) ∝ prior(w) Π √(w g) exp(g z² / 2σ²)`` and ``h ~ N(g z, g σ²)``.
        """
        model, noise = self.model, self.noise[:, None]
        for index, regressors in enumerate(model.regressors):
            scores = self.residual @ regressors + self.effects[index] * model.values[index]
            density = (scores**2 / (2 * noise)) @ model.gains[index].T + model.offsets[index]
            below = softmax(density).cumsum(axis=1) < self.rng.random((len(noise), 1))
            level = below[:, :-1].sum(axis=1)
            gains = model.gains[index, level]
            self.weights[index] = model.weights[index, level]
            self.centres[index], self.spreads[index] = scores * gains, gains * noise
            drawn = self.rng.standard_normal(scores.shape) * np.sqrt(self.spreads[index])
            drawn += self.centres[index]
            self.residual -= (drawn - self.effects[index]) @ regressors.T
            self.effects[index] = drawn
        penalty = (self.weights * row_power(self.effects)).sum(axis=0)
        misfit = self.outside + row_power(self.residual) + penalty
        misfit = penalised_residual(self.total, self.total - misfit)
        self.noise = misfit / self.rng.chisquare(model.dof + model.values.size, len(misfit))


def split_rhat(draws: Array) -> Array:
    """Return Gelman and Rubin's R̂ on half chains, for draws of (steps x chains x ...)."""
    half = len(draws) // 2
    halves = np.concatenate([draws[:half], draws[half : 2 * half]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + between / np.maximum(within, 1e-30))
