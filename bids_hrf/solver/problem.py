"""Walk over the voxels in blocks, with drift, confounds and autocorrelation taken out.

Voxels with the same noise model and slice time share a ``System``. An analysis is a function
that takes a system, does the work that needs no data, and returns a function of a ``Block``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.model.design import Design
from bids_hrf.model.noise import NoiseFit
from bids_hrf.model.series import Series
from bids_hrf.model.whitening import Cleaner
from bids_hrf.threads import map_threads

KEPT_BYTES = 2**28
BLOCK_VOXELS = 4_096
BLOCK_VALUES = 2**21  # scans or unknowns x voxels in one block
_NOISY = 0.02  # the share of a series' power that must be noise for single precision to hold
_POWERS = (1e-9, 1e15)  # and the range that this power must lie in


@dataclass(frozen=True)
class Block:
    """What a fit needs to know of some voxels; the first axis is always the voxel.

    ``coords @ system.root`` is XᵗJy and ``total`` is yᵗJy. ``whitened()`` gives each run's series.
    ``coords`` are in single precision where that is enough.
    """

    voxels: Array
    coords: Array
    total: Array
    usable: Array
    whitened: Callable[[], list[Array]]

    def times(self, matrix: Array) -> Array:
        """Return ``coords @ matrix`` in the precision of the former."""
        return self.coords @ self.like(matrix)

    def like(self, values: Array) -> Array:
        """Return values in the precision of ``coords``."""
        return values.astype(self.coords.dtype, copy=False)


class System:
    """The whitened design. ``root`` (at most scans x unknowns) has ``rootᵗ root = XᵗJX``."""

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
            np.hstack([own.projected(part), own.basis])
            for own, part in zip(self._cleaners, parts, strict=True)
        ]

    def cleaned(self, runs: list[Array]) -> list[Array]:
        """Apply J to each run's whitened (scans x columns)."""
        return [own.projected(part) for own, part in zip(self._cleaners, runs, strict=True)]

    def block(self, series: Series, voxels: Array) -> Block:
        """Reduce the voxels' series. Constant or non-finite ones are marked as unusable.

        With ``J W X = Q root``, ``coords = yᵗWᵗQ`` is (voxels x rows of root). Data in single
        precision stay so, but a difference of powers loses digits. So a voxel that is mostly
        drift is reduced in double, and a block stays in double if some voxel is mostly response.
        """
        dtype = np.float32 if series.dtype is np.float32 and self._leaves_noise else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            coords, total, power = self._reduced(series, voxels, dtype)
        if dtype is np.float32:
            sound = _is_mild(coords, total.sum(axis=0), power.sum(axis=0))
            if (redo := np.flatnonzero(~sound | (total < 1e-4 * power).any(axis=0))).size:
                exact, total[:, redo], power[:, redo] = self._reduced(series, voxels[redo], float)
                left = total[:, redo].sum(axis=0)
                if (_is_mild(exact, left, left) | (left == 0)).all():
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


