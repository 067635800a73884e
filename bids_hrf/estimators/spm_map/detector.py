"""SPM-MAP's three steps under a given prior: choose β, smooth the curve, project it."""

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
    """``h / σ = ± (1 + √spread · a) centre + e``, with ``e`` of first-difference variance 1/2α."""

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
        """Learn from the active voxels' curves, in units of their noise."""
        signed = np.where(smooth @ self.centre >= 0, 1.0, -1.0)[:, None]
        centre = (signed * projected).mean(axis=0)
        direction = centre / (centre @ centre)
        apart = signed * smooth - centre
        moment = apart.T @ apart / len(apart) + covariance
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
    """Project on the filter, which starts after the onset; earlier lags are kept as they are."""
    after = grid.lags[grid.free] > 0
    projected = curves.copy()
    if after.sum() > 2 * ORDER:  # fewer lags than that are always some such filter's
        projected[:, after] = project_on_filter(curves[:, after])[0]
    return projected


@dataclass(frozen=True)
class Detection:
    """Every voxel's β and noise sd; the active voxels' smooth curve and covariance, over σ."""

    active: Array
    sd: Array
    smooth: Array
    covariance: Array


class Detector:
    """The choice of β for one system."""

    def __init__(self, system: System, prior: Prior) -> None:
        self.design, self.prior = system.design, prior
        self.factor = np.linalg.cholesky(prior.covariance())
        self.centre = np.linalg.solve(self.factor, prior.centre)
        each = system.root.reshape(len(system.root), -1, len(prior.centre))
        self.regressors = each @ self.factor  # coordinates x conditions x lags
        self.grams = np.einsum("mck,mdl->cdkl", self.regressors, self.regressors, optimize=True)
        modes = broad_basis(self.design.grid)[0][:, : affordable_basis_size(self.design)]
        vectors, values, _ = np.linalg.svd((each @ modes).reshape(len(each), -1), False)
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
        """Flip one β at a time while that helps."""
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
        """Search from no condition, and also from all of them where that is more probable."""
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
        """A condition's curve is β h. Its sd is that of the smooth curve, given β."""
        found = self.detect(block)
        rows, readout = (
            np.asarray(found.active.any(axis=1)),
            self.design.grid.readout(np.eye(len(self.centre))),
        )
        curve, variance = (
            np.zeros((len(rows), len(readout))),
            np.zeros((len(rows), readout.shape[1])),
        )
        curve[rows] = causal(found.smooth, self.design.grid)
        variance[rows] = ((found.covariance @ readout) * readout).sum(axis=1)
        scale = found.active[:, :, None] * found.sd[:, None, None]
        return Posterior(
            (scale * curve[:, None]).reshape(len(rows), -1),
            (scale**2 * variance[:, None]).reshape(len(rows), -1),
            found.sd**2,
            stats={"active": found.active},
        )
