"""Held-out R² shows whether estimating the curve predicts better than assuming it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from bids_hrf.arrays import Array, orthonormal_basis, row_power
from bids_hrf.errors import InputError
from bids_hrf.inference.activation import Tests, activation
from bids_hrf.model.design import MIN_DOF, Design
from bids_hrf.model.noise_fit import estimate_noise
from bids_hrf.model.priors import canonical_hrf
from bids_hrf.model.series import Series
from bids_hrf.settings import ModelSettings
from bids_hrf.solver.least_squares import LeastSquares
from bids_hrf.solver.posterior import Estimator
from bids_hrf.solver.problem import BlockValues, Problem
from bids_hrf.solver.system import Block, System
from bids_hrf.threads import map_threads

FOLDS = 4
FEWEST_CHOSEN = 10  # voxels in the average fold, for a summary
CLEAR_GAIN = 0.05  # of the held-out R², for a gain from shape to be claimed

Trainer = Callable[[Problem, Tests], Estimator]


@dataclass(frozen=True)
class HeldOut:
    """This holds each model's R² in every voxel (``maps``), and in each fold's chosen voxels.

    For each fold, ``explained`` has the variance that each model explains, ``total`` the whole
    variance, and ``voxels`` the number of chosen voxels. The sums are over the chosen voxels, each
    divided by its variance over all folds.
    """

    maps: dict[str, Array]
    explained: dict[str, Array]
    total: Array
    voxels: Array

    def summary(self) -> dict[str, Any]:
        """Return each model's R² in the chosen voxels, and whether estimating the shape helped.

        It did if ``cvr2`` beats ``cvr2fixed`` by ``CLEAR_GAIN``, and in three of every four folds.
        """
        if self.voxels.mean() < FEWEST_CHOSEN:
            return {"Voxels": round(float(self.voxels.mean())), "ShapePaid": False}
        r2 = {name: float(sums.sum() / self.total.sum()) for name, sums in self.explained.items()}
        wins = (self.explained["cvr2"] > self.explained["cvr2fixed"])[self.total > 0].mean()
        gain = r2["cvr2"] - max(r2["cvr2fixed"], 0)
        paid = wins >= 0.75 and gain > CLEAR_GAIN * r2["cvr2"] > 0
        return r2 | {"Voxels": round(float(self.voxels.mean())), "ShapePaid": bool(paid)}


def canonical_glm(problem: Problem, tests: Tests) -> Estimator:
    """Return the GLM with one amplitude of the canonical HRF for each condition."""
    grid = problem.design.grid
    shape = canonical_hrf(grid.lags[grid.free])[:, None]
    return Estimator(lambda system: LeastSquares(system, shape).solve)


def plain_fir(problem: Problem, tests: Tests) -> Estimator:
    """Return the least-squares FIR estimator. Unlike ``ml``, it accepts a singular fold."""
    return Estimator(lambda system: LeastSquares(system).solve)


@dataclass(frozen=True)
class _Fold:
    """This holds a fold's training data, and which scans of which runs are held out."""

    series: Series
    design: Design
    held: dict[int, Array]


def _folds(series: Series, design: Design) -> Iterator[_Fold]:
    """Yield folds that hold out runs, or quarters of a single run by spike regressors."""
    n_runs = len(design.runs)
    if n_runs > 1:
        for held in np.array_split(np.arange(n_runs), min(n_runs, FOLDS)):
            kept = [run for run in range(n_runs) if run not in held]
            yield _Fold(
                replace(
                    series, runs=tuple(series.runs[r] for r in kept), delays=series.delays[:, kept]
                ),
                design.with_runs([design.runs[run] for run in kept]),
                {run: np.arange(len(design.runs[run].times)) for run in held},
            )
        return
    run = design.runs[0]
    for scans in np.array_split(np.arange(len(run.times)), FOLDS):
        spikes = np.arange(len(run.times))[:, None] == scans
        nuisance = orthonormal_basis(np.column_stack([run.nuisance, spikes]))
        yield _Fold(series, design.with_runs([replace(run, nuisance=nuisance)]), {0: scans})


def held_out_r2(
    problem: Problem,
    settings: ModelSettings,
    trainers: dict[str, Trainer],
    designs: dict[str, Design] | None = None,
) -> HeldOut:
    """Score each trainer over all folds. ``designs`` gives some of them other lags.

    The noise model, the tests and any prior are learned anew in each fold. R² is the share of the
    variance left by drift and confounds that the held-out predictions explain. Each fold chooses
    the voxels that respond in its training data. Its tests cover both the canonical shape and free
    ones, so the choice favours no model and has not seen the held-out data.
    """
    designs = {name: (designs or {}).get(name, problem.design) for name in trainers}
    folds = list(_folds(problem.series, problem.design))
    sums = np.zeros((1 + len(trainers), len(folds), problem.series.n_voxels))
    chosen, pending = np.zeros(sums.shape[1:], bool), {}
    for index, fold in enumerate(folds):
        if fold.design.dof < MIN_DOF:
            raise InputError("There are too few scans to hold some out. Drop --cross-validate.")
        noise, _ = estimate_noise(fold.series, fold.design, settings, problem.threads)
        training = Problem(fold.series, fold.design, noise, problem.threads)
        tests, means = cache(partial(activation, training)), BlockValues()
        chosen[index, tests().responsive()] = True
        for name, train in trainers.items():
            variant = replace(training, design=designs[name].with_runs(fold.design.runs))
            variant = training if designs[name] is problem.design else variant
            means |= variant.run(_means(name, train(variant, tests)), keep=True)
        pending[index] = (fold.held, means)
        if len(problem.design.runs) > 1 or len(pending) == FOLDS:  # whole runs are predicted
            for run in fold.held:
                _score(problem, designs, run, pending, sums)
            pending = {}
    whole = sums.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        maps = dict(zip(trainers, 1 - whole[1:] / whole[0], strict=True))
        chosen &= np.isfinite(whole.sum(axis=0)) & (whole[0] > 0)
        total, *errors = np.where(chosen, sums / whole[0], 0).sum(axis=2)
    return HeldOut(
        maps, dict(zip(trainers, total - errors, strict=True)), total, chosen.sum(axis=1)
    )


def _means(name: str, estimator: Estimator) -> Callable[[System], Callable[[Block], BlockValues]]:
    def analysis(system: System) -> Callable[[Block], BlockValues]:
        solve = estimator.prepare(system)
        return lambda block: {name: solve(block).mean}

    return analysis


def _score(
    problem: Problem,
    designs: dict[str, Design],
    run: int,
    folds: dict[int, tuple[dict[int, Array], dict[str, Array]]],
    sums: Array,
) -> None:
    """Add a run's variance, then each model's squared errors, to (1 + models x folds x voxels)."""
    series, cleaned = problem.series, problem.design.runs[run].cleaned

    def add(matrices: dict[str, Array], voxels: Array) -> None:
        data = cleaned(series.rows(run, voxels).T)
        errors = [
            data
            - cleaned(
                np.vstack([x[held[run]] @ fit[name][voxels].T for held, fit in folds.values()])
            )
            for name, x in matrices.items()
        ]
        for index, (held, _) in folds.items():
            sums[:, index, voxels] += [row_power(part[held[run]].T) for part in (data, *errors)]

    for level in np.unique(series.slices):
        matrices = {
            name: design.matrix(run, series.delays[level, run]) for name, design in designs.items()
        }
        voxels = np.flatnonzero(series.slices == level)
        parts = np.array_split(voxels, 1 + len(voxels) // 1_024)
        map_threads(partial(add, matrices), parts, problem.threads)
