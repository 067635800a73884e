"""This module learns a mixture prior from the responsive voxels of a fit, by EM."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_hrf.arrays import Array, row_power, square_root
from bids_hrf.estimators.learned.mixture import Mixture, posterior_of
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.learned_prior import Component, LearnedPrior
from bids_hrf.model.priors import broad_covariance, possible_covariance, possible_shapes
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.spectrum import Spectrum
from bids_hrf.solver.system import Block, System
from bids_hrf.threads import map_threads

MIN_VOXELS = 10
MAX_VOXELS = 2_000
VOXELS_PER_COMPONENT = 25
MAX_COMPONENTS = 3
BLEND = 0.025  # least share of the broad prior in each learned covariance
PSEUDO_VOXELS = 1  # and the broad prior counts as this many more voxels
BROAD_SHARE = 0.02  # least prior probability that a voxel fits none of the learned components
START = 0.5  # the share of the common shapes in the first covariance
MOST_UNUSUAL = 30.0  # times the variance that all possible shapes together have in a direction
STEPS = 8
_N_BASIS = 12


def learn_prior(
    problem: Problem, responsive: Array, common: Array, seed: int = 0, fixed: int = 0
) -> LearnedPrior:
    """Learn a prior from the voxels with indices ``responsive``; too few give the broad prior.

    One component is learned first. It starts near ``common``, the covariance over lags of the
    shapes that the tests found. The voxels are then clustered by their curves under it, and each
    cluster learns a component. The broad prior stays in the mixture unchanged. A positive ``fixed``
    restricts every component to that many eigenvectors of ``common``.
    """
    design = problem.design
    broad = Component.broad(design.grid, len(design.conditions))
    broad = replace(broad, over_lags=common) if fixed else broad
    if len(responsive) < MIN_VOXELS:
        return LearnedPrior(design.grid, design.conditions, (broad,))
    sample = problem.take(problem.series.sample(MAX_VOXELS, responsive))
    near = common if fixed else _covariance_near(common, design.grid)
    start = START * common + (1 - START) * near
    learner = _Learner(sample, broad, near, fixed or _N_BASIS)
    # EM is slow to find a response that all conditions share when events come close together,
    # and quick to drop one that is not there. So it starts with one.
    weighted = design.is_weighted
    shared = np.maximum(np.outer(~weighted, ~weighted), broad.over_conditions)
    of_slopes = start if weighted.any() and not weighted.all() else None
    components = [Component((broad.over_conditions + shared) / 2, start, 1.0, of_slopes)]
    for _ in range(STEPS):
        components = learner.step(components)
    most = MAX_COMPONENTS if min(design.n_unknowns, design.dof) <= 1_000 else 1
    count = min(most, learner.n_voxels // VOXELS_PER_COMPONENT)
    if count > 1:
        labels = _split(learner.curves(components[0]), count, np.random.default_rng(seed))
        members = np.eye(count)[labels][:, np.unique(labels)]
        components = learner.step(components * members.shape[1], members)
        for _ in range(STEPS):
            components = learner.step([*components, replace(learner.broad, share=BROAD_SHARE)])[:-1]
    # Finer detail is left to the broad component, which makes the others much cheaper to solve.
    basis = learner.full_basis
    projector = basis @ basis.T
    components = [
        replace(
            item,
            over_lags=projector @ item.over_lags @ projector,
            over_slope_lags=None
            if (slopes := item.over_slope_lags) is None
            else projector @ slopes @ projector,
        )
        for item in components
    ]
    total = sum(item.share for item in components)
    broad = replace(learner.broad, share=max(1 - total, BROAD_SHARE))
    return LearnedPrior(design.grid, design.conditions, (*components, broad), learner.n_voxels)


class _Learner:
    """EM runs on a few basis functions; blending in a wider prior keeps other shapes possible."""

    def __init__(self, problem: Problem, broad: Component, near: Array, n_basis: int) -> None:
        design = problem.design
        self.threads, self.n_voxels = problem.threads, problem.series.n_voxels
        self.broad, self.full_basis = broad, np.linalg.eigh(near)[1][:, : -n_basis - 1 : -1]
        self.basis = self.full_basis[:, : max(1_000 // len(design.conditions), 4)]
        self.near, self.weighted = near, design.is_weighted
        self.limit = (
            square_root(MOST_UNUSUAL * possible_covariance(design.grid))
            if n_basis == _N_BASIS
            else None
        )
        self.parts = problem.coarse().reduced()

    def curves(self, component: Component) -> Array:
        """Return each voxel's posterior mean (voxels x unknowns)."""
        curves = np.empty((self.n_voxels, self.parts[0][0].root.shape[1]))
        for system, block in self.parts:
            mixture = Mixture(system, [component], self.basis)
            scores, likelihood, _ = mixture.weigh(block)
            shrunk = scores[0].T * (posterior_of(likelihood, mixture.flat)[0].T @ mixture.gains[0])
            curves[block.voxels] = shrunk @ mixture.spectra[0].basis
        return curves

    def step(
        self, components: Sequence[Component], members: Array | None = None
    ) -> list[Component]:
        """Take one EM step. ``members`` (voxels x components) overrides the responsibilities."""
        moments = map_threads(
            lambda part: self._moments(*part, components, members), self.parts, self.threads
        )
        updated = []
        for index in range(len(components)):
            count, over_conditions, over_lags = (
                np.sum([part[index][item] for part in moments], axis=0) for item in range(3)
            )
            blend = BLEND + (1 - BLEND) * PSEUDO_VOXELS / (PSEUDO_VOXELS + count)
            plain, *slopes = (
                _blended(_clipped(t, self.limit), self.near, blend) for t in over_lags
            )
            updated.append(
                Component(
                    _blended(over_conditions, self.broad.over_conditions, blend),
                    plain,
                    float(max(count, 1) / self.n_voxels),
                    *slopes,
                )
            )
        return updated

    def _moments(
        self, system: System, block: Block, components: Sequence[Component], members: Array | None
    ) -> list[tuple[Any, Array, Array]]:
        """Return for each component its count, and E[h hᵗ / τσ²] summed over lags or conditions."""
        mixture = Mixture(system, components, self.basis)
        scores, likelihood, residual = mixture.weigh(block)
        posterior = posterior_of(likelihood, mixture.flat).astype(float)
        if members is not None:
            posterior *= members[block.voxels].T[:, None] / posterior.sum(axis=1, keepdims=True)
        inverse_scale = mixture.weights[:, None] * (mixture.dof / block.total) / residual
        return [
            _over_conditions_and_lags(
                spectrum,
                _excess_moment(spectrum, gains, scores[k].T, posterior[k].T, inverse_scale[k].T),
                posterior[k].sum() + 1e-9,
                self.weighted,
            )
            for k, (spectrum, gains) in enumerate(zip(mixture.spectra, mixture.gains, strict=True))
        ]


