"""The lecture's random-effects view: each run or subject has a curve of its own."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bids_hrf.analysis.result import HRFResult
from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.inference.group.combine import MEAN, combine
from bids_hrf.inference.group.flips import FLIPS, sign_flips
from bids_hrf.inference.group.mean import mean_test, principal_scores
from bids_hrf.inference.group.moments import Moments
from bids_hrf.inference.group.pooling import Pool
from bids_hrf.inference.group.questions import Questions
from bids_hrf.inference.sufficient import SufficientStatistics
from bids_hrf.model.design import condition_index
from bids_hrf.model.events import sorted_conditions
from bids_hrf.threads import default_threads

LOGGER = logging.getLogger("bids_hrf")


@dataclass(frozen=True)
class RandomEffects:
    """``mean``, ``spread`` (sd between fits) and ``standard_error`` are (lags x voxels).

    ``z`` tests a mean of zero, and is NaN with fewer than three fits; ``p_fwe`` corrects it for
    all voxels; ``count`` is the number of fits with data. Of results, ``shape`` holds the mean
    curve's ``height``, ``ttp`` and so on, with ``heightsd`` and ``ttpsd``.
    """

    mean: Array
    spread: Array
    standard_error: Array
    z: Array
    p_fwe: Array
    count: Array
    shape: dict[str, Array] = field(default_factory=dict)


def pooled(
    summaries: Sequence[SufficientStatistics], subjects: Sequence[int] | None = None
) -> tuple[Pool, Array]:
    """Lay out summaries of the same voxels for ``combine``; by default each is a subject."""
    known = [summary.information for summary in summaries]
    conditions = sorted_conditions(name for each in known for name in each.conditions)
    pool = Pool(known, range(len(known)) if subjects is None else subjects, conditions)
    return pool, np.array([pool.rows(i, s.coefficients, s.noise) for i, s in enumerate(summaries)])


def handovers(fits: Sequence[HRFResult]) -> list[SufficientStatistics]:
    """Return the summaries of fits that can be combined."""
    if not len(fits) or not all(isinstance(fit, HRFResult) for fit in fits):
        raise InputError("Give a list of results, from fit_hrf or from StoredFit.result().")
    summaries = [fit.sufficient_statistics() for fit in fits]
    if any(
        not np.array_equal(fit.lags, fits[0].lags) or fit.sd.shape[2] != fits[0].sd.shape[2]
        for fit in fits
    ):
        raise InputError("The fits differ in their lags or voxels. Fit them in the same way.")
    if len({summary.information.peak for summary in summaries}) > 1:  # each has its own modes
        raise InputError("The fits differ in hrf_peak. Fit them all with the same.")
    return summaries


def random_effects(
    fits: Sequence[HRFResult] | Array, condition: str | None = None, seed: int = 0
) -> RandomEffects:
    """Combine one condition over separate fits of the same voxels, such as one for each run.

    Results are combined as the group level does, without the pull of their priors. ``fits`` may
    also be plain curves (fits x lags x voxels). Those are tested as they are, so they must not
    have borrowed from other conditions: use those of ``ml``.
    """
    results = [fit for fit in fits if isinstance(fit, HRFResult)]
    if not results:
        return _of_curves(np.atleast_3d(np.asarray(fits, float)), seed)
    pool, rows = pooled(handovers(results))
    names = pool.conditions
    name = names[0] if len(names) == 1 and not condition else str(condition)
    condition_index(names, name)
    if name in pool.unreliable:
        LOGGER.warning(
            "Some fits were stored in format version 1, which kept too little of their design: "
            "the curves of %r are NaN and its z is too low. Repeat their participant level.",
            name,
        )
    found = combine(pool, rows, Questions(seed=seed, only=name), default_threads())
    test, curves = found.tests[name, MEAN], found.curves[name, MEAN]
    return RandomEffects(
        curves.mean, curves.spread, curves.error, test.z, test.p_fwe, test.count, curves.shape
    )


def _of_curves(curves: Array, seed: int) -> RandomEffects:
    moments = Moments(curves.shape[1:])
    for curve in curves:
        moments.add(curve)
    scores = principal_scores(np.nan_to_num(curves).mT)
    present = np.isfinite(curves).sum(axis=1) > 0
    test = mean_test(scores, present, sign_flips(len(curves), FLIPS, seed))
    return RandomEffects(
        moments.mean, moments.spread, moments.standard_error, test.z, test.p_fwe, test.count
    )
