"""Estimate the memory for a cohort's group level. It hardly depends on the number of subjects."""

from bids_hrf.dataset.memory import BASE_GB
from bids_hrf.derivatives import names
from bids_hrf.group.cohort import Cohort
from bids_hrf.inference.sufficient import MOST_COEFFICIENTS, MOST_FUNCTIONS

_UNION = 1.2  # of all masks, over the first one
_BLOCK_GB = 0.12
_TEMPLATE_VOXELS = 100_000  # at 3 mm; finer data get finer voxels


def memory_of(cohort: Cohort, threads: int = 1) -> float:
    """Return the peak GB over reading sufficient statistics, combining, and averaging curves."""
    first, count = cohort.fits[0], len(cohort.conditions)
    voxels = _UNION * len(first.layout.indices) if first.path(names.MASK) else 0
    voxels = max(voxels * 2, _TEMPLATE_VOXELS) if cohort.moved else voxels
    size = min(count * MOST_FUNCTIONS, max(MOST_COEFFICIENTS, 2 * count))
    designs = 8 * len(cohort.fits) * size**2
    sessions = 2 if len(cohort.fits) > len(cohort.subjects) else 1
    steps = (
        4 * voxels * size * max(3.3, 2.3 * threads),
        threads * (_BLOCK_GB * 2**30 + 6 * designs),
        threads * voxels * len(first.lags) * (12 + 14 * sessions),
    )
    return BASE_GB + (4 * designs + max(steps)) / 2**30
