"""Find runs that are copies of one scan, by the noise that they share.

Independent runs can share a response, a drift and artefacts, however strong. Those are slow, or
common to many voxels. Only copies of one scan share the fast noise of each voxel, and they do so
also after rescaling, smoothing, denoising, filtering or the removal of some volumes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_hrf.arrays import Array, evenly_chosen, orthonormal_basis, row_power
from bids_hrf.dataset.reading import ReadRun
from bids_hrf.dataset.runs import Run
from bids_hrf.dataset.volumes import censored
from bids_hrf.formats.images import MIN_SCANS
from bids_hrf.model.design import Design, RunDesign
from bids_hrf.model.events import Events, sorted_conditions, unit_durations
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.noise import cosine_transform
from bids_hrf.model.priors import broad_basis
from bids_hrf.settings import ModelSettings

SAME_NOISE = 0.15  # the median voxel's correlation; heavy smoothing leaves little more
_WORTH_A_LOOK = 0.04
_FEW = 16  # fewer voxels do not show what they have in common
_VOXELS, _SCANS, _COMPONENTS, _CONDITIONS = 256, 600, 20, 20  # the most that are used


def find_copies(read: Sequence[ReadRun], voxels: Array) -> dict[int, int]:
    """Map each copy's index to that of the run to keep: the longest, or the first of equals."""
    if len(read) < 2:
        return {}
    voxels = evenly_chosen(voxels, _VOXELS)
    samples = [np.load(item.file, mmap_mode="r")[voxels, :_SCANS] for item in read]
    size = 2 * max(sample.shape[1] for sample in samples)
    spectra = [np.fft.rfft(_unit(np.diff(sample)), size) for sample in samples]

    def same(first: int, second: int) -> bool:
        likeness = np.fft.irfft((spectra[first] * spectra[second].conj()).mean(axis=0), size)
        best = int(likeness.argmax())
        shift = best if best < size // 2 else best - size
        pair = (read[first].run, read[second].run), (samples[first], samples[second])
        return bool(likeness[best] > _WORTH_A_LOOK) and _share_noise(*pair, shift)

    copies, kept = dict[int, int](), list[int]()
    for index in sorted(range(len(read)), key=lambda index: -read[index].run.image.n_scans):
        original = next((other for other in kept if same(other, index)), None)
        if original is None:
            kept.append(index)
        else:
            copies[index] = original
    return copies


def _unit(rows: Array) -> Array:
    return rows / (np.sqrt(row_power(rows))[:, None] + 1e-30)


def _share_noise(runs: tuple[Run, Run], samples: tuple[Array, Array], shift: int) -> bool:
    """Tell whether two runs share noise if the second starts at volume ``shift`` of the first."""
    starts = max(shift, 0), max(-shift, 0)
    count = min(sample.shape[1] - start for sample, start in zip(samples, starts, strict=True))
    if count < max(MIN_SCANS, min(sample.shape[1] for sample in samples) // 4):
        return False
    in_first, in_second = (slice(start, start + count) for start in starts)
    lost = censored(runs[0].confounds)[in_first] | censored(runs[1].confounds)[in_second]
    times = runs[0].timing.times[in_first]
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), min(count // 8, 8))
    task = _responses(runs[0], times, (~lost).sum() // 4)
    nuisance = orthonormal_basis(np.hstack([slow, task, np.eye(count)[:, lost]]))
    both = np.vstack([samples[0][:, in_first], samples[1][:, in_second]]).astype(float)
    both -= both @ slow @ np.linalg.pinv(slow)
    band = _fast_band(both)
    both = _unit(both)
    both -= both @ nuisance @ nuisance.T
    threshold = _least_correlation(both, band)
    both = _unit(both)
    n_common = min(_COMPONENTS, len(both) // 8, (count - nuisance.shape[1]) // 8)
    common = np.linalg.svd(both, full_matrices=False)[2][:n_common]
    rest = cosine_transform(both - both @ common.T @ common)[:, band]
    first, second = np.split(_unit(rest), 2)
    return len(band) > 2 and _correlated(first, second, threshold)


def _least_correlation(rest: Array, band: Array) -> float:
    """Return the correlation that marks a copy, which is higher if there are few voxels.

    It is highest where the band may hold nothing but the misfit of a very large response.
    """
    if len(rest) >= 2 * _FEW:
        return SAME_NOISE
    return 0.6 if np.median(row_power(cosine_transform(rest)[:, band])) > 0.01 else 0.999


def _fast_band(both: Array) -> Array:
    """Return the faster half of the frequencies, or of those that a filtered run keeps."""
    first, second = ((run**2).mean(axis=0) for run in np.split(cosine_transform(_unit(both)), 2))
    kept = np.flatnonzero(np.minimum(first, second) >= 0.2 * np.maximum(first, second))
    if len(kept) < len(first) // 10 or len(both) < 2 * _FEW:
        kept = np.arange(len(first))
    return kept[len(kept) // 2 :]


def _responses(run: Run, times: Array, most: int) -> Array:
    """Return about ``most`` regressors that span any smooth response to the run's events."""
    if not len(run.events):
        return np.empty((len(times), 0))
    events = Events.from_table(run.events)
    if len(set(events.condition)) > min(most, _CONDITIONS):
        events = replace(events, condition=np.full(len(events.onset), "any", object))
    names, grid = sorted_conditions(events.condition), LagGrid.from_settings(ModelSettings(), 1.0)
    alone = RunDesign(times, events, np.empty((len(times), 0)))
    design = Design((alone,), names, unit_durations([events], names), grid)
    basis = broad_basis(grid)[0][:, : max(most // len(names), 1)]
    return design.regressors(basis).reshape(len(times), -1)


def _correlated(first: Array, second: Array, threshold: float) -> bool:
    """Tell whether the unit-length rows of two arrays (voxels x frequencies) correlate."""
    products = first * second
    correlation, by_frequency = np.median(products.sum(axis=1)), products.mean(axis=0)
    # Voxels may share their noise, so the frequencies are what counts as independent.
    steady = by_frequency.mean() * np.sqrt(len(by_frequency) - 1) > 5 * by_frequency.std()
    needed = threshold if steady else max(threshold, 0.9)
    return bool(correlation > max(needed, min(6 / np.sqrt(products.size), 0.999)))
