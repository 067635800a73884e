"""The lecture's random-effects view: each run or subject has a curve of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.inference.activation import TESTED_MODES
from bids_hrf.inference.group import Moments, group_test, mode_scales
from bids_hrf.model.design import condition_index
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.priors import broad_modes
from bids_hrf.result import HRFResult

# Each of the broad prior's leading modes has about a third of the variance of the one before.
MODE_VARIANCES = 3.0 ** -np.arange(TESTED_MODES)

MEASURED = 10.0  # a mode counts as measured up to this many times the first one's variance


@dataclass(frozen=True)
class RandomEffects:
    """``mean``, ``spread`` (sd between fits) and ``standard_error`` are (lags x voxels).

    ``z`` tests a mean of zero, and is NaN with fewer than three fits; ``p_fwe`` corrects it for
    all voxels; ``count`` is the number of fits with data.
    """

    mean: Array
    spread: Array
    standard_error: Array
    z: Array
    p_fwe: Array
    count: Array


def scaled_summaries(summaries: Array, variances: Array) -> Array:
    """Weigh (fits x modes x voxels) for ``group_test``, given (fits x modes) of variances.

    A fit that lacks one of the modes in use is left out, since zero would be a wrong value.
    """
    summaries, variances = summaries[:, :TESTED_MODES], variances[:, :TESTED_MODES]
    scales = mode_scales(variances, MODE_VARIANCES).astype(summaries.dtype)
    used = scales > 0 if scales.any() else np.ones(len(scales), bool)
    scaled = summaries.transpose(0, 2, 1)[:, :, used] * scales[used]
    scaled[~np.isfinite(scaled).all(axis=2)] = np.nan
    return scaled


def debiased(curves: Array, summary: Array, variance: Array, lags: Array, free_ends: bool) -> Array:
    """Give curves (lags x voxels) their unshrunken coefficients on the well-measured modes.

    A prior pulls every subject the same way, so its bias survives averaging while the standard
    error shrinks. These curves are noisier, but their mean tends to the truth.
    """
    step = (lags[-1] - lags[0]) / (len(lags) - 1)
    grid = LagGrid(round(step, 6), round(lags[0] / step), round(lags[-1] / step), free_ends)
    measured = np.logical_and.accumulate(variance <= MEASURED * variance[0])
    modes = grid.padded(broad_modes(grid)[0].T)[: measured.sum()]
    change = np.nan_to_num(summary[: len(modes)] - modes @ curves)
    return (curves + modes.T @ change).astype(curves.dtype)


def random_effects(
    fits: Sequence[HRFResult] | Array, condition: str | None = None, seed: int = 0
) -> RandomEffects:
    """Combine one condition over separate fits of the same voxels, such as one for each run.

    The curves of results are ``debiased`` first. ``fits`` may also be plain curves (fits x lags x
    voxels). Those are tested as they are, so they must not have borrowed from other conditions: use
    those of ``ml``.
    """
    results = [fit for fit in fits if isinstance(fit, HRFResult)]
    if results:
        curves, summaries = _of_results(results, condition)
    else:
        curves = list(np.atleast_3d(np.asarray(fits, float)))
        summaries = np.array(curves).transpose(0, 2, 1)
    moments = Moments(curves[0].shape)
    for curve in curves:
        moments.add(curve)
    test = group_test(summaries, seed=seed)
    return RandomEffects(
        moments.mean, moments.spread, moments.standard_error, test.z, test.p_fwe, test.count
    )


def _of_results(results: list[HRFResult], condition: str | None) -> tuple[list[Array], Array]:
    names = tuple(dict.fromkeys(name for fit in results for name in fit.conditions))
    name = names[
        condition_index(names, names[0] if len(names) == 1 and not condition else str(condition))
    ]
    curves, summaries, variances = [], [], []
    for fit in (fit for fit in results if name in fit.conditions):
        if (
            not np.array_equal(fit.lags, results[0].lags)
            or fit.sd.shape[2] != results[0].sd.shape[2]
        ):
            raise InputError("The fits differ in their lags or voxels. Fit them in the same way.")
        if fit.summary is None or fit.summary_variance is None:
            raise InputError("A fit has no summary to test. Fit it without curves_only.")
        summaries.append(fit.summary[fit.conditions.index(name)])
        variances.append(fit.summary_variance[fit.conditions.index(name)])
        free_ends = fit.settings is not None and fit.settings.hrf_ends == "free"
        curves.append(debiased(fit.curve(name), summaries[-1], variances[-1], fit.lags, free_ends))
    return curves, scaled_summaries(np.array(summaries), np.array(variances))
