"""``eps-map`` uses the smoothness prior, with ε at its posterior mode (Marrelec et al. 2003)."""

import numpy as np

from bids_hrf.inference.activation import Tests
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.posterior import Estimator, Posterior, Solver
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.smoothness import EpsMap
from bids_hrf.solver.system import Block, System


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Return the ``eps-map`` estimator, which shares nothing between voxels."""
    return Estimator(_solver)


def _solver(system: System) -> Solver:
    """Return the solver. It reports the variance of the Student t posterior, not its scale."""
    model = EpsMap(system)

    def solve(block: Block) -> Posterior:
        fit = model.fit(block)
        noise = fit.scale * model.dof / (model.dof - 2)
        variance = model.spectrum.variance(fit.weight)
        variance *= noise[:, None]
        return Posterior(
            fit.shrunk @ model.spectrum.basis,
            variance,
            noise,
            maps={"epsilon": np.sqrt(fit.weight)},
        )

    return solve
