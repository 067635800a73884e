"""This module checks the onsets against the data, because a timing error can look like a result.

The check uses the canonical HRF at many shifts and stretches, not the estimated curves: those are
zero before the onset by construction, and their prior shrinks them towards a plausible peak.
"""

from dataclasses import replace

import numpy as np

from bids_hrf.arrays import Array, evenly_chosen, orthonormal_basis, row_power
from bids_hrf.inference.tails import log_f_tail
from bids_hrf.model.design import Design
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.priors import canonical_hrf, usual_shape
from bids_hrf.notes import Note
from bids_hrf.settings import USUAL_PEAK
from bids_hrf.solver.problem import Problem

# In seconds, for an expected peak of 5 s; another one stretches them all.
SHIFTS = np.arange(-14.0, 14.1, 0.5)
STRETCHED = np.array([1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 4.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0, 12.0])
PEAKS = np.r_[USUAL_PEAK + SHIFTS, STRETCHED]
PLAUSIBLE = np.r_[(SHIFTS >= -3) & (SHIFTS <= 4), (STRETCHED > 2.5) & (STRETCHED < 9.5)]
_EVIDENCE = 10.0  # log likelihood by which an implausible shift must win
_VOXELS = 100
_FEWEST = 3
_SAMPLE = 5_000
_STEADY = 0.7  # the expected signal's low level over its high one, in a design without rests


