"""The shared solver diagonalises XᵗJX against a prior, once for each system.

With ``h ~ N(0, σ² C / w)``, eigenvalues λ and a voxel's scores z, the posterior mean is
``basis @ (z / (λ + w))``, and the marginal likelihood at any weight ``w`` (Marrelec's ε²) is a
sum over λ. Whole blocks of voxels then need only matrix products.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.model.lags import LagGrid

SMALLEST_WEIGHT = 1e-12  # relative to the largest eigenvalue, as are the two below
LARGEST_WEIGHT = 1e5
_NEGLIGIBLE = 1e-14
_LOG_STEP = 0.4
_QUARTIC = np.linalg.inv(np.vander(np.arange(-2, 3), 5, True))


class Spectrum:
    """This diagonalises a design against the prior covariance ``C = (A Aᵗ) ⊗ (T Tᵗ)``.

    ``A`` is ``condition_root``. ``T`` is ``lag_root``, which is (free lags x K) for K basis
    functions, or one such matrix for each condition. With ``S = root (A ⊗ T)``,
    ``SᵗS = vectors · diag(values) · vectorsᵗ``. ``vectors`` is (conditions * K x eigenvalues), and
    ``projection = S vectors`` is (coordinates x eigenvalues).
    """

    def __init__(
        self, root: Array, grid: LagGrid, lag_root: Array, condition_root: Array | None = None
    ) -> None:
        self.grid, self.lag_root = grid, lag_root
        self.n_conditions = root.shape[1] // lag_root.shape[-2]
        self._independent = condition_root is None
        self.condition_root = (
            np.eye(self.n_conditions) if condition_root is None else condition_root
        )
        scaled = self._mixed(self._per_condition(root, lag_root), self.condition_root.T)
        if scaled.shape[1] <= scaled.shape[0]:
            values, vectors = np.linalg.eigh(scaled.T @ scaled)
            seen = values > _NEGLIGIBLE * values[-1]
            self.values, self.vectors = values[seen], vectors[:, seen]
            self.projection = scaled @ self.vectors
        else:  # more unknowns than scans: decompose the smaller side
            values, vectors = np.linalg.eigh(scaled @ scaled.T)
            seen = values > 100 * _NEGLIGIBLE * values[-1]
            self.values = values[seen]
            self.projection = vectors[:, seen] * np.sqrt(self.values)
            self.vectors = scaled.T @ vectors[:, seen] / np.sqrt(self.values)
        self.largest = float(self.values.max(initial=0)) or 1.0
        self.complete = len(self.values) == scaled.shape[1]

    def _per_condition(self, rows: Array, lag_root: Array) -> Array:
        """Multiply each condition's part of the rows by its root over lags."""
        inner, outer = lag_root.shape[-2:]
        if lag_root.ndim == 2:
            product = rows.reshape(-1, inner) @ lag_root
        else:
            product = (rows.reshape(-1, len(lag_root), inner).swapaxes(0, 1) @ lag_root).swapaxes(
                0, 1
            )
        return product.reshape(len(rows), outer * self.n_conditions)

    def _mixed(self, rows: Array, matrix: Array) -> Array:
        """Combine the conditions' parts of the rows by ``matrix`` (conditions x conditions)."""
        if self._independent:
            return rows
        shape = (len(rows), self.n_conditions, rows.shape[1] // self.n_conditions)
        return (matrix @ rows.reshape(shape)).reshape(rows.shape)

    @cached_property
    def amounts(self) -> Array:
        """These are each score's weights on ``lag_root``'s columns (scores x conditions * K)."""
        return self._mixed(self.vectors.T, self.condition_root)

    @cached_property
    def basis(self) -> Array:
        """These are the basis curves, which the shrunken scores weight (scores x unknowns)."""
        return self._per_condition(self.amounts, self.lag_root.mT)

    @cached_property
    def readout(self) -> Array:
        """These are each basis curve's values and slopes (scores x conditions * readouts)."""
        by_condition = self.basis.reshape(len(self.values), self.n_conditions, self.grid.n_free)
        return self.grid.readout(by_condition).reshape(len(self.values), len(self.prior_variance))

    @cached_property
    def prior_variance(self) -> Array:
        """This is the variance of each readout under C."""
        over_lags = row_power(self.grid.readout(self.lag_root.mT).mT)
        return (row_power(self.condition_root)[:, None] * over_lags).ravel()

    @cached_property
    def variance_terms(self) -> Array:
        """These rows sum to the posterior variance when they are weighted by ``1 / (λ + w)``.

        The last row has λ = 0. It is the prior variance that the design does not measure.
        """
        seen = self.readout**2
        unseen = np.maximum(self.prior_variance - seen.sum(axis=0), 0) * (not self.complete)
        return np.vstack([seen, unseen])

    def scores(self, coords: Array) -> Array:
        """Return z (voxels x eigenvalues)."""
        return coords @ self.projection.astype(coords.dtype, copy=False)

    def gains(self, weights: Array) -> Array:
        """Return ``1 / (λ + w)`` (weights x eigenvalues), in the precision of the weights."""
        return 1 / (self.values.astype(weights.dtype, copy=False) + weights[:, None])

    def variance(self, weights: Array) -> Array:
        """Return the posterior variance of each readout, in units of σ² (weights x readouts)."""
        return (1 / (np.append(self.values, 0) + weights[:, None])) @ self.variance_terms

    def log_determinant(self, weights: Array) -> Array:
        """Return ``log det(I + X C Xᵗ / w)`` for each weight."""
        return np.log1p(self.values / weights[:, None]).sum(axis=1)


def penalised_residual(total: Array, explained: Array) -> Array:
    """Return ``|y - X h|² + w hᵗC⁻¹h`` at its minimum, kept above the rounding error."""
    return np.maximum(total - explained, 1e-13 * total)


def log_share_left(total: Array, explained: Array) -> Array:
    """Return ``log(1 - explained / total)``, for a total (voxels) and explained (voxels x ...).

    Unlike the log of the residual, this keeps its digits in single precision.
    """
    scale = (-1 / np.maximum(total, 1e-300)).astype(explained.dtype)
    shares = (explained.T * scale).T
    least = max(1e-13, float(np.finfo(shares.dtype).eps))
    return np.log1p(np.maximum(shares, least - 1, out=shares), out=shares)


def weight_search(
    spectrum: Spectrum, count: int, log_prior: Callable[[Array], Array], dof: int
) -> Callable[[Array, Array], Array]:
    """Return a function of (scores², total) that gives each voxel's most probable weight.

    It maximises ``log_prior(w) - count / 2 * log(residual)`` on a grid, then between its points.
    A design with as many unknowns as ``dof`` can interpolate the data, and the density may then
    grow without bound as ``w`` tends to 0. There, the best mode away from 0 is taken.
    """
    logs = np.arange(np.log(SMALLEST_WEIGHT), np.log(LARGEST_WEIGHT), _LOG_STEP)
    weights = spectrum.largest * np.exp(logs)
    gains = spectrum.gains(weights)
    saturated = len(spectrum.values) >= dof - 1
    if saturated:
        enough = dof - gains @ spectrum.values >= 1
        weights, gains = weights[enough], gains[enough]
    offsets = log_prior(weights)
    offsets -= offsets.max()

    def search(squares: Array, total: Array) -> Array:
        density = log_share_left(total, squares @ gains.T.astype(squares.dtype))
        density *= -0.5 * count
        density += offsets.astype(squares.dtype)
        if saturated:
            falling = np.logical_and.accumulate(np.diff(density) < 0, axis=1)
            falling &= ~falling[:, -1:]
            best = np.where(falling, -np.inf, density[:, :-1]).argmax(axis=1)
        else:
            best = density.argmax(axis=1)
        return weights[0] * np.exp(_LOG_STEP * _refined_peak(density, best))

    return search


def _refined_peak(values: Array, best: Array) -> Array:
    """Return the position of each row's peak, from the quartic through five points around it."""
    centre = np.clip(best, 2, values.shape[1] - 3)
    around = np.take_along_axis(values, centre[:, None] + np.arange(-2, 3), axis=1)
    _, linear, square, cubic, quartic = _QUARTIC @ around.T
    x = np.zeros(len(values))
    for _ in range(3):
        slope = linear + x * (2 * square + x * (3 * cubic + 4 * x * quartic))
        curvature = 2 * square + x * (6 * cubic + 12 * x * quartic)
        x = np.clip(x - slope / np.minimum(curvature, -1e-12), -1, 1)
    return np.where(centre == best, centre + x, best)
