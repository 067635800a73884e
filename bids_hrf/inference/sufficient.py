"""This module computes the sufficient statistics that a fit stores for the group level.

Each condition is described by its coefficients on the broad prior's basis functions. Let S hold the
whitened regressors of all of them, with drift and confounds removed. The sufficient statistics are
``G = SᵗS`` and ``b = Sᵗy``. In many designs G is singular, so one subject's data cannot determine
all coefficients, and the group level solves for the curve. Each voxel stores ``θ = (G + E)⁻¹ b``,
with a ridge E too small to shrink what the design measures, and the fit stores G and E. The group
level recovers ``b = (G + E) θ``.

θ is stored and not b, because θ means the same under every noise model and slice time. So one G
serves all voxels of a fit, and θ can be averaged over a region.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.model.design import Design
from bids_hrf.model.priors import broad_basis
from bids_hrf.model.trial_covariates import TrialSummary
from bids_hrf.settings import USUAL_PEAK
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.system import Block, System

MOST_FUNCTIONS = 10
MOST_COEFFICIENTS = 600  # over all conditions; G grows as their square
RIDGE = 1e-4  # of a condition's strength, like a prior that expects a z of 100
_LOST = 1e-9  # of the strength before cleaning, below which a condition is lost in the drift


@dataclass(frozen=True)
class Information:
    """This describes what one fit's design measures, for C conditions and K basis functions.

    ``basis`` (K x lags) is orthonormal, with the prior ``variances`` (K), the first being 1.
    ``gram`` (CK x CK) is G and ``ridge`` (CK) the diagonal of E, ordered by condition, then basis
    function. ``unreliable`` names conditions whose coefficients are too noisy to give a curve.
    ``peak`` is where the basis expects a response to peak. A weighted curve's coefficients give the
    response to a weight equal to its entry in ``scales``. ``trials`` summarises the fit's trials.
    """

    conditions: tuple[str, ...]
    lags: Array
    basis: Array
    variances: Array
    gram: Array
    ridge: Array
    unreliable: tuple[str, ...] = ()
    peak: float = USUAL_PEAK
    scales: dict[str, float] = field(default_factory=dict)
    trials: TrialSummary = field(default_factory=TrialSummary)

    @property
    def modes(self) -> Array:
        """This is an alias of ``basis``."""
        return self.basis

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the information of a problem's design under its commonest noise model.

        Over slice times the errors ``(G + E)⁻¹`` are averaged, not G, so that a shape counts as
        measured only if every slice measures it.
        """
        design, coarse = problem.design, problem.coarse()
        basis, variances = _basis(design)
        systems = [coarse.system(voxels[0]) for voxels in coarse.groups()]
        grams = [(part := _regressors(system, basis)).T @ part for system in systems]
        floor = _LOST * max(np.abs(part).max() for part in systems[0].whitened) ** 2 or _LOST
        ridge = np.outer(RIDGE * strengths(grams[0], variances) + floor, 1 / variances).ravel()
        gram = grams[0]
        if grams[1:]:
            errors = [np.linalg.inv(matrix + np.diag(ridge)) for matrix in grams]
            gram = np.linalg.inv(np.mean(errors, axis=0)) - np.diag(ridge)
        padded = design.grid.padded(basis.T)
        return cls(
            design.conditions,
            design.grid.lags,
            padded,
            variances,
            gram,
            ridge,
            (),
            design.grid.peak,
            design.scales,
            design.trials,
        )

    def recentred(self, centres: Mapping[str, float]) -> tuple[Self, Array | None]:
        """Centre the trial covariates at other values. Return that design, and the map of its θ.

        Raising a centre by δ takes δ times its carriers' regressors from the covariate's. So
        ``S' = S A``, ``G' = Aᵗ G A`` and ``θ' = (G' + E)⁻¹ Aᵗ (G + E) θ``.
        """
        if not self.trials.centres:
            return self, None
        moved, index = np.eye(len(self.conditions)), self.conditions.index
        for name, own in self.trials.centres.items():
            carriers = list(map(index, self.trials.carriers[name]))
            moved[carriers, index(name)] = (own - centres[name]) / self.scales[name]
        change, ridge = np.kron(moved, np.eye(len(self.variances))), np.diag(self.ridge)
        gram = change.T @ self.gram @ change
        return replace(self, gram=gram), np.linalg.solve(
            gram + ridge, change.T @ (self.gram + ridge)
        )


