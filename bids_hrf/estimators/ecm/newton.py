"""ECM's fixed point (eq. 15 and 16) with a variance for each condition or run: Newton steps."""

from collections.abc import Iterator

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.estimators.ecm.likelihood import Grams, Likelihood
from bids_hrf.estimators.ecm.shared import SharedPrior, log_likelihood
from bids_hrf.model.priors import smoothness_root
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import (
    SMALLEST_WEIGHT,
)
from bids_hrf.solver.system import Block, System

MAX_STEPS = 60
TOLERANCE = 1e-6  # gain of log likelihood that a further step would bring
_JUMPS = np.geomspace(0.3, 3e5, 19)  # γ times the group's largest eigenvalue


class Newton:
    """Bounded Newton steps on ``log(1 + γ λ_max)``: linear near 0, and logarithmic above."""

    def __init__(self, system: System, shared: SharedPrior, n_groups: int, separate: bool) -> None:
        design = system.design
        self.system, self.shared, self.separate = system, shared, separate
        self.root = smoothness_root(design.grid)
        self.mix = np.kron(np.eye(len(design.conditions)), self.root)
        self.cleaned = [part @ self.mix for part in system.cleaned(system.whitened)]
        counts = np.array(
            [len(run.times) if shared.estimate_drift else run.dof for run in design.runs]
        )
        cleaned = self._grams(self.cleaned)
        counted = (
            self._grams([x @ self.mix for x in system.whitened]) if shared.estimate_drift else None
        )
        self.grams = Grams(
            cleaned, counted, counts if separate else counts.sum(keepdims=True), n_groups
        )
        size = design.n_unknowns // n_groups
        blocks = np.einsum("rgkgl->gkl", cleaned.reshape(-1, n_groups, size, n_groups, size))
        largest = np.linalg.eigvalsh(blocks)[:, -1]
        self.unit = 1 / np.maximum(largest, 1e-9 * shared.fit.largest)
        self.ceiling = -np.log(10 * SMALLEST_WEIGHT)

    def _grams(self, runs: list[Array]) -> Array:
        grams = np.array([part.T @ part for part in runs])
        return grams if self.separate else grams.sum(axis=0, keepdims=True)

    def _statistics(self, block: Block) -> tuple[Array, Array]:
        if not self.separate:
            return (block.coords @ (self.system.root @ self.mix))[:, None], block.total[:, None]
        runs = self.system.cleaned([rows.T for rows in block.whitened()])
        products = np.stack([y.T @ x for y, x in zip(runs, self.cleaned, strict=True)], axis=1)
        totals = np.column_stack([row_power(y.T) for y in runs])
        products[~block.usable], totals[~block.usable] = 0, 1
        return products, totals

    def _batches(
        self, statistics: tuple[Array, Array], position: Array, voxels: Array
    ) -> Iterator[tuple[Array, Likelihood]]:
        """Evaluate the voxels at ``position`` (the groups' coordinates, then log ρ)."""
        gamma = np.expm1(position[:, : len(self.unit)]) * self.unit
        rho = np.exp(position[:, len(self.unit) :])
        counts = (gamma[voxels] > 0).sum(axis=1)
        size = max(1, 2**18 // len(self.mix) ** 2)  # matrices that stay in the cache
        for count in np.unique(counts):
            alike = voxels[counts == count]
            for rows in np.array_split(alike, -(-len(alike) // size)):
                products, totals = statistics[0][rows], statistics[1][rows]
                yield rows, Likelihood(self.grams, products, totals, gamma[rows], rho[rows])

    def _step(self, at: Likelihood) -> tuple[Array, Array]:
        """Return the Newton step, and the gain that it promises."""
        gradient, hessian = at.derivatives()
        scale = at.gamma + self.unit
        gradient = gradient * scale
        hessian = hessian * scale[:, :, None] * scale[:, None]
        np.einsum("vgg->vg", hessian)[:] += gradient
        top = scale >= self.unit * np.exp(self.ceiling - 1e-9)
        free = np.where(gradient > 0, ~top, at.gamma > 0)
        gradient = gradient * free
        values, vectors = np.linalg.eigh(hessian * free[:, :, None] * free[:, None])
        along = (gradient[:, None] @ vectors)[:, 0] / np.maximum(np.abs(values), 1e-3)
        step = (vectors @ along[:, :, None])[:, :, 0] * free
        gain = 0.5 * (step * gradient).sum(axis=1)
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 2.5, 1)
        runs = at.run_step() if self.separate else np.zeros_like(at.rho)
        return np.hstack([step, runs]), gain + 0.25 * runs**2 @ self.grams.counts

    def _climb(self, statistics: tuple[Array, Array], position: Array) -> tuple[Array, Array]:
        """Return each voxel's peak, and whether it was reached. A step that falls is cut."""
        groups = slice(len(self.unit))
        best, value = position.copy(), np.full(len(position), -np.inf)
        step, done = np.zeros_like(position), np.zeros(len(position), bool)
        for _ in range(MAX_STEPS):
            for rows, at in self._batches(statistics, position, np.flatnonzero(~done)):
                rose = at.value > value[rows]
                proposed, gain = self._step(at)
                best[rows[rose]], value[rows[rose]] = position[rows[rose]], at.value[rose]
                step[rows] = np.where(rose[:, None], proposed, step[rows] / 3)
                done[rows] = np.where(rose, gain < TOLERANCE, np.abs(step[rows]).max(axis=1) < 1e-4)
            if done.all():
                break
            position = best + step
            position[:, groups] = np.clip(position[:, groups], 0, self.ceiling)
        return best, done

    def solve(self, block: Block) -> Posterior:
        """Climb from the shared prior's peak, and again wherever a jump of one γ gains more.

        A position is (voxels x groups + runs): ``log(1 + γ / unit)``, then log ρ.
        """
        statistics, n_voxels = self._statistics(block), len(block.total)
        weights = self.shared.weights(block, self.shared.fit.scores(block.coords))
        start = np.minimum(np.log1p(1 / weights[:, None] / self.unit), self.ceiling)
        position = np.hstack([start, np.zeros((n_voxels, len(self.grams.counts)))])
        converged, pending = np.zeros(n_voxels), np.arange(n_voxels)
        readout = self.system.design.grid.readout(self.root.T)
        n_conditions = len(self.system.design.conditions)
        mean, noise, value = (
            np.empty((n_voxels, len(self.mix))),
            np.empty(n_voxels),
            np.empty(n_voxels),
        )
        variance = np.empty((n_voxels, n_conditions * readout.shape[1]))
        prior = np.empty((n_voxels, n_conditions))
        for _ in range(len(self.unit) + 2):
            chosen = (statistics[0][pending], statistics[1][pending])
            position[pending], converged[pending] = self._climb(chosen, position[pending])
            higher = np.zeros(n_voxels, bool)
            for rows, at in self._batches(statistics, position, pending):
                scale = at.residual[:, None] / at.n
                mean[rows], variance[rows] = at.unknowns(), at.variance(readout) * scale
                noise[rows] = scale / at.rho * self._run_variances() @ self.grams.counts / at.n
                prior[rows], value[rows] = at.gamma * scale, log_likelihood(at.value, at.n)
                gamma, gain = at.best_jump(np.outer(self.unit, _JUMPS))
                higher[rows] = gain > 1e-3
                position[rows, : len(self.unit)] = np.log1p(gamma / self.unit)
            pending = np.flatnonzero(higher)
            if not pending.size:
                break
        value -= self.grams.counts @ np.log(self._run_variances()) / 2
        maps = {"converged": converged, "loglik": value}
        return Posterior(mean @ self.mix.T, variance, noise, maps, {"priorvar": prior})

    def _run_variances(self) -> Array:
        """The variances that the system has already divided the runs by."""
        return self.system.run_scales**2 if self.separate else np.ones(1)