def _excess_moment(
    spectrum: Spectrum, gains: Array, scores: Array, posterior: Array, inverse_scale: Array
) -> Array:
    """Do the E step: return ``Σ p (E[u uᵗ] - I)`` over voxels and τ (eigenvalues x eigenvalues).

    u is the curve in the spectrum's basis, divided by its prior's root and by ``√(τσ²)``. Given τ,
    its mean is ``g z / √(τσ²)`` and its variance ``1 - g λ``, for the ``gains`` g (τ x eigenvalues)
    and ``scores`` z (voxels x eigenvalues). ``posterior`` p and ``inverse_scale``, which is
    ``1 / τσ²``, are (voxels x τ). The diagonal is exact. Elsewhere, the mean over τ of a product is
    approximated by the product of the means.
    """
    means = scores * ((posterior * np.sqrt(inverse_scale)) @ gains)
    means /= np.sqrt(posterior.sum(axis=1, keepdims=True) + 1e-300)
    excess = means.T @ means
    exact = (scores**2 * ((posterior * inverse_scale) @ gains**2)).sum(axis=0)
    np.fill_diagonal(excess, exact - posterior.sum(axis=0) @ gains * spectrum.values)
    return excess


def _over_conditions_and_lags(
    spectrum: Spectrum, excess: Array, count: float, weighted: Array
) -> tuple[float, Array, Array]:
    """Do the M step: return the count, and sums for A (conditions²) and T (kinds x free lags²).

    With V the spectrum's vectors, ``M = count · I + V excess Vᵗ`` is (conditions x basis
    functions)². A is its mean over basis functions and T its mean over conditions, each mapped back
    through the prior's root. If the ``weighted`` curves have a separate T, it is the second kind.
    """
    a, t = spectrum.condition_root, spectrum.lag_root
    shape = (len(a), t.shape[-1], -1)
    right, left = spectrum.vectors.reshape(shape), (spectrum.vectors @ excess).reshape(shape)
    across = np.tensordot(left, right, ((1, 2), (1, 2))) / shape[1] + count * np.eye(shape[0])
    kinds = [(t, slice(None))] if t.ndim == 2 else [(t[k][0], k) for k in (~weighted, weighted)]
    over_lags = []
    for root, rows in kinds:
        along = np.tensordot(left[rows], right[rows], ((0, 2), (0, 2))) / len(left[rows])
        over_lags.append(root @ (along + count * np.eye(shape[1])) @ root.T)
    if t.ndim == 3:
        across *= weighted[:, None] == weighted
    return count, a @ across @ a.T, np.array(over_lags)


