"""Marrelec et al. (2003): the smoothness prior, with its weight ε at the posterior mode."""

import numpy as np

from bids_hrf.inference.activation import Tests
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.posterior import Estimator, Posterior, Solver
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.smoothness import EpsMap
from bids_hrf.solver.system import Block, System


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Return the estimator. It learns nothing from the problem as a whole."""
    return Estimator(_solver)


def _solver(system: System) -> Solver:
    """The curve's sd is that of the Student t, not its scale."""
    model = EpsMap(system)

    def solve(block: Block) -> Posterior:
        fit = model.fit(block)
        noise = fit.scale * model.dof / (model.dof - 2)
        variance = model.spectrum.variance(fit.weight)
        variance *= noise[:, None]
        return Posterior(
            fit.shrunk @ model.spectrum.modes,
            variance,
            noise,
            maps={"epsilon": np.sqrt(fit.weight)},
        )

    return solve
