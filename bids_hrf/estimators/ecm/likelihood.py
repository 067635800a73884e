"""This module evaluates Ciuciu's marginal likelihood (eq. 9) and its derivatives for many voxels.

The unknowns are transformed so that their prior is ``γ_g σ² I`` within each group ``g`` (one
condition, or all of them). Run ``r`` has the noise variance ``σ² / ρ_r``. σ² and the drift are at
their optimum. For the quadratic form, that is the same as projecting the drift out, so estimating
and marginalising it differ only in the determinant and in the count of scans.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, row_power, row_sum
from bids_hrf.solver.spectrum import penalised_residual

_NEAR = 1.0  # a second peak within this much log likelihood is evaluated exactly
_MIXED = 0.3  # the share of an unknown's information that the other groups may take
_SMALL = 16


@dataclass(frozen=True)
class Grams:
    """This holds the parts of the likelihood that depend only on the design.

    For each run, ``cleaned`` is XᵗJX, ``counted`` is the Gram matrix for the determinant (None if
    it is the same), and ``counts`` is the number of scans. If each condition is a group, its
    unknowns are the eigenvectors of its diagonal block, the best measured first. ``diagonal`` says
    that those blocks of ``cleaned`` are therefore diagonal.
    """

    cleaned: Array
    counted: Array | None
    counts: Array
    n_groups: int
    diagonal: bool = False

    def among(self, kept: Array) -> Self:
        """Return the model restricted to the ``kept`` unknowns, equally many from each group."""
        square = (slice(None), kept[:, None], kept)
        counted = None if self.counted is None else self.counted[square]
        return replace(self, cleaned=self.cleaned[square], counted=counted)


class Likelihood:
    """This is the likelihood of voxels that all have the same number of groups with γ > 0.

    ``products`` is XᵗJy (voxels x runs x unknowns) and ``totals`` yᵗJy (voxels x runs). Only the
    groups with γ > 0 enter the matrix that is inverted: in most of a brain, those are few.
    ``value`` is ``(Σ n_r log ρ_r - log det(I + γ XᵗρX) - n log S) / 2``, with S the residual.
    """

    def __init__(
        self, grams: Grams, products: Array, totals: Array, gamma: Array, rho: Array
    ) -> None:
        self.grams, self.products, self.totals = grams, products, totals
        self.gamma, self.rho = gamma, rho
        n_voxels, self.size = len(gamma), products.shape[2] // grams.n_groups
        self.n = grams.counts.sum()
        self.groups = np.nonzero(gamma > 0)[1].reshape(n_voxels, (gamma[0] > 0).sum())
        self.active = (self.groups[:, :, None] * self.size + np.arange(self.size)).reshape(
            n_voxels, -1
        )
        self.voxels = np.arange(n_voxels)[:, None]
        self.fit = _ActivePosterior(self, grams.cleaned, grams.diagonal)
        self.spread = self.fit if grams.counted is None else _ActivePosterior(self, grams.counted)
        product = np.einsum("vr,vrp->vp", rho, products)
        half = product[self.voxels, self.active][:, None] @ self.fit.inverse_root.mT
        self.mean = (half @ self.fit.inverse_root)[:, 0]
        self.residual = penalised_residual((rho * totals).sum(axis=1), row_power(half[:, 0]))
        self.scores = self._by_group(product - (half @ self.fit.seen)[:, 0])
        self.value = 0.5 * (
            np.log(rho) @ grams.counts
            - self.spread.log_determinant
            - self.n * np.log(self.residual)
        )

    def _by_group(self, values: Array) -> Array:
        return values.reshape(len(values), self.grams.n_groups, self.size)

    def derivatives(self, head: int) -> tuple[Array, Array]:
        """Return the gradient (voxels x groups) and the Hessian with respect to γ.

        With ``M = XᵗΥ⁻¹X`` and ``u = XᵗΥ⁻¹y`` in blocks of groups, and S the residual::

            ∂/∂γ_g       = (n |u_g|² / S - tr M_gg) / 2
            ∂²/∂γ_g ∂γ_h = |M_gh|² / 2 - n u_gᵗ M_gh u_h / S + n |u_g|² |u_h|² / 2S²

        The Hessian only guides the steps, so its M has only each group's first ``head`` unknowns.
        """
        fit, scores = self.fit.information(head), self.scores[:, :, :head]
        spread = fit if self.spread is self.fit else self.spread.information(head)
        shape = (len(fit), self.grams.n_groups, head, self.grams.n_groups, head)
        fit, spread = fit.reshape(shape), spread.reshape(shape)
        strength = row_power(self.scores) / self.residual[:, None]
        gradient = 0.5 * (self.n * strength - row_sum(self.spread.diagonal))
        half = (scores[:, :, None] @ fit.reshape(*shape[:3], -1)).reshape(*shape[:2], *shape[3:])
        hessian = (
            0.5 * row_sum(np.square(spread)).sum(axis=2)
            - self.n * row_sum(half * scores[:, None]) / self.residual[:, None, None]
            + 0.5 * self.n * strength[:, :, None] * strength[:, None]
        )
        return gradient, hessian

    def best_jump(self, candidates: Array, among: Array) -> tuple[Array, Array]:
        """Try each group's γ at every candidate (groups x values); return the best γ and gain.

        This finds a higher peak at a larger γ, which local steps miss. Smaller values are not
        tried, because ECM descends from a large γ and stops at the first peak. Only the voxels in
        ``among`` are tried. The eigendecomposition is skipped for a group whose M is nearly
        diagonal and shows no second peak.
        """
        change = np.maximum(candidates - self.gamma[:, :, None], 0)[..., None]
        values, counted = self.fit.diagonal, self.spread.diagonal
        gains = self._gains(change, values, counted, self.scores, self.residual[:, None])
        rises = (np.diff(gains, prepend=0) > 0) & (gains > -_NEAR)
        suspects = np.nonzero(among[:, None] & (rises.any(axis=2) | self.fit.is_mixed(self.gamma)))
        gains[:] = 0
        if suspects[0].size:
            values, vectors = np.linalg.eigh(self.fit.group_information(*suspects))
            counted = values
            if self.spread is not self.fit:
                counted = np.linalg.eigvalsh(self.spread.group_information(*suspects))
            scores = (self.scores[suspects][:, None] @ vectors)[:, 0]
            gains[suspects] = self._gains(
                change[suspects], values, counted, scores, self.residual[suspects[0]]
            )
        group, level = np.divmod(gains.reshape(len(gains), -1).argmax(axis=1), gains.shape[2])
        gamma = self.gamma.copy()
        gamma[self.voxels[:, 0], group] = candidates[group, level]
        return gamma, gains.max(axis=(1, 2))

    def _gains(
        self, change: Array, values: Array, counted: Array, scores: Array, residual: Array
    ) -> Array:
        """Return the gain of each ``change`` of γ, given M_gg's eigenvalues and u in its basis."""
        growth = spread = np.maximum(1 + change * values[..., None, :], 1e-12)
        if counted is not values:
            spread = np.maximum(1 + change * counted[..., None, :], 1e-12)
        logs = row_sum(np.log(spread, dtype=np.float32))
        saved = change * (np.reciprocal(growth, out=growth) @ scores[..., None] ** 2)
        left = np.maximum(1 - saved[..., 0] / residual[..., None], 1e-13)
        return -0.5 * (logs + self.n * np.log(left))

    def run_step(self) -> Array:
        """Return the step of log ρ to its fixed point, set by each run's residual over its dof."""
        mean = self.unknowns()
        counted = self.grams.cleaned if self.grams.counted is None else self.grams.counted
        covariance = self.spread.inverse_root.mT @ self.spread.inverse_root
        square = (self.active[:, :, None], self.active[:, None])
        used = np.column_stack([(gram[square] * covariance).sum((1, 2)) for gram in counted])
        fitted = np.einsum("rvp,vp->vr", mean @ self.grams.cleaned, mean)
        left = self.totals - 2 * np.einsum("vrp,vp->vr", self.products, mean) + fitted
        dof = np.maximum(self.grams.counts - self.rho * used, 0.5)
        left = np.maximum(left, 1e-13 * self.totals)
        return np.log(self.residual[:, None] / self.n * dof / (self.rho * left))

    def unknowns(self) -> Array:
        """Return the posterior mean of all unknowns."""
        mean = np.zeros((len(self.mean), self.products.shape[2]))
        mean[self.voxels, self.active] = self.mean
        return mean

    def variance(self, readout: Array) -> Array:
        """Return the readouts' variance over σ², given (conditions x unknowns x readouts)."""
        n_conditions, n_lags, size = readout.shape
        variance = np.zeros((len(self.mean), n_conditions, size))
        for first in range(0, self.active.shape[1], n_lags):
            conditions = self.active[:, first] // n_lags
            root = self.spread.inverse_root[:, first:, first : first + n_lags] @ readout[conditions]
            variance[self.voxels[:, 0], conditions] = np.einsum("vkr,vkr->vr", root, root)
        return variance.reshape(len(variance), -1)


