"""Newton steps find ECM's fixed point (eq. 15 and 16) with a variance for each condition or run."""

from collections.abc import Callable, Iterator

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.estimators.ecm.likelihood import Grams, Likelihood
from bids_hrf.estimators.ecm.shared import SharedPrior, log_likelihood
from bids_hrf.model.priors import smoothness_root
from bids_hrf.solver.posterior import Posterior
from bids_hrf.solver.spectrum import SMALLEST_WEIGHT
from bids_hrf.solver.system import Block, System

MAX_STEPS = 60
TOLERANCE = 1e-6  # gain of log likelihood that a further step would bring
_JUMPS = np.geomspace(0.3, 3e5, 19)  # γ times the group's largest eigenvalue
_ROUGH = 12  # the number of unknowns of each condition in the first, approximate climb
_IDLE = 0.1  # γ λ below which an unknown adds no curvature to the likelihood
_BATCH_VALUES = 2**20

Statistics = tuple[Array, Array]
Finish = Callable[[Array, Likelihood, Array], None]


class Newton:
    """This solver takes bounded Newton steps on ``log(1 + γ λ_max)``.

    That coordinate is linear in γ near 0, and logarithmic for large γ.
    """

    def __init__(self, system: System, shared: SharedPrior, n_groups: int, separate: bool) -> None:
        design = system.design
        self.system, self.shared, self.separate = system, shared, separate
        root, n_conditions = smoothness_root(design.grid), len(design.conditions)
        regressors = system.root.reshape(len(system.root), n_conditions, -1).swapaxes(0, 1) @ root
        values, vectors = np.linalg.eigh(regressors.mT @ regressors)
        roots = root @ vectors[:, :, ::-1]
        self.readout = design.grid.readout(roots.mT)
        self.mix = np.einsum("cd,ckl->ckdl", np.eye(n_conditions), roots)
        self.mix = self.mix.reshape(design.n_unknowns, -1)
        self.cleaned = [part @ self.mix for part in system.cleaned(system.whitened)]
        counts = np.array(
            [len(run.times) if shared.estimate_drift else run.dof for run in design.runs]
        )
        cleaned = self._grams(self.cleaned)
        counted = (
            self._grams([x @ self.mix for x in system.whitened]) if shared.estimate_drift else None
        )
        counts, apart = counts if separate else counts.sum(keepdims=True), n_groups == n_conditions
        self.grams = Grams(cleaned, counted, counts, n_groups, apart and not separate)
        self.values = values[:, ::-1] if apart else None
        self.rough = np.flatnonzero(np.arange(design.n_unknowns) % len(root) < _ROUGH)
        size = design.n_unknowns // n_groups
        blocks = np.einsum("rgkgl->gkl", cleaned.reshape(-1, n_groups, size, n_groups, size))
        largest = np.linalg.eigvalsh(blocks)[:, -1]
        self.unit = 1 / np.maximum(largest, 1e-9 * shared.fit.largest)
        self.ceiling = -np.log(10 * SMALLEST_WEIGHT)

    def _grams(self, runs: list[Array]) -> Array:
        grams = np.array([part.T @ part for part in runs])
        return grams if self.separate else grams.sum(axis=0, keepdims=True)

    def _statistics(self, block: Block) -> Statistics:
        if not self.separate:
            return (block.coords @ (self.system.root @ self.mix))[:, None], block.total[:, None]
        runs = self.system.cleaned([rows.T for rows in block.whitened()])
        products = np.stack([y.T @ x for y, x in zip(runs, self.cleaned, strict=True)], axis=1)
        totals = np.column_stack([row_power(y.T) for y in runs])
        products[~block.usable], totals[~block.usable] = 0, 1
        return products, totals

    def _batches(
        self, grams: Grams, statistics: Statistics, position: Array, voxels: Array
    ) -> Iterator[tuple[Array, Likelihood]]:
        """Evaluate the voxels at ``position`` (the groups' coordinates, then log ρ)."""
        gamma = np.expm1(position[:, : len(self.unit)]) * self.unit
        rho = np.exp(position[:, len(self.unit) :])
        voxels = voxels[np.argsort(position[voxels, : len(self.unit)].max(axis=1), kind="stable")]
        counts, whole = (gamma[voxels] > 0).sum(axis=1), grams.cleaned[0].size
        for count in np.unique(counts):
            alike, share = (
                voxels[counts == count],
                1 if self.separate else (count + 1) / len(self.unit),
            )
            size = max(1, int(_BATCH_VALUES / (share * whole)))
            for rows in np.array_split(alike, -(-len(alike) // size)):
                products, totals = statistics[0][rows], statistics[1][rows]
                yield rows, Likelihood(grams, products, totals, gamma[rows], rho[rows])

    def _step(self, at: Likelihood) -> tuple[Array, Array]:
        """Return the Newton step, and the gain in log likelihood that it predicts."""
        scale, head = at.gamma + self.unit, at.size
        if self.values is not None and not self.separate:
            bending = scale.max(axis=0)[:, None] * self.values > _IDLE
            head = int(np.clip(bending.sum(axis=1).max() + 1, 1, head))
        gradient, hessian = at.derivatives(head)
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

    def _climb(
        self,
        grams: Grams,
        statistics: Statistics,
        position: Array,
        voxels: Array,
        finish: Finish | None = None,
    ) -> Array:
        """Move each voxel's ``position`` to its peak, and return which voxels converged.

        A step that lowers the likelihood is shortened. ``finish`` is called with a batch of voxels,
        their likelihood, and a mask of those that are at their peak.
        """
        groups, tolerance = slice(len(self.unit)), TOLERANCE / (1 if finish else 10)
        trial, value = position.copy(), np.full(len(position), -np.inf)
        step, done = np.zeros_like(position), np.isin(np.arange(len(position)), voxels, invert=True)
        finished = done.copy()
        for _ in range(MAX_STEPS):
            for rows, at in self._batches(grams, statistics, trial, np.flatnonzero(~done)):
                rose = at.value > value[rows]
                proposed, gain = self._step(at)
                position[rows[rose]], value[rows[rose]] = trial[rows[rose]], at.value[rose]
                step[rows] = np.where(rose[:, None], proposed, step[rows] / 3)
                done[rows] = np.where(rose, gain < tolerance, np.abs(step[rows]).max(axis=1) < 1e-4)
                finished[rows] = done[rows] & rose
                if finish and finished[rows].any():
                    finish(rows, at, finished[rows])
            if done.all():
                break
            trial = position + step
            trial[:, groups] = np.clip(trial[:, groups], 0, self.ceiling)
        if finish:
            for rows, at in self._batches(grams, statistics, position, np.flatnonzero(~finished)):
                finish(rows, at, np.ones(len(rows), bool))
        return done[voxels]

    def solve(self, block: Block) -> Posterior:
        """Climb from the shared prior's peak, and again wherever a jump of one γ gains more.

        A position is (voxels x groups + runs): ``log(1 + γ / unit)``, then log ρ. Most γ end at or
        near 0, where only the best-measured unknowns matter. The first climb therefore uses only
        those, and a single exact evaluation then confirms most voxels.
        """
        statistics, n_voxels = self._statistics(block), len(block.total)
        weights = self.shared.weights(block, self.shared.fit.scores(block.coords))
        start = np.minimum(np.log1p(1 / weights[:, None] / self.unit), self.ceiling)
        position = np.hstack([start, np.zeros((n_voxels, len(self.grams.counts)))])
        converged, pending = np.zeros(n_voxels), np.arange(n_voxels)
        if len(self.rough) < 0.7 * len(self.mix):
            rough = (statistics[0][:, :, self.rough], statistics[1])
            self._climb(self.grams.among(self.rough), rough, position, pending)
        n_conditions, _, size = self.readout.shape
        mean, variance, prior = (
            np.empty((n_voxels, n)) for n in (len(self.mix), n_conditions * size, n_conditions)
        )
        (noise, value, gain), jumped = np.zeros((3, n_voxels)), np.empty_like(start)

        def finish(rows: Array, at: Likelihood, ends: Array) -> None:
            scale, voxels = at.residual[:, None] / at.n, rows[ends]
            mean[voxels], prior[voxels] = at.unknowns()[ends], (at.gamma * scale)[ends]
            variance[voxels] = (at.variance(self.readout) * scale)[ends]
            noise[voxels] = (scale / at.rho * self._run_variances() @ self.grams.counts / at.n)[
                ends
            ]
            value[voxels] = log_likelihood(at.value, at.n)[ends]
            gamma, gains = at.best_jump(np.outer(self.unit, _JUMPS), ends)
            jumped[voxels], gain[voxels] = np.log1p(gamma / self.unit)[ends], gains[ends]

        for _ in range(len(self.unit) + 2):
            converged[pending] = self._climb(self.grams, statistics, position, pending, finish)
            if not (pending := np.flatnonzero(gain > 1e-3)).size:
                break
            position[pending, : len(self.unit)] = jumped[pending]
        value -= self.grams.counts @ np.log(self._run_variances()) / 2
        maps = {"converged": converged, "loglik": value}
        return Posterior(mean @ self.mix.T, variance, noise, maps, {"priorvar": prior})

    def _run_variances(self) -> Array:
        """Return the variances by which the system has already scaled the runs."""
        return self.system.run_scales**2 if self.separate else np.ones(1)
