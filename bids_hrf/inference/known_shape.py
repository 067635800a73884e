"""The t test of a response of known shape, which other conditions' misfit does not upset.

The model is ``y = F β + Z u + noise``. F holds one regressor of the shape for each condition, and
Z a few further modes of the broad prior for each. ``u ~ N(0, τ σ² I)``, with each voxel's own τ by
REML. Where the shape fits, τ is 0 and this is the ordinary GLM. Where it does not, the other
conditions get the freedom that they need.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bids_hrf.arrays import Array, row_power, square_root
from bids_hrf.inference.tails import many_log_f_tails, z_of_t
from bids_hrf.model.design import MIN_DOF
from bids_hrf.model.priors import broad_covariance
from bids_hrf.solver.spectrum import log_share_left, penalised_residual
from bids_hrf.solver.system import Block, System

FURTHER_MODES = 6
_SIZES = np.r_[0, np.geomspace(0.3, 3e7, 21)]  # τ, times the largest eigenvalue
_DOUBT = 0.5  # log likelihood by which τ > 0 must win
_MISFIT, _CLEAR = 0.3, 30.0  # in a confounded design, τ is at least this share of z² beyond that
_CONFOUNDED = (0.55, 0.7)  # the share of some misfit that F can take, from which a design is so
_MOST_COLUMNS = 900


class Found(NamedTuple):
    """Signed z and two-sided log p (voxels x E + 1), and the log likelihood of the shape alone.

    What cannot be tested is NaN.
    """

    signed: Array
    log_p: Array
    fit: Array


class KnownShapeTest:
    """For C conditions, E effects (rows of weights) and L sizes τ.

    Z less its fit by F has the eigenvalues λ and right vectors R, and q are the data's scores on
    it. Then ``β = F⁺y - M (g q)``, with ``M = F⁺ Z R`` and the gains ``g = τ / (1 + τ λ)``.
    """

    def __init__(self, system: System, shape: Array, effects: Array) -> None:
        each = system.root.reshape(len(system.root), -1, len(shape))
        self.n_conditions = each.shape[1]
        left, values, right = np.linalg.svd(each @ shape, full_matrices=False)
        seen = values > 1e-7 * max(np.abs(part).max() for part in system.whitened)
        self.basis, self.dof = left[:, seen], system.design.dof - int(seen.sum())
        self.weights = right[seen] @ effects.T / values[seen, None]  # rank x E
        self.testable = row_power(effects @ right[seen].T) > (1 - 1e-9) * row_power(effects)
        further = each @ _further_modes(system, each, shape)
        # Misfit is scaled by each condition's own strength, or blocks would set τ for events too.
        scales = np.sqrt(np.square(each @ shape).sum(axis=0))
        scales = 1 / np.maximum(scales, 1e-3 * scales.max() or 1)
        further *= scales[:, None]
        taken = self.basis.T @ np.linalg.qr(further.transpose(1, 0, 2))[0]
        self.hidden = np.interp(
            np.linalg.eigvalsh(taken.mT @ taken).max(), _CONFOUNDED, (0, _MISFIT)
        )
        further = further.reshape(len(each), -1)
        fitted = self.basis.T @ further
        further -= self.basis @ fitted
        strengths, vectors = np.linalg.eigh(further.T @ further)
        sizes = _SIZES[:, None] / (max(strengths[-1], 1e-12))
        self.projection, self.mixing = further @ vectors, vectors.T @ fitted.T @ self.weights
        kept = 1 / (1 + sizes * np.maximum(strengths, 0))
        self.gains = sizes * kept
        self.offsets = 0.5 * np.log(kept).sum(axis=1) + _DOUBT * (_SIZES == 0)
        # The variance of cᵗβ over σ², less the tested effect's own misfit: the null has none.
        unit = effects * scales / np.linalg.norm(effects * scales, axis=1, keepdims=True)
        own = np.tensordot(unit, vectors.reshape(self.n_conditions, -1, len(vectors)), 1)
        own = row_power(np.einsum("emk,lk,ke->lem", own, kept, self.mixing, optimize=True))
        self.variances = row_power(self.weights.T) + self.gains @ self.mixing**2 - sizes * own

    def __call__(self, block: Block) -> Found:
        """Test a block. After the conditions comes the F test of all together, without a sign."""
        fitted, scores = block.times(self.basis), block.times(self.projection)
        explained = row_power(fitted)
        gains = block.like(self.gains)
        misfit = scores**2 @ gains.T
        logs = log_share_left(block.total - explained, misfit)
        size = (block.like(self.offsets) - 0.5 * self.dof * logs).argmax(axis=1)
        dof, rank = max(self.dof, 1), max(len(self.weights), 1)
        noise = (
            penalised_residual(block.total, explained + misfit[np.arange(len(size)), size]) / dof
        )
        # REML cannot see a misfit that looks like another response, as an undershoot may.
        size = np.maximum(
            size, np.searchsorted(_SIZES[:-1], self.hidden * (explained / noise - rank - _CLEAR))
        )
        if self.dof < MIN_DOF:
            noise *= np.nan
        effect = fitted @ self.weights - (scores * gains[size]) @ block.like(self.mixing)
        variance = np.where(self.testable, self.variances, np.nan)[size] * noise[:, None]
        z, at = z_of_t(effect / np.sqrt(variance), dof), self.n_conditions
        together = many_log_f_tails(explained / rank / noise, rank, dof)
        logs = special.log_ndtr(-np.abs(z)) + np.log(2)
        fit = -0.5 * self.dof * np.log(penalised_residual(block.total, explained))
        return Found(np.insert(z, at, np.nan, axis=1), np.insert(logs, at, together, axis=1), fit)


def _further_modes(system: System, each: Array, shape: Array) -> Array:
    """Return the modes (free lags x count) by which a response may depart from the shape.

    They are made orthogonal to it under the design, in the same way for all conditions. So β
    is the size of the response's projection on the shape, whatever τ is.
    """
    grid, flat = system.design.grid, each.reshape(-1, len(shape))
    seen = flat.T @ (flat @ shape)
    beside = np.eye(len(shape)) - np.outer(shape, seen) / (shape @ seen or 1)
    count = int(np.clip(_MOST_COLUMNS // each.shape[1], 1, FURTHER_MODES))
    return square_root(beside @ broad_covariance(grid) @ beside.T)[:, :count]
