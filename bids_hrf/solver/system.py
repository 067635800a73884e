"""A system is the whitened design that some voxels share; a block is their data projected on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.model.design import Design
from bids_hrf.model.noise import NoiseFit
from bids_hrf.model.series import Series
from bids_hrf.model.whitening import Cleaner

_NOISY = 0.02  # the share of a series' power that must be noise for single precision to hold
_POWERS = (1e-9, 1e15)  # and the range that this power must lie in


@dataclass(frozen=True)
class Block:
    """This holds the sufficient statistics of some voxels. The first axis is always the voxel.

    ``coords @ system.root`` is XᵗJy and ``total`` is yᵗJy. ``whitened()`` gives each run's series.
    ``coords`` are in single precision where that is enough.
    """

    voxels: Array
    coords: Array
    total: Array
    usable: Array
    whitened: Callable[[], list[Array]]

    def times(self, matrix: Array) -> Array:
        """Return ``coords @ matrix`` in the precision of ``coords``."""
        return self.coords @ self.like(matrix)

    def like(self, values: Array) -> Array:
        """Return values in the precision of ``coords``."""
        return values.astype(self.coords.dtype, copy=False)


class System:
    """This is the whitened design of voxels with the same noise model and slice time.

    ``root`` (at most scans x unknowns) has ``rootᵗ root = XᵗJX``.
    """

    def __init__(self, design: Design, matrices: list[Array], noise: NoiseFit, label: int) -> None:
        self.design, self.noise, self.run_scales = design, noise.models[label], noise.run_scales
        self._whiten = partial(noise.whiten, label)
        self._cleaners = [
            Cleaner(partial(self._whiten, index), run.nuisance)
            for index, run in enumerate(design.runs)
        ]
        self.whitened = [c.whitened(x) for c, x in zip(self._cleaners, matrices, strict=True)]
        basis, self.root = np.linalg.qr(np.vstack(self.cleaned(self.whitened)))
        self._leaves_noise = len(self.root) < 0.8 * design.dof
        parts = np.split(basis, np.cumsum([len(matrix) for matrix in matrices])[:-1])
        self._projections = [
            np.hstack([cleaner.projected(part), cleaner.basis])
            for cleaner, part in zip(self._cleaners, parts, strict=True)
        ]

    def cleaned(self, runs: list[Array]) -> list[Array]:
        """Apply J to each run's whitened (scans x columns)."""
        return [cleaner.projected(part) for cleaner, part in zip(self._cleaners, runs, strict=True)]

    def block(self, series: Series, voxels: Array) -> Block:
        """Project the voxels' series on the design. Constant or non-finite ones are unusable.

        With ``J W X = Q root``, ``coords = yᵗWᵗQ`` is (voxels x rows of root). Data in single
        precision stay so, but a difference of powers loses digits. So a voxel that is mostly
        drift is reduced in double, and a block stays in double if some voxel is mostly response.
        """
        dtype = np.float32 if series.dtype is np.float32 and self._leaves_noise else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            coords, total, power = self._reduced(series, voxels, dtype)
        if dtype is np.float32:
            sound = _single_suffices(coords, total.sum(axis=0), power.sum(axis=0))
            if (redo := np.flatnonzero(~sound | (total < 1e-4 * power).any(axis=0))).size:
                exact, total[:, redo], power[:, redo] = self._reduced(series, voxels[redo], float)
                left = total[:, redo].sum(axis=0)
                if (_single_suffices(exact, left, left) | (left == 0)).all():
                    coords[redo] = exact
                else:
                    coords, total, power = self._reduced(series, voxels, float)
        usable, total = np.asarray((total > 1e-13 * power).all(axis=0)), total.sum(axis=0)
        coords[~usable], total[~usable] = 0, 1
        return Block(voxels, coords, total, usable, partial(self.all_rows, series, voxels))

    def _reduced(self, series: Series, voxels: Array, dtype: type) -> tuple[Array, Array, Array]:
        """Return the coordinates, and each run's power after and before J (runs x voxels)."""
        size = len(self.root)
        coords: Array = np.zeros((len(voxels), size), dtype)
        total, power = np.empty((2, len(series.runs), len(voxels)))
        for run, projection in enumerate(self._projections):
            rows = self._whiten(run, series.rows(run, voxels, dtype))
            projected, power[run] = rows @ projection.astype(dtype, copy=False), row_power(rows)
            total[run] = power[run] - row_power(projected[:, size:])
            coords += projected[:, :size]
        return coords, total, power

    def all_rows(self, series: Series, voxels: Array) -> list[Array]:
        """Return each run's whitened (voxels x scans)."""
        return [self._whiten(run, series.rows(run, voxels)) for run in range(len(series.runs))]


def _single_suffices(coords: Array, total: Array, power: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        noisy = total - row_power(coords) > _NOISY * power
    return np.asarray(noisy & (power > _POWERS[0]) & (power < _POWERS[1]))