def odd_timing(problem: Problem, omnibus_z: Array) -> int | None:
    """Return the dominant response's index in ``PEAKS`` if it is clearly implausible, or None.

    The result is also None without a baseline, or if no voxels respond clearly at any shift. Wrong
    onsets weaken the usual test too, so an even sample of all voxels is searched as well as those
    with the highest z.
    """
    trials = problem.design.unweighted()
    if not trials.conditions or not _has_baseline(trials):
        return None
    ranked = np.argsort(np.nan_to_num(omnibus_z, nan=-np.inf))[-_SAMPLE // 10 :]
    voxels = np.union1d(ranked, evenly_chosen(np.arange(len(omnibus_z)), _SAMPLE))
    design = _wide(trials)
    lags = design.grid.usual_lags[design.grid.free, None]
    shapes = canonical_hrf(np.hstack([lags - SHIFTS, lags * USUAL_PEAK / STRETCHED]))
    sample = replace(problem.take(voxels), design=design).coarse(slice_bins=2)
    shares, signs, order = [], [], []
    for system, block in sample.reduced():
        regressors = system.root.reshape(len(system.root), -1, len(shapes)) @ shapes
        bases, values, _ = np.linalg.svd(regressors.transpose(2, 0, 1), full_matrices=False)
        bases *= (values > 1e-6 * values.max())[:, None]
        along = block.times(np.hstack(list(bases))).reshape(len(block.total), len(bases), -1)
        shares.append(row_power(along).T / block.total)
        order.append(block.voxels)
        signs.append(regressors.sum(axis=1).T @ block.coords.T)
    share, sign = np.minimum(np.hstack(shares), 1 - 1e-9), np.hstack(signs)
    best, level = share.max(axis=0), np.log(0.01 / len(omnibus_z) / 10)
    chosen = np.flatnonzero(_log_p(best, design) < level)
    chosen = chosen[np.argsort(best[chosen])[-_VOXELS:]]
    if len(chosen):
        candidates = sample.take(np.concatenate(order)[chosen])
        chosen = chosen[
            _log_p_alone(candidates, shapes[:, share[:, chosen].argmax(axis=0)]) < level
        ]
    if len(chosen) < min(_FEWEST, len(omnibus_z)):
        return None
    evidence = -0.5 * design.dof * np.log1p(-share[:, chosen])
    # In a periodic design, a shift of half a period fits as well with the other sign. The
    # voxels share one sign at the true shift, and a plausible one gets the benefit of doubt.
    positive = sign[:, chosen] > 0
    score = np.maximum((evidence * positive).sum(axis=1), 0.8 * (evidence * ~positive).sum(axis=1))
    usual = np.where(PLAUSIBLE, evidence.sum(axis=1), 0)
    doubtful = score.max() - usual.max() < max(0.1 * score.max(), _EVIDENCE)
    return None if doubtful else int(score.argmax())


def _has_baseline(design: Design) -> bool:
    """Return whether the response to all events together comes and goes in some run."""
    shape = usual_shape(design.grid)[:, None]
    for run in range(len(design.runs)):
        low, high = np.percentile(design.regressors(shape, run).sum(axis=(1, 2)), [15, 85])
        if low <= _STEADY * high or high <= 0:
            return True
    return False


def _log_p(share: Array, design: Design) -> Array:
    """Return the log p of the share of variance that one regressor for each condition explains."""
    count = len(design.conditions)
    ratio = share / (1 - share) * (design.dof - count) / count
    return log_f_tail(ratio, count, design.dof - count)


def _log_p_alone(problem: Problem, shapes: Array) -> Array:
    """Test each voxel at its best shape (free lags x voxels), allowing for leftover AR(1) noise.

    The shared noise model gives p-values that are too small in the few voxels with much slower
    noise.
    """
    problem = replace(problem, noise=replace(problem.noise, excess={}))  # stay in the time domain
    design, shares = problem.design, np.empty(problem.series.n_voxels)
    for system, block in problem.reduced():
        series = np.vstack(system.cleaned([rows.T for rows in block.whitened()]))
        matrix = np.vstack(system.cleaned(system.whitened)).reshape(len(series), -1, len(shapes))
        for voxel, data in zip(block.voxels, series.T, strict=True):
            basis = orthonormal_basis(matrix @ shapes[:, voxel])
            fitted = basis @ (basis.T @ data)
            left = data - fitted
            ar = np.clip(left[1:] @ left[:-1] / (left @ left + 1e-300), 0, 0.9)
            signal = fitted @ fitted * (1 - ar) / (1 + ar)
            shares[voxel] = min(signal / (signal + left @ left), 1 - 1e-9)
    return _log_p(shares, design)


def _wide(design: Design) -> Design:
    """Return the design on a window that holds every shift. Many conditions are merged into one."""
    peak = design.grid.peak
    design = replace(design, grid=LagGrid(peak / USUAL_PEAK, -15, 40, peak=peak), nearest=False)
    if len(design.conditions) <= min(20, design.dof // 4):
        return design
    runs = [
        replace(run, events=replace(run.events, condition=np.full(len(run.events.onset), "all")))
        for run in design.runs
    ]
    return replace(design.with_runs(runs), conditions=("all",), unit_durations=np.ones(1))


def timing_notes(index: int | None, expected: float) -> list[Note]:
    """Return a warning for the result of ``odd_timing``. A stretch does not imply wrong onsets."""
    if index is None:
        return []
    peak = round(float(PEAKS[index]) * expected / USUAL_PEAK, 1)
    shift, flag = round(peak - expected, 1), f"--hrf-peak {peak:g}"
    if index >= len(SHIFTS):
        text = (
            f"Timing: the dominant response is far {'faster' if shift < 0 else 'slower'} than "
            f"expected, and peaks at about {peak:g} s. If that suits the species, age or vessels, "
            f"give {flag}: without it the tests lose power, and the group's curves are wrong. "
            "Otherwise check the onsets and RepetitionTime."
        )
        return [Note(text)]
    fault, remedy = ("rises before the onset", "late") if shift < 0 else ("peaks too late", "early")
    text = (
        f"Timing: the dominant response {fault}; it peaks about {peak:g} s after the onset, where "
        f"{expected:g} s is usual. The onsets may be about {abs(shift):g} s too {remedy} (likely "
        f"shift: add {shift:+g} s to them). Check discarded volumes, the trigger delay and "
        "RepetitionTime; --hrf-start -10 shows the curve before the onset."
    )
    return [Note(text + f" If the onsets are right, give {flag}." * (peak >= 1))]