class _ActivePosterior:
    """This is the posterior of the active unknowns (γ > 0) under one set of Gram matrices G.

    With ``L Lᵗ = G + 1 / γ`` among those unknowns, ``inverse_root`` is L⁻¹, ``seen`` is L⁻¹ times
    their rows of G, and ``M = XᵗΥ⁻¹X = G - seenᵗ seen``.
    """

    def __init__(self, owner: Likelihood, grams: Array, diagonal: bool = False) -> None:
        n_voxels, self.n_groups = owner.gamma.shape
        self.size, n_active = owner.size, owner.active.shape[1]
        self.gram = grams if len(grams) == 1 else np.tensordot(owner.rho, grams, 1)
        voxels, self._diagonal = owner.voxels * (len(grams) > 1), diagonal
        blocks = self.gram.reshape(-1, self.n_groups, self.size, self.n_groups, self.size)
        precision = blocks[voxels[..., None], owner.groups[..., None], :, owner.groups[:, None]]
        precision = precision.swapaxes(2, 3).reshape(n_voxels, n_active, n_active)
        gamma = np.repeat(owner.gamma[owner.voxels, owner.groups], self.size, axis=1)
        np.einsum("vkk->vk", precision)[:] += 1 / gamma
        self.inverse_root = np.zeros_like(precision)
        _invert_root(precision, self.inverse_root, self.size * diagonal)
        roots = np.einsum("vkk->vk", self.inverse_root)
        self.log_determinant = np.log(gamma / roots**2).sum(axis=1)
        rows = blocks[voxels, owner.groups].reshape(n_voxels, n_active, self.gram.shape[2])
        self.seen = self.inverse_root @ rows

    @cached_property
    def diagonal(self) -> Array:
        """This is the diagonal of M (voxels x groups x unknowns of a group)."""
        left = np.einsum("vpp->vp", self.gram) - np.einsum("vap,vap->vp", self.seen, self.seen)
        return left.reshape(len(left), self.n_groups, self.size)

    def is_mixed(self, gamma: Array) -> Array:
        """Flag the groups that overlap so much with others that ``M_gg`` is far from diagonal."""
        if not self._diagonal:
            return np.ones(gamma.shape, bool)
        eigenvalues = np.diag(self.gram[0]).reshape(self.n_groups, -1)
        alone = eigenvalues / (1 + gamma[:, :, None] * eigenvalues)
        return np.asarray(
            (self.diagonal < (1 - _MIXED) * alone - 1e-9 * eigenvalues[:, :1]).any(axis=2)
        )

    def information(self, head: int) -> Array:
        """Return M among the first ``head`` unknowns of each group."""
        seen, gram = self.seen, self.gram
        if head < self.size:
            kept = (self.size * np.arange(self.n_groups)[:, None] + np.arange(head)).ravel()
            seen, gram = seen.take(kept, axis=2), gram[:, kept[:, None], kept]
        product = seen.mT @ seen.copy()  # a copy gets the faster of BLAS's two products
        return np.subtract(gram, product, out=product)

    def group_information(self, voxels: Array, groups: Array) -> Array:
        """Return ``M_gg`` for some pairs of voxel and group."""
        shape = (self.n_groups, self.size)
        seen = self.seen.reshape(*self.seen.shape[:2], *shape)[voxels, :, groups]
        blocks = self.gram.reshape(-1, *shape, *shape)
        return blocks[voxels * (len(blocks) > 1), groups, :, groups] - seen.mT @ seen


