"""Where a fit's analysed places lie, which of them touch, and what to call one."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.cifti2 import BrainModelAxis
from scipy.sparse import csr_array

from bids_hrf.arrays import Array
from bids_hrf.formats import surfaces, volumes
from bids_hrf.formats.grids import Layout
from bids_hrf.formats.meshes import Mesh, Sheet, cortices
from bids_hrf.inference.clusters import face_graph, graph_of

_SIDES = ("left", "right")
_WHOLE_BRAIN = 110.0  # mm from left to right
_MIDLINE = 3.0  # mm to either side


@dataclass(frozen=True)
class Geometry:
    """A layout, and a surface's ``mesh`` if there is one. ``space`` is the data's, by name."""

    layout: Layout
    mesh: Mesh | None = None
    space: str = ""

    @cached_property
    def sheets(self) -> list[tuple[Sheet, Array]]:
        """Each hemisphere, with each vertex's index among the analysed places, or -1."""
        if not self.mesh:
            return []
        index, found = self.layout.spread(np.arange(len(self.layout.indices)), -1), []
        pairs = zip(self.mesh.sheets, cortices(self.layout.grid), strict=True)
        for sheet, (_, size, places, vertices) in pairs:
            found.append((sheet, np.full(size, -1)))
            found[-1][1][vertices] = index[places]
        return found

    @cached_property
    def voxels(self) -> tuple[Array, Array, Array]:
        """The places that are voxels, as in a CIFTI's subcortex, their indices and their affine."""
        grid, places = self.layout.grid, self.layout.indices
        if grid.affine is not None:
            return np.arange(len(places)), np.asarray(grid.coordinates(places)), grid.affine
        axis = grid.brain_models
        if not isinstance(axis, BrainModelAxis) or axis.affine is None:
            return np.empty(0, int), np.empty((0, 3), int), np.eye(4)
        own = np.flatnonzero(axis.volume_mask[places])
        return own, axis.voxel[places[own]], axis.affine

    @cached_property
    def graph(self) -> csr_array | None:
        """Which places touch; None for vertices without a mesh, and for parcels."""
        own, coordinates, _ = self.voxels
        if not self.mesh:
            return face_graph(coordinates) if len(own) == len(self.layout.indices) else None
        pairs = [index[sheet.pairs] for sheet, index in self.sheets]
        pairs += [own[np.array(face_graph(coordinates).nonzero())]] if len(own) else []
        return graph_of(np.hstack(pairs), len(self.layout.indices))

    @cached_property
    def points(self) -> Array:
        """Each place in mm (places x 3); NaN where that is not known."""
        points = np.full((len(self.layout.indices), 3), np.nan)
        own, coordinates, affine = self.voxels
        points[own] = apply_affine(affine, coordinates)
        for sheet, index in self.sheets:
            points[index[index >= 0]] = sheet.points[index >= 0]
        return points

    @cached_property
    def _midline(self) -> float:
        """x between the hemispheres. A scanner's origin need not lie there, nor in the image."""
        grid, x = self.layout.grid, self.points[:, 0]
        if grid.code == volumes.UNORIENTED:
            return np.nan
        if grid.code in volumes.TEMPLATE_CODES or self.space.startswith("MNI"):
            return 0.0
        if np.ptp(x) > _WHOLE_BRAIN:
            return float(x.min() + x.max()) / 2
        ends = apply_affine(grid.affine, list(product(*((0, n - 1) for n in grid.shape))))[:, 0]
        return 0.0 if min(-ends.min(), ends.max()) > 0.25 * np.ptp(ends) else np.nan

    @cached_property
    def _digits(self) -> int:
        return int(voxel_sizes(self.voxels[2]).min() < 0.95)

    def _side(self, place: int) -> str:
        grid = self.layout.grid
        if grid.is_volume:
            x = self.points[place, 0] - self._midline
            return "" if np.isnan(x) else "midline" if abs(x) < _MIDLINE else _SIDES[int(x > 0)]
        if grid.brain_models is None:
            return grid.side
        return surfaces.side_of(str(grid.brain_models.name[self.layout.indices[place]]))

    def name(self, place: int) -> str:
        """Return side and coordinates, such as ``left (-52, -22, 8)``."""
        axis, at = self.layout.grid.brain_models, self.layout.indices[place]
        if np.isfinite(point := self.points[place]).all():
            where = f"({', '.join(f'{mm + 0:g}' for mm in point.round(self._digits).tolist())})"
        elif axis is None or isinstance(axis, BrainModelAxis):
            where = f"vertex {at if axis is None else axis.vertex[at]}"
        else:
            return str(axis.name[at])
        return f"{self._side(place)} {where}".strip()

    def columns(self, places: Array) -> pd.DataFrame:
        """Return ``x``, ``y`` and ``z`` of some places; on a surface also each one's ``vertex``."""
        table = pd.DataFrame(self.points[places], columns=list("xyz"))
        if self.layout.grid.is_volume:
            return table
        return table.assign(vertex=self.layout.indices[places])
