"""Find the volumes of a run that hold no real signal, and keep them out of the fit."""

from dataclasses import replace

import numpy as np

from bids_hrf.arrays import Array, evenly_chosen
from bids_hrf.dataset.confounds import Confounds
from bids_hrf.notes import Note

DARK, BRIGHT = 0.8, 1.3  # of a voxel's usual value
MUCH_CENSORING = 0.2  # of a run's volumes
_SAMPLE = 2_000
_SD_PER_MAD = 1.4826


def find_blank(values: Array) -> tuple[Array, Array]:
    """Return which volumes of (voxels x scans) are blank, and which are not yet in steady state."""
    blank, unsteady = np.zeros((2, values.shape[1]), bool)
    varying = (values[:, 0] > values[:, -1]) | (values[:, 0] < values[:, -1])
    for start in range(0, len(rest := np.flatnonzero(~varying)), _SAMPLE):
        part = values[rows := rest[start : start + _SAMPLE]]
        varying[rows] = np.fmax.reduce(part, axis=1) > np.fmin.reduce(part, axis=1)
    if not varying.any():
        return blank, unsteady
    sample = values[evenly_chosen(np.flatnonzero(varying), _SAMPLE)].astype(float)
    missing = ~np.isfinite(sample)
    sample[missing] = 0
    centre, spread = _usual(sample[:, _lit(sample.mean(axis=0))])
    solid = centre > 5 * spread
    if solid.mean() < 0.05:
        return _blank_around_zero(sample, missing), unsteady
    ratios = sample[solid] / centre[solid, None]
    blank = _dark_or_bright(ratios) | _holed(ratios < 0.25)
    if blank.all():
        return blank, unsteady
    unsteady = _unsteady(sample[solid].mean(axis=0), blank)
    return blank & ~unsteady, unsteady


def _usual(values: Array) -> tuple[Array, Array]:
    """Return the median and a robust sd along the last axis."""
    centre = np.median(values, axis=-1)
    return centre, _SD_PER_MAD * np.median(np.abs(values - centre[..., None]), axis=-1)


def _lit(course: Array) -> Array:
    """Return the volumes that are bright enough to set the usual level, even in a dark run."""
    lit = course > 0.25 * np.percentile(course, 80)
    return lit if lit.sum() > 2 else np.ones(len(course), bool)


def _dark_or_bright(ratios: Array) -> Array:
    """Mark volumes that are far too dark or bright overall; a response brightens only a part."""
    low, middle = np.percentile(ratios, [25, 50], axis=0)
    centre, spread = _usual(middle[_lit(middle)])
    far = np.abs(middle - centre) > 8 * spread
    return (middle < 0.25) | (far & ((middle < DARK) | (low > BRIGHT)))


def _holed(gone: Array) -> Array:
    """Mark volumes that lack a part of the image. If many do, the voxels are dropped instead."""
    share = gone.mean(axis=0)
    lost, holed = share > 0.5, share > np.median(share) + max(0.05, 2 / len(gone))
    return lost | holed if (holed & ~lost).mean() <= 0.05 else lost


def _blank_around_zero(sample: Array, missing: Array) -> Array:
    """Mark blank volumes in data without a baseline: those empty or far beyond the noise."""
    blank = _holed(missing)
    if blank.all():
        return blank
    centre = np.median(sample[:, ~blank], axis=1)
    deviation = np.percentile(np.abs(sample - centre[:, None]), 25, axis=0)
    if usual := np.median(deviation[~blank]):
        blank |= deviation > 60 * usual
    empty = ~sample.any(axis=0)
    return blank | empty if len(sample) >= 20 else blank  # a few may be zero by chance


def _unsteady(course: Array, blank: Array) -> Array:
    """Return the first volumes that are far brighter than the rest of the run."""
    rest, quarter = course[~blank], len(course) // 4
    excess = course - np.median(rest[: max(40, quarter)])
    centre, spread = _usual(rest)
    bright = excess > max(8 * spread, np.ptp(rest[len(rest) // 4 :]), 0.01 * centre)
    bright[quarter:] = False
    return np.logical_and.accumulate(bright | blank) & bright


def fill(values: Array, left_out: Array) -> None:
    """Overwrite the volumes that are left out with the next one that is kept, or the last."""
    kept, gaps = np.flatnonzero(~left_out), np.flatnonzero(left_out)
    values[:, gaps] = values[:, kept[np.searchsorted(kept, gaps).clip(max=len(kept) - 1)]]


def censored(confounds: Confounds) -> Array:
    """Mark the volumes that have a spike regressor among the confounds."""
    odd = confounds.values != np.median(confounds.values, axis=0)
    return np.asarray(odd[:, odd.sum(axis=0) == 1].any(axis=1))


def censor(confounds: Confounds, volumes: Array, kind: str) -> Confounds:
    """Add a spike regressor to the confounds for each of these volumes."""
    indices = np.flatnonzero(volumes)
    names = (f"{kind}_volume{index + 1:02}" for index in indices)
    spikes = np.arange(len(volumes))[:, None] == indices
    return replace(
        confounds, names=(*confounds.names, *names), values=np.hstack([confounds.values, spikes])
    )


def censoring_notes(confounds: Confounds, name: str) -> list[Note]:
    """Warn if a large share of a run's volumes is censored."""
    lost = censored(confounds)
    text = (
        f"{lost.sum()} of the {len(lost)} volumes of {name} ({lost.mean():.0%}) are censored as "
        "outliers, and do not count in the fit. Consider leaving the run out."
    )
    return [Note(text)] if lost.mean() > MUCH_CENSORING else []


def numbered(volumes: Array, most: int = 12) -> str:
    """List the marked volumes as ranges, counting from 1.

    >>> numbered(np.array([True, False, True, True, True]))
    '1, 3-5'
    """
    edges = np.flatnonzero(np.diff(volumes, prepend=False, append=False)).reshape(-1, 2)
    spans = [f"{first + 1}-{last}" if last > first + 1 else str(last) for first, last in edges]
    return ", ".join(spans[:most]) + " and more" * (len(spans) > most)