def _invert_root(matrices: Array, inverse: Array, diagonal: int = 0) -> None:
    """Write the inverse Cholesky factors into ``inverse``, by halves so as to use matrix products.

    The first ``diagonal`` rows and columns of the matrices form a diagonal block.
    """
    size = matrices.shape[-1]
    if size <= max(diagonal, 1):
        np.einsum("vkk->vk", inverse)[:] = np.einsum("vkk->vk", matrices) ** -0.5
    elif size <= _SMALL and not diagonal:
        inverse[:] = _inverse_triangular(np.linalg.cholesky(matrices))
    else:
        half = diagonal or size // 2
        top, bottom = inverse[:, :half, :half], inverse[:, half:, half:]
        _invert_root(matrices[:, :half, :half], top, diagonal)
        times = np.multiply if diagonal else np.matmul
        top = np.einsum("vkk->vk", top)[:, None] if diagonal else top
        below = times(matrices[:, half:, :half], top if diagonal else top.mT.copy())
        _invert_root(matrices[:, half:, half:] - below @ below.mT.copy(), bottom)
        inverse[:, half:, :half] = bottom @ times(below, -top)


def _inverse_triangular(lower: Array) -> Array:
    """Invert small matrices from the diagonal outwards, doubling the inverted blocks each time."""
    at = np.arange(lower.shape[-1])
    inverse, level = np.zeros_like(lower), at[:, None] ^ at
    np.einsum("vkk->vk", inverse)[:] = 1 / np.einsum("vkk->vk", lower)
    for bit in range(int(at[-1]).bit_length()):
        inverse -= inverse @ (lower * (level >> bit == 1)) @ inverse
    return inverse
