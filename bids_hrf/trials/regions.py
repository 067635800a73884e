"""This module finds connected sets of voxels. Voxels touch if they share a face, edge or corner."""

import heapq
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from bids_hrf.arrays import Array

MAX_REGIONS = 12
REGION_VOXELS = 20
MIN_REGION_VOXELS = 3
_APART = 0.12  # of the longest extent: 20 mm in a whole human brain
_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if any(step)])


class Lattice:
    """This looks up voxels and their neighbours by their coordinates."""

    def __init__(self, coordinates: Array) -> None:
        self.coordinates = coordinates - coordinates.min(axis=0) + 1
        self.index = np.full(self.coordinates.max(axis=0) + 2, -1, np.int32)
        self.index[tuple(self.coordinates.T)] = np.arange(len(coordinates))

    def touching(self, voxels: Array | int) -> Array:
        """Return the voxels that touch any of these."""
        neighbours = self.index[tuple((self.coordinates[voxels].reshape(-1, 1, 3) + _STEPS).T)]
        return np.unique(neighbours[neighbours >= 0])

    def highest_near(self, values: Array, voxels: Array) -> Array:
        """Return for each of these voxels the highest value among its neighbours."""
        volume = np.append(values, -np.inf)[self.index]
        return np.max(
            [volume[tuple((self.coordinates[voxels] + step).T)] for step in _STEPS], axis=0
        )

    def pairs(self, axis: int) -> tuple[Array, Array]:
        """Return the voxels that have a next neighbour along an axis, and those neighbours."""
        following = self.index[tuple((self.coordinates + np.eye(3, dtype=int)[axis]).T)]
        return np.flatnonzero(following >= 0), following[following >= 0]


class Net:
    """This looks up the neighbours of a mesh's vertices, as ``Lattice`` does for voxels."""

    def __init__(self, graph: csr_array) -> None:
        self.graph = graph

    def touching(self, vertices: Array | int) -> Array:
        """Return the vertices that touch any of these."""
        return np.unique(self.graph[np.atleast_1d(vertices)].indices)

    def highest_near(self, values: Array, vertices: Array) -> Array:
        """Return for each of these vertices the highest value among its neighbours."""
        near, highest = self.graph[vertices].tocoo(), np.full(len(vertices), -np.inf)
        np.maximum.at(highest, near.row, values[near.col])
        return highest


def small_clusters(active: Array, coordinates: Array, most: int) -> Array:
    """Return which of the active voxels lie in clusters of at most ``most`` voxels."""
    from scipy import ndimage

    lattice = Lattice(coordinates)
    volume = np.zeros(lattice.index.shape, bool)
    volume[tuple(lattice.coordinates.T)] = active
    labels = ndimage.label(volume, np.ones((3, 3, 3)))[0][tuple(lattice.coordinates.T)]
    return active & (np.bincount(labels)[labels] <= most)


def regions_around_peaks(
    z: Array, active: Array, where: Array | csr_array, effects: Array, points: Array | None = None
) -> Array:
    """Label the strongest connected active voxels around each peak of z; 1 is the highest peak.

    A voxel joins only if its ``effects`` (conditions x voxels) point the way the peak's do, both
    together and in the peak's strongest condition, so that opposite responses do not cancel.
    ``where`` is the voxels' indices, or a graph. A peak that touches an earlier region starts no
    region. If the coordinates in mm are given as ``points``, neither does one near an earlier peak.
    """
    lattice = Net(where) if isinstance(where, csr_array) else Lattice(where)
    labels, free = np.zeros(len(z), int), active & np.isfinite(z)
    height = np.where(free, z, -np.inf)
    peaks = np.flatnonzero(free)
    peaks = peaks[height[peaks] >= lattice.highest_near(height, peaks)]
    taken, least = list[int](), 0 if points is None else _APART * np.ptp(points, axis=0).max()
    for peak in peaks[np.argsort(-height[peaks], kind="stable")]:
        gaps = np.inf if points is None else np.linalg.norm(points[taken] - points[peak], axis=1)
        if not free[peak] or np.any(gaps < least):
            continue
        region = _grown(int(peak), height, free, lattice, effects)
        if len(region) >= MIN_REGION_VOXELS:
            taken.append(peak)
            labels[region] = len(taken)
            free[region] = free[lattice.touching(region)] = False
        if len(taken) == MAX_REGIONS:
            break
    return labels


def _grown(peak: int, height: Array, free: Array, lattice: Lattice | Net, effects: Array) -> Array:
    region: list[int] = []
    strongest = np.abs(effects[:, peak]).argmax()

    def alike(products: Array) -> bool:
        return bool(min(products.sum(), products[strongest]) >= 0)

    seen, frontier = {peak}, [(-height[peak], peak)]
    while frontier and len(region) < REGION_VOXELS:
        region.append(heapq.heappop(frontier)[1])
        for voxel in lattice.touching(region[-1]).tolist():
            if free[voxel] and voxel not in seen and alike(effects[:, voxel] * effects[:, peak]):
                seen.add(voxel)
                heapq.heappush(frontier, (-height[voxel], voxel))
    return np.array(region)


def strongest_sets(z: Array, active: Array, effects: Array) -> Array:
    """Label each condition's strongest active vertices, given (conditions x vertices).

    This serves parcels, and surfaces without a mesh. A vertex belongs to the
    condition that it responds to most, if its effect has the sign of that condition's peak.
    """
    height = np.where(active, np.nan_to_num(z), -np.inf)
    labels, best, count = np.zeros(z.shape[1], int), height.argmax(axis=0), 0
    for condition in np.argsort(-height.max(axis=1))[:MAX_REGIONS]:
        alike = effects[condition] * effects[condition, height[condition].argmax()] >= 0
        rows = np.flatnonzero((best == condition) & active[condition] & alike)
        if len(rows) >= MIN_REGION_VOXELS:
            labels[rows[np.argsort(-height[condition, rows])[:REGION_VOXELS]]] = count = count + 1
    return labels
