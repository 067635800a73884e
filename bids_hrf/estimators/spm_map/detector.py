"""This module runs SPM-MAP's steps under a given prior: choose β, smooth the curve, project it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.estimators.spm_map.iir import ORDER, project_on_filter
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.noise_fit import affordable_basis_size
from bids_hrf.model.priors import broad_basis
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import penalised_residual
from bids_hrf.solver.system import Block, System


@dataclass(frozen=True)
class Prior:
    """The prior on a curve is ``h / σ = ± (1 + √spread · a) centre + e``, for ``a ~ N(0, 1)``.

    The first differences of ``e`` have the variance ``roughness``, which is the paper's 1/2α.
    """

    centre: Array
    spread: float
    roughness: float
    positive: float
    log_odds: Array

    def covariance(self) -> Array:
        steps = np.diff(np.eye(len(self.centre) + 2), axis=0)[:, 1:-1]
        smooth = self.roughness * np.linalg.inv(steps.T @ steps)
        return smooth + self.spread * np.outer(self.centre, self.centre)

    def updated(self, smooth: Array, covariance: Array, projected: Array) -> Self:
        """Return the prior learned from the active voxels' curves, in units of their noise sd."""
        signed = np.where(smooth @ self.centre >= 0, 1.0, -1.0)[:, None]
        centre = (signed * projected).mean(axis=0)
        direction = centre / (centre @ centre)
        deviations = signed * smooth - centre
        moment = deviations.T @ deviations / len(deviations) + covariance
        across = np.eye(len(centre)) - np.outer(centre, direction)
        steps = np.diff(np.pad(across, ((1, 1), (0, 0))), axis=0)
        return type(self)(
            centre,
            float(direction @ moment @ direction),
            float(np.trace(steps @ moment @ steps.T) / len(centre)),
            float(((signed > 0).sum() + 1) / (len(signed) + 2)),
            self.log_odds,
        )


def causal(curves: Array, grid: LagGrid) -> Array:
    """Project curves on the filter, which starts after the onset; earlier lags stay as they are."""
    after = grid.lags[grid.free] > 0
    projected = curves.copy()
    if after.sum() > 2 * ORDER:  # such a filter fits any shorter curve exactly
        projected[:, after] = project_on_filter(curves[:, after])[0]
    return projected


@dataclass(frozen=True)
class Detection:
    """This holds each voxel's β and noise sd, and each active one's smooth h / σ and covariance."""

    active: Array
    sd: Array
    smooth: Array
    covariance: Array


class Detector:
    """This chooses β for the voxels of one system."""

    def __init__(self, system: System, prior: Prior) -> None:
        self.design, self.prior = system.design, prior
        self.factor = np.linalg.cholesky(prior.covariance())
        self.centre = np.linalg.solve(self.factor, prior.centre)
        by_condition = system.root.reshape(len(system.root), -1, len(prior.centre))
        self.regressors = by_condition @ self.factor  # coordinates x conditions x lags
        self.grams = np.einsum("mck,mdl->cdkl", self.regressors, self.regressors, optimize=True)
        basis = broad_basis(self.design.grid)[0][:, : affordable_basis_size(self.design)]
        vectors, values, _ = np.linalg.svd(
            (by_condition @ basis).reshape(len(by_condition), -1), False
        )
        self.task = vectors[:, values > 1e-7 * values[0]][:, : self.design.dof - 2]

    def _posterior(self, products: Array, active: Array) -> tuple[Array, Array, Array]:
        """Return each voxel's log posterior of its β, and the mean and covariance of its curve.

        ``products`` (voxels x conditions x lags) is XᵗJy / σ, and ``active`` is β. Where the prior
        is ``N(±c, I)``, the curve has the precision ``P = I + Σ β_c β_d X_cᵗJX_d`` and the mean
        ``P⁻¹ (b ± c)``, for ``b = Σ β_c products_c``. The posterior of β sums over both signs.
        """
        codes = active @ (1 << np.arange(active.shape[1]))
        _, first, which = np.unique(codes, return_index=True, return_inverse=True)
        patterns = active[first].astype(float)
        grams = np.tensordot(patterns[:, :, None] * patterns[:, None], self.grams, 2)
        precision = grams + np.eye(len(self.centre))
        covariance = np.linalg.inv(precision)[which]
        product = np.einsum("vc,vck->vk", active, products)
        free, centred = (covariance @ product[:, :, None])[:, :, 0], covariance @ self.centre
        even = (free * product).sum(axis=1) + (centred - self.centre) @ self.centre
        even -= np.linalg.slogdet(precision)[1][which]
        up = np.log(self.prior.positive) + free @ self.centre
        down = np.log1p(-self.prior.positive) - free @ self.centre
        value = even / 2 + np.logaddexp(up, down) + active @ self.prior.log_odds
        return value, free + np.where(up >= down, 1, -1)[:, None] * centred, covariance

    def _search(self, products: Array, active: Array) -> tuple[Array, Array]:
        """Switch one β at a time for as long as that raises the posterior."""
        value = self._posterior(products, active)[0]
        rows = np.arange(len(active))
        while rows.size:
            changed = np.zeros(len(rows), bool)
            for condition in range(active.shape[1]):
                flipped = active[rows]
                flipped[:, condition] ^= True
                tried = self._posterior(products[rows], flipped)[0]
                better = tried > value[rows] + 1e-9
                active[rows[better]], value[rows[better]] = flipped[better], tried[better]
                changed |= better
            rows = rows[changed]
        return active, value

    def detect(self, block: Block) -> Detection:
        """Choose β by a search from all zeros, and also from all ones where that is likelier."""
        residual = penalised_residual(block.total, row_power(block.coords @ self.task))
        sd = np.sqrt(residual / (self.design.dof - self.task.shape[1]))
        products = np.tensordot(block.coords / sd[:, None], self.regressors, 1)
        active, value = self._search(products, np.zeros(products.shape[:2], bool))
        rows = np.flatnonzero(
            self._posterior(products, np.ones_like(active))[0] > np.minimum(value, 0)
        )
        other, other_value = self._search(products[rows], np.ones_like(active[rows]))
        active[rows] = np.where((other_value > value[rows])[:, None], other, active[rows])
        _, mean, covariance = self._posterior(products[active.any(1)], active[active.any(1)])
        return Detection(active, sd, mean @ self.factor.T, self.factor @ covariance @ self.factor.T)

    def solve(self, block: Block) -> Posterior:
        """Return each condition's curve β h, with the variance of the smooth curve given β."""
        detection = self.detect(block)
        rows, readout = (
            np.asarray(detection.active.any(axis=1)),
            self.design.grid.readout(np.eye(len(self.centre))),
        )
        curve, variance = (
            np.zeros((len(rows), len(readout))),
            np.zeros((len(rows), readout.shape[1])),
        )
        curve[rows] = causal(detection.smooth, self.design.grid)
        variance[rows] = ((detection.covariance @ readout) * readout).sum(axis=1)
        scale = detection.active[:, :, None] * detection.sd[:, None, None]
        return Posterior(
            (scale * curve[:, None]).reshape(len(rows), -1),
            (scale**2 * variance[:, None]).reshape(len(rows), -1),
            detection.sd**2,
            stats={"active": detection.active},
        )
