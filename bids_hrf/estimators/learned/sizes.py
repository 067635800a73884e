"""This module learns the distribution of the prior scale τ, from responding and silent voxels."""

from collections.abc import Sequence

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.estimators.learned.mixture import FLAT, Mixture, posterior_of
from bids_hrf.model.learned_prior import Component
from bids_hrf.solver.problem import Problem

VOXELS = 8_000
STEPS = 60
RARE = 0.15  # share added to the broad (last) component at each scale: EM underrates rare shapes
PSEUDO_VOXELS = 3  # spread over all scales, so that none becomes impossible


def learn_shares(problem: Problem, components: Sequence[Component]) -> Array:
    """Return how common each component and scale is (components x τ), by EM on sampled voxels."""
    likelihoods = [
        Mixture(system, components).weigh(block)[1][:, :, block.usable]
        for system, block in problem.take(problem.series.sample(VOXELS)).coarse().reduced()
    ]
    flat = np.outer([component.share for component in components], FLAT + 0.5).ravel()
    flat /= flat.sum()
    likelihood = posterior_of(np.dstack(likelihoods), np.zeros((1, 1))).reshape(len(flat), -1)
    likelihood = np.asarray(likelihood, np.float32) + np.float32(1e-15)
    shares = flat.astype(np.float32)
    for _ in range(STEPS):
        counts = shares * (likelihood @ (1 / (shares @ likelihood))) + PSEUDO_VOXELS * flat
        shares = (counts / counts.sum()).astype(np.float32)
    table = shares.reshape(len(components), -1).astype(float)
    table[-1] += RARE * table.sum(axis=0)
    return table / table.sum()
