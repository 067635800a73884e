"""What a fit hands on to the group: each condition's coefficients on the broad prior's modes.

With S the whitened regressors of all conditions' modes, less drift and confounds, the fit is
summed up by ``G = SᵗS`` and ``b = Sᵗy``. Many designs leave G singular, so nothing that matters
is decided here. The voxel stores ``θ = (G + E)⁻¹ b``, with a ridge E too small to shrink what the
design measures, and the fit stores G and E. The group gets ``b = (G + E) θ`` back from those.

θ is stored and not b, because θ means the same under every noise model and slice time. So one G
serves all voxels of a fit, and θ can be averaged over a region.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.model.design import Design
from bids_hrf.model.priors import broad_basis
from bids_hrf.settings import USUAL_PEAK
from bids_hrf.solver.problem import Problem
from bids_hrf.solver.system import Block, System

MOST_MODES = 10
MOST_COEFFICIENTS = 600  # over all conditions; G grows as their square
RIDGE = 1e-4  # of a condition's strength: as a prior that expects a z of 100
_LOST = 1e-9  # of the strength before cleaning, below which a condition is lost in the drift


@dataclass(frozen=True)
class Information:
    """What one fit's design measures, for C conditions and K modes.

    ``modes`` (K x lags) are orthonormal, with the prior ``variances`` (K), the first being 1.
    ``gram`` (CK x CK) is G and ``ridge`` (CK) the diagonal of E, ordered by condition, then mode.
    ``unreliable`` names conditions whose coefficients are too noisy to give a curve. ``peak`` is
    where the modes expect a response to peak. The coefficients of a curve with weights are for
    as many units as ``scales`` gives it.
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

    @property
    def modes(self) -> Array:
        """This is an alias of ``basis``."""
        return self.basis

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return that of the commonest noise model.

        Over slice times the errors ``(G + E)⁻¹`` are averaged, not G, so that a shape counts as
        measured only if every slice measures it.
        """
        design, coarse = problem.design, problem.coarse()
        modes, variances = _modes(design)
        systems = [coarse.system(voxels[0]) for voxels in coarse.groups()]
        grams = [(part := _regressors(system, modes)).T @ part for system in systems]
        floor = _LOST * max(np.abs(part).max() for part in systems[0].whitened) ** 2 or _LOST
        ridge = np.outer(RIDGE * strengths(grams[0], variances) + floor, 1 / variances).ravel()
        gram = grams[0]
        if grams[1:]:
            errors = [np.linalg.inv(each + np.diag(ridge)) for each in grams]
            gram = np.linalg.inv(np.mean(errors, axis=0)) - np.diag(ridge)
        padded = design.grid.padded(modes.T)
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
        )


@dataclass(frozen=True)
class SufficientStatistics:
    """``coefficients`` (conditions x modes x voxels) are θ. A voxel has ``cov(b) = noise G``."""

    information: Information
    coefficients: Array
    noise: Array

    def typical_variance(self) -> Array:
        """Return the sampling variance of θ at the median noise (conditions x modes)."""
        known = self.information
        inverse = np.linalg.inv(known.gram + np.diag(known.ridge))
        unit = ((inverse @ known.gram) * inverse).sum(axis=1).reshape(len(known.conditions), -1)
        return unit * np.nanmedian(self.noise)

    def averaged(self, members: Sequence[Array]) -> Self:
        """Return the summary of the mean of each set of voxels; NaN for one without data.

        How the voxels' noise correlates is not known, so the mean is given that of one of them.
        """
        usable = [voxels[np.isfinite(self.noise[voxels])] for voxels in members]
        coefficients, noise = (
            np.stack([each[..., v].sum(axis=-1) / (len(v) or np.nan) for v in usable], axis=-1)
            for each in (self.coefficients, self.noise)
        )
        return type(self)(self.information, coefficients, noise)

    def sizes(self) -> Array:
        """Return each condition's signed size (conditions x voxels), times its design's √strength.

        It is the first coefficient under a strong ridge. That in θ can be mostly noise.
        """
        known, count = self.information, len(self.information.variances)
        ridge = np.diag(known.ridge)
        weights = np.linalg.solve(known.gram + 0.1 * ridge / RIDGE, known.gram + ridge)[::count]
        weights *= np.sqrt(known.ridge[::count, None] / RIDGE)
        flat = self.coefficients.reshape(len(ridge), -1)
        return weights.astype(flat.dtype) @ flat


def strengths(gram: Array, variances: Array) -> Array:
    """Return each condition's strength (... x C): the top eigenvalue of its prior-scaled G."""
    count = len(variances)
    size = gram.shape[-1] // count
    blocks = np.einsum("...ckcl->...ckl", gram.reshape(*gram.shape[:-2], size, count, size, count))
    return np.linalg.eigvalsh(blocks * np.sqrt(np.outer(variances, variances)))[..., -1]


def _modes(design: Design) -> tuple[Array, Array]:
    modes, variances = broad_basis(design.grid)
    count = int(np.clip(MOST_COEFFICIENTS // len(design.conditions), 2, MOST_MODES))
    return modes[:, :count], variances[:count] / variances[0]


def _regressors(system: System, modes: Array) -> Array:
    """Return S in the system's coordinates (rows of its root x CK)."""
    return (system.root.reshape(-1, len(modes)) @ modes).reshape(len(system.root), -1)


def summariser(system: System, typical: Information) -> tuple[Callable[[Block], Array], float]:
    """Return the function that gives a block's θ (voxels x conditions x modes), and a factor.

    The factor turns this system's noise variance into that which goes with the ``typical`` G.
    """
    regressors = _regressors(system, typical.basis[:, system.design.grid.free].T)
    gram = regressors.T @ regressors
    weights = np.linalg.solve(gram + np.diag(typical.ridge), regressors.T).T
    usual, own = ((np.diag(each) / typical.ridge).sum() for each in (typical.gram, gram))
    shape = (-1, len(typical.conditions), len(typical.variances))
    return lambda block: block.times(weights).reshape(shape), usual / own if own else 1.0
