"""``ml`` is the unregularised FIR estimate: least squares, generalised if the noise is coloured."""

from bids_hrf.inference.activation import Tests
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.least_squares import identified
from bids_hrf.solver.posterior import Estimator
from bids_hrf.solver.problem import Problem


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Return the estimator; it refuses a design that does not determine every point."""
    return Estimator(lambda system: identified(system).solve)