@dataclass(frozen=True)
class SufficientStatistics:
    """This holds all that the group level needs from one fit.

    ``coefficients`` (conditions x basis functions x voxels) are θ. Each voxel has
    ``cov(b) = noise G``.
    """

    information: Information
    coefficients: Array
    noise: Array

    def typical_variance(self) -> Array:
        """Return the sampling variance of θ at the median noise (conditions x basis functions)."""
        info = self.information
        inverse = np.linalg.inv(info.gram + np.diag(info.ridge))
        unit = ((inverse @ info.gram) * inverse).sum(axis=1).reshape(len(info.conditions), -1)
        return unit * np.nanmedian(self.noise)

    def averaged(self, members: Sequence[Array]) -> Self:
        """Return the statistics of the mean of each set of voxels, or NaN for a set without data.

        The correlation of the voxels' noise is unknown, so the mean gets their average noise
        variance.
        """
        usable = [voxels[np.isfinite(self.noise[voxels])] for voxels in members]
        coefficients, noise = (
            np.stack([values[..., v].sum(axis=-1) / (len(v) or np.nan) for v in usable], axis=-1)
            for values in (self.coefficients, self.noise)
        )
        return type(self)(self.information, coefficients, noise)

    def amplitudes(self) -> Array:
        """Return each condition's signed amplitude (conditions x voxels), times its √strength.

        The amplitude is the first coefficient under a strong ridge, because the first coefficient
        of θ can be mostly noise. ``strengths`` defines the strength.
        """
        info, count = self.information, len(self.information.variances)
        ridge = np.diag(info.ridge)
        weights = np.linalg.solve(info.gram + 0.1 * ridge / RIDGE, info.gram + ridge)[::count]
        weights *= np.sqrt(info.ridge[::count, None] / RIDGE)
        flat = self.coefficients.reshape(len(ridge), -1)
        return weights.astype(flat.dtype) @ flat


def strengths(gram: Array, variances: Array) -> Array:
    """Return each condition's strength (... x C): the top eigenvalue of its prior-scaled G."""
    count = len(variances)
    size = gram.shape[-1] // count
    blocks = np.einsum("...ckcl->...ckl", gram.reshape(*gram.shape[:-2], size, count, size, count))
    return np.linalg.eigvalsh(blocks * np.sqrt(np.outer(variances, variances)))[..., -1]


def _basis(design: Design) -> tuple[Array, Array]:
    basis, variances = broad_basis(design.grid)
    count = int(np.clip(MOST_COEFFICIENTS // len(design.conditions), 2, MOST_FUNCTIONS))
    return basis[:, :count], variances[:count] / variances[0]


def _regressors(system: System, basis: Array) -> Array:
    """Return S in the system's coordinates (rows of its root x CK)."""
    return (system.root.reshape(-1, len(basis)) @ basis).reshape(len(system.root), -1)


def coefficient_solver(
    system: System, typical: Information
) -> tuple[Callable[[Block], Array], float]:
    """Return a function that gives a block's θ (voxels x C x K), and a factor for the noise.

    The factor converts this system's noise variance to the one that goes with the ``typical`` G.
    """
    regressors = _regressors(system, typical.basis[:, system.design.grid.free].T)
    gram = regressors.T @ regressors
    weights = np.linalg.solve(gram + np.diag(typical.ridge), regressors.T).T
    usual, actual = ((np.diag(g) / typical.ridge).sum() for g in (typical.gram, gram))
    shape = (-1, len(typical.conditions), len(typical.variances))
    return lambda block: block.times(weights).reshape(shape), usual / actual if actual else 1.0
