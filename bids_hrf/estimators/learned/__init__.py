"""``learned``, the default method, fits curves under a prior learned from responsive voxels."""

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.estimators.learned.learning import MIN_VOXELS, learn_prior
from bids_hrf.estimators.learned.moments import MixtureSolver
from bids_hrf.estimators.learned.sizes import learn_shares
from bids_hrf.inference.activation import Tests
from bids_hrf.model.learned_prior import LearnedPrior
from bids_hrf.model.priors import canonical_hrf
from bids_hrf.notes import Note
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.posterior import Estimator
from bids_hrf.solver.problem import Problem

MIN_FOR_SHARES = 50


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Learn the prior, and return the estimator under it."""
    responsive, notes = tests().responsive(), []
    if len(responsive) < MIN_VOXELS:
        text = (
            f"Too few voxels respond to learn a prior from ({len(responsive)} of the {MIN_VOXELS} "
            "needed), so the broad default prior was used."
        )
        notes.append(Note(text, warning=False))
    prior = learn_prior(problem, responsive, tests().common.covariance, settings.random_seed)
    return under(problem, prior, *notes)


def canonical(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Return the ``learned`` estimator with its shape fixed to the canonical HRF, as a baseline."""
    grid = problem.design.grid
    return confined(problem, settings, tests, canonical_hrf(grid.lags[grid.free])[None])


def confined(problem: Problem, settings: ModelSettings, tests: Tests, shapes: Array) -> Estimator:
    """Return the ``learned`` estimator restricted to the span of (shapes x free lags)."""
    common = shapes.T @ shapes / np.square(shapes).sum()
    prior = learn_prior(problem, tests().responsive(), common, settings.random_seed, len(shapes))
    return under(problem, prior)


def under(problem: Problem, prior: LearnedPrior, *notes: Note) -> Estimator:
    """Return the estimator under a given prior.

    The distribution of the prior scale τ is still learned, except from regions or few voxels.
    """
    shares = (
        learn_shares(problem, prior.components)
        if problem.series.n_voxels >= MIN_FOR_SHARES and not problem.series.averaged
        else None
    )
    return Estimator(lambda system: MixtureSolver(system, prior.components, shares), notes, prior)
