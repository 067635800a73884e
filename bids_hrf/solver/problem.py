"""This module loops over blocks of voxels, with drift, confounds and autocorrelation removed.

Voxels with the same noise model and slice time share a ``System``. An analysis is a function
that takes a system, does the work that needs no data, and returns a function of a ``Block``.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.model.design import Design
from bids_hrf.model.noise import NoiseFit
from bids_hrf.model.series import Series
from bids_hrf.solver.system import Block, System
from bids_hrf.threads import map_threads

BLOCK_VOXELS = 4_000  # not a power of two, whose rows would compete for the same cache lines
BLOCK_VALUES = 2**21  # scans or unknowns x voxels in one block

BlockValues = dict[str, Array]
Analysis = Callable[[System], Callable[[Block], BlockValues]]


class _BlockCache:
    """This caches the reduced blocks of a pass over the data.

    A voxel's row is as wide as its curves, so that the results can later reuse the memory.
    """

    def __init__(self, series: Series, design: Design) -> None:
        width = len(design.conditions) * len(design.grid.lags)
        self.rows: Array = np.empty((series.n_voxels, width), series.dtype)
        self._others: dict[int, tuple[int, Array, Array]] = {}

    def add(self, block: Block) -> None:
        if block.coords.dtype == self.rows.dtype:
            self.rows[block.voxels, : block.coords.shape[1]] = block.coords
            self._others[block.voxels[0]] = (block.coords.shape[1], block.total, block.usable)

    def block(self, system: System, series: Series, voxels: Array) -> Block | None:
        if voxels[0] not in self._others:
            return None
        size, total, usable = self._others[voxels[0]]
        whitened = partial(system.all_rows, series, voxels)
        return Block(voxels, self.rows[voxels, :size], total, usable, whitened)


class _Gathered:
    """This collects every block's values (block x ...) into (voxels x ...), from any thread.

    The first result of the same size as ``spare`` overwrites it. That is safe for cached rows,
    because a block's rows are read before its values exist.
    """

    def __init__(self, series: Series, spare: Array | None) -> None:
        self.values: BlockValues = {}
        self._series, self._spare, self._lock = series, spare, Lock()

    def _allocate(self, shape: tuple[int, ...]) -> Array:
        if (spare := self._spare) is None or spare.size != np.prod(shape):
            return np.empty(shape, self._series.dtype)
        self._spare = None
        return spare.reshape(shape)

    def add(self, block: Block, results: BlockValues) -> None:
        unusable = block.voxels[~block.usable]
        for name, values in results.items():
            with self._lock:
                if name not in self.values:
                    self.values[name] = self._allocate((self._series.n_voxels, *values.shape[1:]))
            self.values[name][block.voxels] = values
            self.values[name][unusable] = np.nan


@dataclass(frozen=True)
class Problem:
    """This holds all that an estimator or a test works on: the data, the design and the noise."""

    series: Series
    design: Design
    noise: NoiseFit
    threads: int = 1
    _kept: list[_BlockCache] = field(default_factory=list, init=False, repr=False)

    def take(self, voxels: Array) -> Self:
        """Return the problem of the chosen voxels."""
        noise = replace(self.noise, labels=self.noise.labels[voxels])
        return replace(self, series=self.series.take(voxels), noise=noise)

    def coarse(self, slice_bins: int = 4) -> Self:
        """Return a cheaper problem for learning: the commonest noise model and few slice times."""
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
        """Return each system with all its voxels as one block, for iterating on a few voxels."""
        systems = [(self.system(voxels[0]), voxels) for voxels in self.groups()]
        return [(system, system.block(self.series, voxels)) for system, voxels in systems]

    def groups(self) -> list[Array]:
        """Return the sets of voxels that share a system, ordered by slice time."""
        key = self.series.slices * len(self.noise.models) + self.noise.labels
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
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

        With ``keep``, the next pass need not read the data again.
        """
        cached = self._kept.pop() if self._kept else None
        kept = (cached or _BlockCache(self.series, self.design)) if keep else None
        gathered = _Gathered(self.series, cached.rows if cached and not keep else None)

        def reduced(system: System, voxels: Array) -> Block:
            if cached and (block := cached.block(system, self.series, voxels)):
                return block
            block = system.block(self.series, voxels)
            if kept:
                kept.add(block)
            return block

        def work(task: list[list[Array]]) -> None:
            matrices = self.matrices(task[0][0][0])
            for blocks in task:
                system = self.system(blocks[0][0], matrices)
                steps = [analysis(system) for analysis in analyses]
                for block in (reduced(system, voxels) for voxels in blocks):
                    for step in steps:
                        gathered.add(block, step(block))

        map_threads(work, self._tasks(), self.threads)
        self._kept.extend([kept] if kept else [])
        return gathered.values

    def _tasks(self) -> Iterator[list[list[Array]]]:
        """Divide the blocks into tasks. A task lists groups of one slice time, each in blocks.

        Tasks get smaller towards the end, so that the threads finish together. The blocks do not
        depend on the number of threads, so neither do the results.
        """
        widest = max(self.design.n_scans, 4 * self.design.n_unknowns)
        size = int(np.clip(BLOCK_VALUES // widest, 64, BLOCK_VOXELS))
        left, slices = self.series.n_voxels, self.series.slices
        task: list[list[Array]] = []
        for group in self.groups():
            blocks = np.array_split(group, -(-len(group) // size))
            while blocks:
                share = -(-left // (size * (2 * self.threads - 1)))
                if task and (
                    slices[task[0][0][0]] != slices[group[0]] or sum(map(len, task)) >= share / 2
                ):
                    yield task
                    task = []
                task.append(blocks[:share])
                left, blocks = left - sum(map(len, blocks[:share])), blocks[share:]
        yield task