def _is_mild(coords: Array, total: Array, power: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        noisy = total - row_power(coords) > _NOISY * power
    return np.asarray(noisy & (power > _POWERS[0]) & (power < _POWERS[1]))


BlockValues = dict[str, Array]
Analysis = Callable[[System], Callable[[Block], BlockValues]]


class _Gathered:
    """Every block's values (block x ...), put in their places in (voxels x ...) from any thread."""

    def __init__(self, series: Series) -> None:
        self.values: BlockValues = {}
        self._series, self._lock = series, Lock()

    def add(self, block: Block, found: BlockValues) -> None:
        for name, values in found.items():
            with self._lock:
                if name not in self.values:
                    shape = (self._series.n_voxels, *values.shape[1:])
                    self.values[name] = np.empty(shape, self._series.dtype)
            self.values[name][block.voxels] = values
            self.values[name][block.voxels[~block.usable]] = np.nan


@dataclass(frozen=True)
class Problem:
    """Data, design and noise: all that an estimator or a test works on."""

    series: Series
    design: Design
    noise: NoiseFit
    threads: int = 1
    _kept: dict[int, tuple[Array, Array, Array]] = field(
        default_factory=dict, init=False, repr=False
    )

    def take(self, voxels: Array) -> Self:
        """Return the problem of the chosen voxels."""
        noise = replace(self.noise, labels=self.noise.labels[voxels])
        return replace(self, series=self.series.take(voxels), noise=noise)

    def coarse(self, slice_bins: int = 4) -> Self:
        """Use the commonest noise model and few slice times: learning a prior needs no more."""
        series, noise = self.series, self.noise
        slices, times = series.slices, series.delays.mean(axis=1)
        if len(np.unique(slices)) > slice_bins:
            ranked = slices[np.lexsort((slices, times[slices]))]
            kept = ranked[(np.arange(slice_bins) * 2 + 1) * len(ranked) // (2 * slice_bins)]
            slices = kept[np.abs(times[:, None] - times[kept]).argmin(axis=1)][slices]
        model = noise.models[np.bincount(noise.labels).argmax()]
        common = replace(noise, models=(model,), labels=np.zeros_like(noise.labels))
        return replace(self, series=replace(series, slices=slices), noise=common)

    def reduced(self) -> list[tuple[System, Block]]:
        """Return every group as one block, for iterating on a few voxels."""
        systems = [(self.system(voxels[0]), voxels) for voxels in self.groups()]
        return [(system, system.block(self.series, voxels)) for system, voxels in systems]

    def groups(self) -> list[Array]:
        """Return the sets of voxels that share a system, ordered by slice time."""
        key = self.series.slices * len(self.noise.models) + self.noise.labels
        order = np.argsort(key, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)

    def matrices(self, voxel: int) -> list[Array]:
        """Return each run's X at one voxel's slice time."""
        delays = self.series.delays[self.series.slices[voxel]]
        return [self.design.matrix(run, delay) for run, delay in enumerate(delays)]

    def system(self, voxel: int, matrices: list[Array] | None = None) -> System:
        """Return the system of one voxel's group."""
        return System(
            self.design, matrices or self.matrices(voxel), self.noise, self.noise.labels[voxel]
        )

    def run(self, *analyses: Analysis, keep: bool = False) -> dict[str, Array]:
        """Apply the analyses to all voxels, in one pass over the data.

        For each group of voxels, ``analysis(system)`` is called once, and what it returns is
        called on each block. Its values (block x ...) are gathered as (voxels x ...), in single
        precision if the data are. They are NaN for unusable voxels.

        With ``keep``, the next pass need not read the data again, if what it needs of them is
        small enough to hold; else it reads the rest.
        """
        gathered = _Gathered(self.series)

        def work(task: list[list[Array]]) -> None:
            matrices = self.matrices(task[0][0][0])
            for blocks in task:
                system = self.system(blocks[0][0], matrices)
                steps = [analysis(system) for analysis in analyses]
                for block in (self._block(system, voxels, keep) for voxels in blocks):
                    for step in steps:
                        gathered.add(block, step(block))

        map_threads(work, self._tasks(), self.threads)
        return gathered.values

    def _block(self, system: System, voxels: Array, keep: bool) -> Block:
        """Reduce the voxels' series, unless the pass before kept them."""
        if known := self._kept.pop(voxels[0], None):
            block = Block(voxels, *known, partial(system.all_rows, self.series, voxels))
        else:
            block = system.block(self.series, voxels)
        if keep and block.coords[0].nbytes * voxels[-1] < KEPT_BYTES:
            self._kept[voxels[0]] = (block.coords, block.total, block.usable)
        return block

    def _tasks(self) -> Iterator[list[list[Array]]]:
        """Share out the blocks. A task is a list of groups of one slice time, each in blocks.

        The blocks do not depend on the number of threads, so neither do the results.
        """
        widest = max(self.design.n_scans, 4 * self.design.n_unknowns)
        size = int(np.clip(BLOCK_VALUES // widest, 64, BLOCK_VOXELS))
        share = -(-self.series.n_voxels // (size * self.threads * min(self.threads, 4)))
        task: list[list[Array]] = []
        for group in self.groups():
            blocks = [group[start : start + size] for start in range(0, len(group), size)]
            for start in range(0, len(blocks), share):
                if task and (
                    self.series.slices[task[0][0][0]] != self.series.slices[group[0]]
                    or sum(map(len, task)) >= share / 2
                ):
                    yield task
                    task = []
                task.append(blocks[start : start + share])
        yield task
