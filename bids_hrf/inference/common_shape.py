"""This module chooses the shape that a brain's responses share, from a family of double gammas.

The family cannot take the shape of noise, and one choice for many voxels hardly depends on any one
of them. A test that uses the chosen shape therefore keeps its false positive rate.
"""

from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array, row_power, square_root
from bids_hrf.inference.sufficient import strengths
from bids_hrf.inference.tails import fdr_discoveries
from bids_hrf.model.priors import possible_covariance, possible_shapes, usual_shape
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.system import Block, System

FEWEST, MOST = 10, 600  # responses, each of one voxel to one condition
LEAST_USUAL = 0.2  # the share that the usual shape keeps
_FDR = 0.05
_STRONGEST_Z = 5.0  # a stronger response counts as no more than this
_EVIDENCE = 8.0  # log likelihood by which another shape must beat the usual one alone
_SHARES = np.array([0.15, 0.3, 0.5, 0.7, 0.95])
_RIDGE = 0.02  # of the other conditions' strength
_N_BASIS = 14


@dataclass(frozen=True)
class CommonShapes:
    """This holds one or two ``shapes`` (count x free lags) of unit norm, and their ``shares``.

    The commoner shape is first. One of them is the canonical HRF, stretched to the expected peak.
    """

    shapes: Array
    shares: Array

    @property
    def covariance(self) -> Array:
        """This is the shapes' second moment over lags, with a trace of 1."""
        return self.shapes.T * self.shares @ self.shapes


def common_shapes(problem: Problem, z: Array) -> CommonShapes:
    """Learn the common shapes from the responses that are significant in ``z``.

    ``z`` (tests x voxels) has each condition and then the omnibus test. The model is a mixture of
    the canonical shape and one other. A response's log likelihood under a shape is half the squared
    z of that shape's amplitude.
    """
    grid = problem.design.grid
    usual = CommonShapes(usual_shape(grid)[None], np.ones(1))
    detected = np.array([fdr_discoveries(row, _FDR) for row in z[:-1]])
    detected |= fdr_discoveries(z[-1], _FDR) & (z[:-1] >= np.fmax.reduce(z[:-1]))
    if detected.any(axis=0).sum() < FEWEST:
        return usual
    voxels = problem.series.sample(MOST, np.flatnonzero(detected.any(axis=0)))
    shapes = np.vstack([usual.shapes, possible_shapes(grid)])
    squares = np.vstack(
        [
            _squared_z(system, block, detected[:, voxels[block.voxels]], shapes)
            for system, block in problem.take(voxels).coarse().reduced()
        ]
    )
    best = squares.max(axis=1, keepdims=True)
    logs = (squares - best) / 2 * np.minimum(_STRONGEST_Z**2 / (best + 1e-30), 1)
    likelihood = np.exp(logs)
    totals = np.array(
        [
            np.log(share * likelihood + (1 - share) * likelihood[:, :1]).sum(axis=0, dtype=float)
            for share in _SHARES.tolist()
        ]
    )
    level, other = np.unravel_index(totals.argmax(), totals.shape)
    if totals.max() - totals[0, 0] < _EVIDENCE:
        return usual
    share = min(_SHARES[level], 1 - LEAST_USUAL)
    order = slice(None, None, 1 if share > 0.5 else -1)
    return CommonShapes(shapes[[int(other), 0]][order], np.array([share, 1 - share])[order])


def _squared_z(system: System, block: Block, detected: Array, shapes: Array) -> Array:
    """Return ``(sᵗb)² / (sᵗG s σ²)`` for each detected response (responses x shapes).

    G and b are those of the response's condition, on the basis functions of all possible shapes.
    The other conditions are integrated out under a weak prior.
    """
    count = int(np.clip(1_000 // len(detected), 3, _N_BASIS))
    basis = square_root(possible_covariance(system.design.grid))[:, :count]
    regressors = (system.root.reshape(-1, len(basis)) @ basis).reshape(len(system.root), -1)
    gram, count = regressors.T @ regressors, basis.shape[1]
    ridge = _RIDGE * strengths(gram, np.ones(count))
    ridge += 1e-9 * ridge.max() or 1
    errors = np.linalg.inv(gram + np.diag(ridge.repeat(count)))
    products = block.coords @ regressors
    solved = products @ errors
    noise = np.maximum(block.total - (solved * products).sum(axis=1), 1e-9 * block.total)
    coefficients, parts = shapes @ basis / row_power(basis.T), []
    for index, voxels in enumerate(detected & block.usable):
        span = slice(index * count, (index + 1) * count)
        filters = coefficients @ np.linalg.inv(errors[span, span])
        information = (filters * coefficients).sum(axis=1) - ridge[index] * row_power(coefficients)
        squares = (solved[voxels, span] @ filters.T) ** 2 / np.maximum(
            information, 1e-6 * ridge[index]
        )
        parts.append((squares * (system.design.dof / noise[voxels, None])).astype(np.float32))
    return np.vstack(parts)
