"""The test of "no response" that finds any plausible shape. It also sums up for the group.

Every condition is fitted without a penalty on the leading modes of the broad prior, so a silent
condition borrows nothing from an active one. The tested effect is then weighted by that prior,
at a weight that the design alone fixes. The statistic is a ratio of independent quadratic forms,
and has a known distribution. Nothing here depends on the method that estimates the curves.
"""

from collections.abc import Callable

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.inference.sufficient import Information, summariser
from bids_hrf.inference.tails import RatioTail
from bids_hrf.model.design import MIN_DOF
from bids_hrf.model.noise_fit import affordable_basis_size
from bids_hrf.model.priors import broad_basis
from bids_hrf.solver.problem import BlockValues
from bids_hrf.solver.spectrum import penalised_residual
from bids_hrf.solver.system import Block, System

WEIGHT = 0.1  # of the largest eigenvalue
FEWEST_MODES = 3
_SINGULAR = 1e-7


class _ModeFit:
    """The unpenalised fit of ``n_modes`` shapes to every condition, by singular values.

    The cleaned regressors are ``S = basis · diag(values) · right``, with ``basis`` (coordinates x
    rank) and ``right`` (rank x conditions x modes). ``sd`` (modes) is the broad prior's.
    """

    def __init__(self, system: System, n_modes: int) -> None:
        modes, variances = broad_basis(system.design.grid)
        self.sd = np.sqrt(variances[:n_modes])
        self.shape = (len(system.design.conditions), len(self.sd))
        regressors = system.root.reshape(-1, len(modes)) @ modes[:, :n_modes]
        regressors = regressors.reshape(len(system.root), -1)
        left, values, right = np.linalg.svd(regressors, full_matrices=False)
        # Measured against the design before cleaning, so that a design lost in the drift is seen.
        seen = values > _SINGULAR * max(np.abs(part).max() for part in system.whitened)
        self.basis, self.values = left[:, seen], values[seen]
        self.right = right[seen].reshape(-1, *self.shape)
        self.dof = system.design.dof - int(seen.sum())

    def tested(self, contrast: Array) -> tuple[Array, Array]:
        """Return the directions (in ``basis``) that only this contrast explains, and its signal.

        For weights c (conditions), the effect ``cᵗθ`` is estimable along those combinations of
        modes that lie in the row space of S. Their estimators span the directions (rank x count).
        The signal (count x modes) is how far one prior sd of each mode moves the data along them.
        """
        rows = contrast / np.linalg.norm(contrast) @ self.right
        share, directions = np.linalg.eigh(rows.T @ rows)
        estimable = directions[:, share > 1 - 1e-9]
        own = np.linalg.qr(rows @ estimable / self.values[:, None])[0]
        return own, own.T @ (rows * self.values[:, None] * self.sd)

    def all_tested(self) -> tuple[Array, Array]:
        """Return the same for all conditions together."""
        signal = self.right * self.sd * self.values[:, None, None]
        return np.eye(len(signal)), signal.reshape(len(signal), self.shape[0] * self.shape[1])

    def determined(self) -> int:
        """Return how many of the conditions' leading coefficients the design determines."""
        return int(((self.right[:, :, :FEWEST_MODES] ** 2).sum(axis=0) > 1 - 1e-9).sum())


def _fullest_fit(system: System) -> _ModeFit:
    """Use all the modes that the run affords, but none that makes a condition untestable.

    In a periodic design, enough modes of one condition can stand in for all of another.
    """
    most = affordable_basis_size(system.design)
    fit = _ModeFit(system, most)
    if len(fit.values) == fit.shape[0] * most:
        return fit
    fits = [_ModeFit(system, n) for n in range(most - 1, min(most, FEWEST_MODES) - 1, -1)]
    return max([fit, *fits], key=_ModeFit.determined)


def any_shape_test(
    system: System, contrasts: Array, information: Information
) -> Callable[[Block], BlockValues]:
    """Return the tests of a block: ``Σ w_j u_j² / s²``, with ``w = λ / (λ + WEIGHT · λ_max)``.

    λ are the eigenvalues of an effect's signal, u the data along their directions, and s² the
    residual variance of the whole fit. ``contrasts`` is (effects x conditions).
    """
    fit = _fullest_fit(system)
    spaces = [fit.tested(contrast) for contrast in contrasts]
    spaces.insert(fit.shape[0], fit.all_tested())
    tests = {}
    for index, (directions, signal) in enumerate(spaces):
        if directions.size and fit.dof >= MIN_DOF:
            strength, vectors = np.linalg.eigh(signal @ signal.T)
            weights = np.maximum(strength, 0) / (np.maximum(strength, 0) + WEIGHT * strength[-1])
            tests[index] = (directions @ vectors * np.sqrt(weights), RatioTail(weights, fit.dof))
    together = np.hstack([np.empty((len(fit.values), 0)), *(own for own, _ in tests.values())])
    starts = np.cumsum([0, *(own.shape[1] for own, _ in tests.values())])[:-1]
    summarise, factor = summariser(system, information)

    def test(block: Block) -> BlockValues:
        fitted = block.times(fit.basis)
        noise = penalised_residual(block.total, row_power(fitted)) / max(fit.dof, 1)
        z = np.full((len(noise), len(spaces)), np.nan)
        along = fitted @ block.like(together)
        for start, (index, (own, tail)) in zip(starts, tests.items(), strict=True):
            z[:, index] = tail.z(row_power(along[:, start : start + own.shape[1]]) / noise)
        return {"z": z, "summary": summarise(block), "noise": noise * factor}

    return test
