"""The ``ecm`` method finds the fixed point of ECM (Ciuciu et al. 2003) for a whole brain.

ECM maximises the marginal likelihood, but is very slow where a prior variance tends to 0. With one
prior variance and one noise variance, the shared solver finds the maximum directly. Otherwise
Newton steps start from that maximum, with 0 as an explicit bound. ``ecm_plain`` is the iteration as
published.
"""

from bids_hrf.errors import InputError
from bids_hrf.estimators.ecm.newton import Newton
from bids_hrf.estimators.ecm.shared import SharedPrior
from bids_hrf.inference.activation import Tests
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.posterior import Estimator, Solver
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.system import System

MAX_UNKNOWNS = 1_500  # for Newton steps, whose cost in every voxel is cubic in the unknowns


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Return the ECM estimator."""
    return Estimator(lambda system: _solver(system, settings))


def _solver(system: System, settings: ModelSettings) -> Solver:
    design = system.design
    shared = SharedPrior(system, settings.ecm_drift == "estimate")
    n_groups = 1 if settings.ecm_prior == "shared" else len(design.conditions)
    separate = settings.run_noise == "separate" and len(design.runs) > 1
    if n_groups == 1 and not separate:
        return shared.solve
    if design.n_unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"--method ecm with these options takes at most {MAX_UNKNOWNS:,} unknowns, and the "
            f"model has {design.n_unknowns:,}. Use --ecm-prior shared with --run-noise shared, or "
            "another method."
        )
    return Newton(system, shared, n_groups, separate).solve
