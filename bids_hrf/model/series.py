"""This module holds the data of one fit: each run's time series, and each voxel's slice time."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bids_hrf.arrays import Array, evenly_chosen, release_pages
from bids_hrf.errors import InputError
from bids_hrf.model.design import Design, per_run

_MAPPED_BYTES = 2**25


@dataclass(frozen=True)
class Series:
    """This holds the time series of each run (scans x voxels), which may be memory maps.

    Voxel ``v`` of run ``r`` was sampled ``delays[slices[v], r]`` seconds after the scan times.
    ``coordinates`` (voxels x 3) are the voxels' indices in their image, if they have any.
    ``averaged`` says that the "voxels" are the means of regions.
    """

    runs: tuple[Array, ...]
    slices: Array
    delays: Array
    coordinates: Array | None = None
    averaged: bool = False

    @classmethod
    def from_arrays(cls, data: Any, slice_times: Any = None, coordinates: Any = None) -> Self:
        """Wrap one run or a list of runs, with each run's slice time of each voxel in seconds."""
        many = isinstance(data, list | tuple) and len(data) > 0 and not np.isscalar(data[0])
        runs = [np.asanyarray(run) for run in (data if many else [data])]
        runs = [run[:, None] if run.ndim == 1 else run for run in runs]
        if any(run.ndim != 2 or run.shape[1] != runs[0].shape[1] or not run.size for run in runs):
            shapes = ", ".join(str(run.shape) for run in runs)
            raise InputError(f"Each run must be (scans x voxels) of the same voxels, not {shapes}.")
        n_voxels = runs[0].shape[1]
        if coordinates is not None:
            coordinates = as_coordinates(coordinates, n_voxels)
        if slice_times is None:
            return cls(tuple(runs), np.zeros(n_voxels, int), np.zeros((1, len(runs))), coordinates)
        columns = [np.asarray(item, float) for item in per_run(slice_times, len(runs), "delays")]
        if any(item.shape != (n_voxels,) or not np.isfinite(item).all() for item in columns):
            raise InputError(f"slice_times needs a finite delay for each of {n_voxels} voxels.")
        slices = np.zeros(n_voxels, int)
        for column in columns:
            level = np.unique(column.round(4), return_inverse=True)[1]
            _, first, slices = np.unique(
                slices * n_voxels + level, return_index=True, return_inverse=True
            )
        delays = np.column_stack([column[first] for column in columns])
        return cls(tuple(runs), slices, delays, coordinates)

    @property
    def n_voxels(self) -> int:
        """This is the number of voxels."""
        return len(self.slices)

    @property
    def dtype(self) -> type:
        """Results are in single precision if all the data are, and in double otherwise."""
        return np.float32 if all(run.dtype == np.float32 for run in self.runs) else np.float64

    def check(self, design: Design) -> None:
        """Refuse a design whose numbers of scans differ from those of the data."""
        have, want = [len(run) for run in self.runs], [len(run.times) for run in design.runs]
        if have != want:
            raise InputError(
                f"The data have {have} scans in each run, but the scan times have {want}. Data "
                "must be (scans x voxels), with one array and one events table for each run."
            )

    def raw_rows(self, run: int, voxels: Array) -> Array:
        """Return a copy (voxels x scans) of one run's values."""
        values = np.asarray(self.runs[run]).T
        if not (isinstance(self.runs[run], np.memmap) and values.flags.c_contiguous):
            return np.asarray(values[voxels])
        # Reading maps the pages around each voxel too, so they are let go every few megabytes.
        rows = np.empty((len(voxels), values.shape[1]), values.dtype)
        edges = np.flatnonzero(np.diff(voxels // max(_MAPPED_BYTES // values[0].nbytes, 1))) + 1
        for start, stop in pairwise([0, *edges, len(voxels)]):
            values.take(voxels[start:stop], 0, rows[start:stop], "clip")
            release_pages(values)
        return rows

    def rows(self, run: int, voxels: Array, dtype: type = float) -> Array:
        """Return one run's series (voxels x scans), minus each voxel's first value.

        The mean is always a nuisance term, so the shift changes no result. It keeps precision,
        and makes a constant series exactly zero. A series that is not finite becomes zero too.
        """
        rows = self.raw_rows(run, voxels)
        with np.errstate(invalid="ignore"):
            rows = np.asarray(rows, dtype, order="C")
            rows -= rows[:, :1].copy()
            rows[~np.isfinite(rows @ np.ones(rows.shape[1], dtype))] = 0
        return rows

    def sample(self, most: int, among: Array | None = None) -> Array:
        """Return at most ``most`` voxels, chosen independently of the voxels' order and scale.

        The voxels are ranked by a ratio of a few of their values, and sampled evenly over the
        ranks.
        """
        voxels = np.arange(self.n_voxels) if among is None else among
        if len(voxels) <= most:
            return voxels
        ranked = self._ranked if among is None else self._ranked[np.isin(self._ranked, among)]
        return np.sort(evenly_chosen(ranked, most))

    @cached_property
    def _ranked(self) -> Array:
        middle, keys = len(self.runs[0]) // 2, []
        for first in range(0, self.n_voxels, 16_384):
            part = self.runs[0][middle - 1 : middle + 5, first : first + 16_384]
            steps = np.diff(np.array(part, float, order="C"), axis=0)
            release_pages(self.runs[0])
            with np.errstate(invalid="ignore", divide="ignore"):
                keys.append(np.sqrt(2 + np.arange(len(steps))) @ steps / np.abs(steps).sum(axis=0))
        return np.argsort(np.concatenate(keys), kind="stable")

    def take(self, voxels: Array) -> Self:
        """Return the chosen voxels, in memory."""
        runs = tuple(self.raw_rows(run, voxels).T for run in range(len(self.runs)))
        coordinates = None if self.coordinates is None else self.coordinates[voxels]
        return replace(self, runs=runs, slices=self.slices[voxels], coordinates=coordinates)


def as_coordinates(coordinates: Any, n_voxels: int) -> Array:
    """Return voxel indices as (voxels x 3) integers, from one to three axes."""
    indices = np.asarray(coordinates)
    indices = indices[:, None] if indices.ndim == 1 else indices
    if indices.ndim != 2 or len(indices) != n_voxels or indices.shape[1] > 3 or (indices % 1).any():
        raise InputError(
            f"coordinates needs whole indices for each of the {n_voxels} voxels, such as "
            "np.argwhere(mask)."
        )
    return np.pad(indices.astype(int), ((0, 0), (0, 3 - indices.shape[1])))