def _covariance_near(common: Array, grid: LagGrid) -> Array:
    """Return the mean of the broad prior and the covariance of possible shapes near ``common``."""
    shapes = possible_shapes(grid)
    nearness = np.einsum("sk,kl,sl->s", shapes, common, shapes) ** 4
    return (broad_covariance(grid) + shapes.T * (nearness / nearness.sum()) @ shapes) / 2


def _clipped(learned: Array, limit: Array | None) -> Array:
    """Scale a covariance to a trace of 1, and clip it where it exceeds ``limit limitᵗ``.

    Noise that voxels share looks like a common response of any shape. The limit keeps most of it
    out of the prior.
    """
    if limit is None:
        return learned
    relative = np.linalg.solve(limit, np.linalg.solve(limit, learned / np.trace(learned)).T)
    values, vectors = np.linalg.eigh(relative)
    return (root := limit @ vectors * np.sqrt(np.clip(values, 0, 1))) @ root.T


def _blended(learned: Array, broad: Array, share: float) -> Array:
    scaled = (learned + learned.T) / 2 * np.trace(broad) / np.trace(learned)
    return (1 - share) * scaled + share * broad


def _split(curves: Array, count: int, rng: np.random.Generator) -> Array:
    """Cluster the voxels by the direction of their curves, ignoring the sign (k-lines)."""
    points = curves / np.sqrt(row_power(curves) + 1e-300)[:, None]
    lines = points[:0]
    closeness = np.zeros(len(points))
    for _ in range(count):
        far = np.maximum(1 - closeness, 1e-9) ** 2
        tries = points[rng.choice(len(points), 20, p=far / far.sum())]
        options = np.maximum((tries @ points.T) ** 2, closeness)
        best = options.sum(axis=1).argmax()
        lines, closeness = np.vstack([lines, tries[best]]), options[best]
    for _ in range(8):
        cosines = points @ lines.T
        labels = np.abs(cosines).argmax(axis=1)
        lines = (cosines * np.eye(count)[labels]).T @ points
        lines /= np.sqrt(row_power(lines) + 1e-300)[:, None]
    return labels
