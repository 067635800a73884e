"""Hold one 3-D image in memory. Transforms are 4 x 4 matrices between RAS millimetres."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import nibabel as nib
import numpy as np
import scipy
from nibabel.affines import apply_affine, from_matvec, voxel_sizes

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.formats import nifti_stream
from bids_hrf.formats.grids import Grid, open_image
from bids_hrf.formats.opening import reading

STILL = np.eye(4)


@dataclass(frozen=True)
class Volume:
    """This is a 3-D image. Its ``values`` are (x, y, z), as the file stores them."""

    values: Array
    affine: Array

    @classmethod
    def of(cls, flat: Array, grid: Grid) -> Self:
        """Build a volume from a grid's flat values. Values that are not finite become 0."""
        values = np.nan_to_num(flat.astype(np.float32), posinf=0, neginf=0)
        return cls(values.reshape(grid.shape, order="F"), np.asarray(grid.affine))

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the first volume of a file."""
        image, grid = open_image(path)
        if not grid.is_volume:
            raise InputError(f"{path} is a surface. Give a volume.")
        with reading(path):
            return cls.of(next(nifti_stream.read(path, image.dataobj, grid.size, 1))[0], grid)

    @property
    def flat(self) -> Array:
        """Return the values as a flat array, in the order of a grid's indices."""
        return self.values.ravel("F")

    @property
    def sizes(self) -> Array:
        """Return the voxel sizes in mm."""
        return np.asarray(voxel_sizes(self.affine))

    def holding(self, values: Array) -> Self:
        """Return a volume with other values on the same voxels."""
        return replace(self, values=values)

    def moved(self, transform: Array) -> Self:
        """Return the volume moved by a transform; only its affine changes."""
        return replace(self, affine=transform @ self.affine)

    def points(self) -> Array:
        """Return the positions of the nonzero voxels in mm (points x 3)."""
        return np.asarray(apply_affine(self.affine, np.argwhere(self.values)))

    def millilitres(self) -> float:
        """Return the volume of the nonzero voxels."""
        return float(np.count_nonzero(self.values) * self.sizes.prod() / 1e3)

    def at(self, points: Array, beyond: float = 0, order: int = 1) -> Array:
        """Interpolate at points (... x 3). The image ends half a voxel past its last centres."""
        indices = apply_affine(np.linalg.inv(self.affine), points)
        values = scipy.ndimage.map_coordinates(
            self.values, np.moveaxis(indices, -1, 0), np.float32, order=order, mode="nearest"
        )
        return np.where(within(indices, self.values.shape), values, np.float32(beyond))

    def onto(self, other: "Volume", beyond: float = 0, order: int = 1) -> "Volume":
        """Return this image on the voxels of another."""
        indices = np.moveaxis(np.indices(other.values.shape), 0, -1)
        return other.holding(self.at(apply_affine(other.affine, indices), beyond, order))

    def smoothed(self, sd: float) -> Self:
        """Smooth with a Gaussian of this sd in mm."""
        return self.holding(
            scipy.ndimage.gaussian_filter(self.values, sd / self.sizes, output="f4")
        )

    def coarser(self, size: float) -> Self:
        """Average blocks of voxels, up to about this size in mm."""
        steps = np.clip((size / self.sizes + 0.25).astype(int), 1, self.values.shape)
        counts = self.values.shape // steps
        cut = self.values[tuple(map(slice, counts * steps))]
        values = cut.reshape(np.column_stack([counts, steps]).ravel()).mean(axis=(1, 3, 5))
        return type(self)(values, self.affine @ from_matvec(np.diag(steps), (steps - 1) / 2))

    def upright(self) -> Self:
        """Return the same image, stored along the axes that are nearest to x, y and z."""
        turn = nib.io_orientation(self.affine)
        return type(self)(
            nib.orientations.apply_orientation(self.values, turn),
            self.affine @ nib.orientations.inv_ornt_aff(turn, self.values.shape),
        )

    def frame(self) -> Array:
        """Return the transform to world mm from mm along the upright axes, about the centre."""
        upright = self.upright()
        middle = apply_affine(upright.affine, (np.array(upright.values.shape) - 1) / 2)
        return np.asarray(from_matvec(upright.affine[:3, :3] / upright.sizes, middle))


def within(indices: Array, shape: tuple[int, ...]) -> Array:
    """Return which of (... x 3) voxel coordinates lie in an image."""
    return np.asarray(((indices >= -0.5) & (indices <= np.array(shape) - 0.5)).all(axis=-1))


def shift(by: Array) -> Array:
    """Return a translation."""
    return np.asarray(from_matvec(np.eye(3), by))


def distance(first: Array, second: Array, points: Array) -> float:
    """Return how far two transforms put these points apart, on average."""
    apart = apply_affine(first, points) - apply_affine(second, points)
    return float(np.linalg.norm(apart, axis=1).mean())


def correlation(first: Array, second: Array) -> float:
    """Return Pearson's r; 0 if either is constant or too short."""
    if len(first) < 20 or not np.ptp(first) or not np.ptp(second):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])
