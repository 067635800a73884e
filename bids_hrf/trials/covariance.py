"""This is Kruggel's separable AR(1) covariance (eq. 10 to 17), without the full spatial matrix."""

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.trials.regions import Lattice

MAX_CORRELATION = 0.9


def ar1_correlation(coefficient: float, size: int) -> Array:
    """Return the AR(1) correlation matrix of ``size`` evenly spaced points."""
    return coefficient ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


class Space:
    """This is the spatial correlation of a region's voxels, ``ρx^|dx| ρy^|dy| ρz^|dz|``."""

    def __init__(self, coordinates: Array) -> None:
        self.indices = tuple((coordinates - coordinates.min(axis=0)).T)
        self.shape = tuple(np.ptp(coordinates, axis=0) + 1)
        lattice = Lattice(coordinates)
        self._pairs = [lattice.pairs(axis) for axis in range(3)]

    def estimate(self, residuals: Array) -> Array:
        """Return the correlation of neighbours along each axis, from (samples x voxels)."""
        correlations, power = np.zeros(3), (residuals**2).sum(axis=0)
        for axis, (first, second) in enumerate(self._pairs):
            scale = np.sqrt(power[first].sum() * power[second].sum())
            if scale > 0:
                correlations[axis] = np.vdot(residuals[:, first], residuals[:, second]) / scale
        return np.clip(correlations, 0, MAX_CORRELATION)

    def times(self, correlations: Array, values: Array) -> Array:
        """Multiply by the correlation matrix, one axis of the bounding box at a time."""
        box = np.zeros(self.shape)
        box[self.indices] = values
        for coefficient in correlations:
            box = np.tensordot(box, ar1_correlation(coefficient, len(box)), (0, 0))
        return box[self.indices]

    def weights(self, correlations: Array) -> Array:
        """Return ``V⁻¹ 1``, scaled to a sum of 1: the weights of the generalised mean."""
        size = len(self.indices[0])
        if size <= 200:
            distances = np.abs(np.array(self.indices)[:, :, None] - np.array(self.indices)[:, None])
            dense = (correlations[:, None, None] ** distances).prod(axis=0)
            solved = np.linalg.solve(dense, np.ones(size))
        else:
            from scipy.sparse.linalg import LinearOperator, cg

            matrix = LinearOperator(
                (size, size), lambda x: self.times(correlations, x), dtype=float
            )
            solved = cg(matrix, np.ones(size), rtol=1e-6, maxiter=2_000)[0]
        return solved / solved.sum()
