"""SPM-MAP (Afonso, Sanches and Lauterbach) estimates binary activation together with the curve.

A voxel has one curve ``h``, and responds to the conditions whose β is 1. The paper's three steps
are iterated: choose β, smooth ``h`` by its first differences, project it on the IIR filter.

As published, β = 1 with a tiny ``h`` looks like β = 0, and α and σ_β are not given. So the scale is
set from the data: ``h / σ`` is centred on the typical projected curve of the responsive voxels, of
either sign, and α and the spread of amplitudes are learned with it. σ_β is at its limit of 0. β is
chosen with ``h`` integrated out, so that a curve fitted to noise is no evidence of activation.
"""

import numpy as np

from bids_hrf.errors import InputError
from bids_hrf.estimators.spm_map.detector import Detector, Prior, causal
from bids_hrf.inference.activation import Tests
from bids_hrf.model.priors import canonical_hrf
from bids_hrf.notes import Note
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.posterior import Estimator
from bids_hrf.solver.problem import Problem

MAX_CONDITIONS = 30
MIN_VOXELS = 5
MAX_VOXELS = 1_000
STEPS = 8
FAINTEST = 4.0  # a typical response is assumed to be at least this many standard errors from 0


def estimator(problem: Problem, settings: ModelSettings, tests: Tests) -> Estimator:
    """Learn the typical curve and the share of active voxels, and return the estimator."""
    design, responsive, rates = problem.design, tests().responsive(), tests().rates()
    if len(design.conditions) > MAX_CONDITIONS:
        raise InputError(
            f"--method spm-map takes at most {MAX_CONDITIONS} conditions, and there are "
            f"{len(design.conditions)}. Choose some with --conditions, or use another method."
        )
    rates = np.clip(rates, 1 / (problem.series.n_voxels + 1), 0.5)
    system = problem.system(0)
    shape = canonical_hrf(design.grid.usual_lags[design.grid.free])
    regressors = system.root.reshape(len(system.root), -1, len(shape)) @ shape
    centre = shape * FAINTEST / np.sqrt((regressors**2).sum(axis=0).mean() or 1.0)
    prior = Prior(centre, 1.0, np.mean(np.diff(centre) ** 2), 0.5, np.log(rates / (1 - rates)))
    notes = []
    if len(responsive) < MIN_VOXELS:
        text = "Too few voxels respond to learn the typical curve from, so "
        notes.append(Note(text + "spm-map used the canonical HRF in its place.", warning=False))
    else:
        prior = _learn(problem.take(problem.series.sample(MAX_VOXELS, responsive)).coarse(), prior)
    return Estimator(lambda system: Detector(system, prior).solve, tuple(notes))


def _learn(problem: Problem, prior: Prior) -> Prior:
    parts = problem.reduced()
    for _ in range(STEPS):
        detections = [Detector(system, prior).detect(block) for system, block in parts]
        smooth = np.vstack([item.smooth for item in detections])
        if len(smooth) < MIN_VOXELS:
            break
        covariance = np.concatenate([item.covariance for item in detections]).mean(axis=0)
        prior = prior.updated(smooth, covariance, causal(smooth, problem.design.grid))
    return prior
