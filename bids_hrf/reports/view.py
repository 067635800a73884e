"""Arrange a fit's voxels as axial slices with left on the left, or its vertices as a strip."""

from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import affine_transform

from bids_hrf.arrays import Array
from bids_hrf.formats.grids import Layout, read_maps
from bids_hrf.formats.volumes import UNORIENTED

_STRIP_SHAPE = 1.6  # width over height
_SLICES = 6


class View:
    """A view is a box of cells around the analysed voxels.

    ``index`` (x, y, z) holds each cell's voxel, or -1. ``affine`` maps a cell to millimetres.
    """

    def __init__(self, layout: Layout) -> None:
        grid, count = layout.grid, len(layout.indices)
        self.affine: Array | None = None
        self._oriented, self.axes = grid.code != UNORIENTED, [0, 1, 2]
        if grid.affine is None:
            width = int(np.ceil(np.sqrt(count * _STRIP_SHAPE)))
            rows = np.pad(np.arange(count), (0, -count % width), constant_values=-1).reshape(
                -1, width
            )
            self.index, self.sizes = rows[::-1].T[:, :, None], np.ones(3)
            return
        index = layout.spread(np.arange(count), -1).reshape(grid.shape, order="F")
        turn = nib.orientations.io_orientation(grid.affine)
        index = nib.orientations.apply_orientation(index, turn)
        affine = grid.affine @ nib.orientations.inv_ornt_aff(turn, grid.shape)
        # A single slice of any orientation is shown face on.
        self.axes = (
            [0, 1, 2]
            if min(index.shape[:2]) > 1
            else np.argsort(np.array(index.shape) == 1, kind="stable").tolist()
        )
        index, affine = index.transpose(self.axes), affine[:, [*self.axes, 3]]
        filled = np.argwhere(index >= 0)
        margin = np.array([max(2, index.shape[0] // 5), max(2, index.shape[1] // 5), 0])
        margin = margin if count < 0.05 * index.size else np.minimum(margin, 2)
        low, high = np.maximum(filled.min(axis=0) - margin, 0), filled.max(axis=0) + margin + 1
        self.index = index[low[0] : high[0], low[1] : high[1], low[2] : high[2]]
        self.affine = affine @ nib.affines.from_matvec(np.eye(3), low)
        self.sizes = nib.affines.voxel_sizes(self.affine)

    def box(self, values: Array) -> Array:
        """Return the values of the voxels in the box, NaN elsewhere."""
        return np.append(values, np.nan).astype(np.float32)[self.index]

    @property
    def planes(self) -> list[int]:
        """Return the axes whose slices are more than one cell wide and high."""
        return [axis for axis in range(3) if np.delete(self.index.shape, axis).min() > 1] or [2]

    def extent(self, axis: int) -> Array:
        """Return the width and height in mm of the slices across an axis."""
        return np.delete(self.sizes * self.index.shape, axis)

    def side_mark(self, axis: int) -> str:
        """Return ``L`` for slices that have the subject's left on their left."""
        return "L\u2002" * bool(self._oriented and np.delete(self.axes, axis)[0] == 0)

    def chosen_slices(self, focus: Array) -> list[int]:
        """Choose well-spaced slices that hold most of ``focus``, then fill the widest gaps."""
        weight, filled = np.nansum(self.box(focus), axis=(0, 1)), (self.index >= 0).sum(axis=(0, 1))
        at, chosen = np.arange(len(filled)), list[int]()
        while len(chosen) < min(_SLICES, (filled > 0).sum()):
            apart = np.abs(at[:, None] - [-1, len(at), *chosen]).astype(float)
            left = weight * (apart[:, 2:].min(axis=1, initial=np.inf) > len(at) / 12)
            gap = apart.min(axis=1) * np.sqrt(filled)
            chosen.append(int((left if left.max() > 0.03 * weight.max() else gap).argmax()))
        return sorted(chosen)

    def slice_of(self, greys: Array, z: int) -> Array:
        """Return one slice of a box that may have finer cells."""
        return greys[:, :, int((z + 0.5) * greys.shape[2] / self.index.shape[2])]

    def slice_name(self, z: int) -> str:
        """Return where a slice lies, such as ``z = 12``."""
        if self.affine is None:
            return ""
        centre = nib.affines.apply_affine(
            self.affine, [*(np.array(self.index.shape[:2]) - 1) / 2, z]
        )
        return f"{'xyz'[self.axes[2]]} = {round(centre[self.axes[2]])}"

    def background(self, mean: Array, anatomy: Path | None = None) -> Array:
        """Return greys from 0 to 1: the finer anatomy if both are oriented, or else ``mean``."""
        box = np.nan_to_num(self.box(mean))
        values, grid = read_maps(anatomy) if anatomy and self._oriented else (mean, None)
        if self.affine is not None and grid and grid.code != UNORIENTED:
            zoom = np.clip(np.round(self.sizes / 2), 1, 3).astype(int)
            finer = self.affine @ nib.affines.from_matvec(np.diag(1 / zoom), 0.5 / zoom - 0.5)
            sampled = affine_transform(
                np.nan_to_num(values[0]).reshape(grid.shape, order="F"),
                np.linalg.inv(np.asarray(grid.affine)) @ finer,
                output_shape=tuple(zoom * self.index.shape),
                output=np.float32,
                order=1,
                mode="grid-constant",
            )
            box = sampled if np.any(sampled) else box
        top = np.percentile(box[box > 0], 99) if (box > 0).any() else 1
        return np.clip(box / top, 0, 1)
