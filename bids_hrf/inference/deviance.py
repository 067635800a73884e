"""This module tests the data against a given curve by Marrelec's deviance (eq. 10).

The deviance always uses the paper's model, whatever method estimates the curves. For ``ml`` the
model has no prior, and the deviance is the FIR F test. Under the prior, its nominal p-value is far
too conservative, so threshold ``stat-z`` instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np

from bids_hrf.arrays import Array, row_power
from bids_hrf.errors import InputError
from bids_hrf.inference.tails import many_log_f_tails
from bids_hrf.model.design import Design
from bids_hrf.model.priors import smoothness_root
from bids_hrf.solver.least_squares import identified
from bids_hrf.solver.problem import Analysis, BlockValues, Problem
from bids_hrf.solver.smoothness import EpsMap
from bids_hrf.solver.system import Block, System

_LOG_STEP = 0.25


@dataclass(frozen=True)
class Deviance:
    """This holds ρ(h₀) and q0 = -log10 of its nominal p, as (conditions, then omnibus x voxels)."""

    deviance: Array
    q0: Array


def deviance(problem: Problem, curve: Array | None = None, *, smooth: bool = True) -> Deviance:
    """Test the curves against ``curve``: (lags) or (conditions x lags), by default zero."""
    values = problem.run(deviance_analysis(problem.design, curve, smooth=smooth))
    return Deviance(values["deviance"].T, values["q0"].T)


def deviance_analysis(design: Design, curve: Array | None = None, *, smooth: bool) -> Analysis:
    """Return the test of ``deviance`` as an analysis that can share a pass over the data."""
    return partial(
        _smooth_deviance if smooth else _plain_deviance, null=_null_curves(design, curve)
    )


def _null_curves(design: Design, curve: Array | None) -> Array:
    shape = (len(design.conditions), len(design.grid.lags))
    curve = np.zeros(shape) if curve is None else np.asarray(curve, float)
    if curve.shape not in (shape, shape[1:]) or not np.isfinite(curve).all():
        raise InputError(
            f"The curve to test has shape {curve.shape}. It needs a finite value at each of the "
            f"{shape[1]} lags, for all conditions or for each of the {shape[0]}."
        )
    return np.broadcast_to(curve, shape)[:, design.grid.free] * design.each_scale[:, None]


def _with_tail(forms: Array, scale: Array, design: Design, dof: int) -> BlockValues:
    """Return ρ and q0. The F distribution applies to ρ divided by the number of unknowns tested."""
    rho = np.maximum(forms, 0) / scale[:, None]
    parts = ((rho[:, :-1], design.grid.n_free), (rho[:, -1:], design.n_unknowns))
    logs = np.hstack([many_log_f_tails(part / size, size, dof) for part, size in parts])
    return {"deviance": rho, "q0": logs / -np.log(10)}


def _smooth_deviance(system: System, null: Array) -> Callable[[Block], BlockValues]:
    """Return the test of eq. 10, ``ρ = (h - h₀)ᵗ V⁻¹ (h - h₀) / s²``.

    V is ``(XᵗJX + ε² Q)⁻¹``, or one condition's block of it. ``null`` is h₀ (conditions x free
    lags).
    """
    design, model = system.design, EpsMap(system)
    spectrum, root = model.spectrum, smoothness_root(design.grid)
    # Work with second differences, for which the prior is the identity.
    rough = np.linalg.solve(root, null.T).T
    vectors = spectrum.vectors.reshape(len(null), len(root), -1)
    unseen = (np.eye(len(root)) - vectors @ vectors.mT) * (not spectrum.complete)
    null_fit = system.root @ null.ravel()

    @cache
    def precision(level: int) -> Array:
        weight = np.exp(level * _LOG_STEP)
        covariance = (vectors / (spectrum.values + weight)) @ vectors.mT + unseen / weight
        return np.linalg.inv(covariance).astype(np.float32)

    def test(block: Block) -> BlockValues:
        fit = model.fit(block)
        # In units of the noise, so that single precision holds any data.
        order = np.argsort(fit.weight)
        difference = fit.shrunk.take(order, 0) @ block.like(spectrum.vectors.T)
        if rough.any():
            difference -= block.like(rough.ravel())
        difference *= block.like(1 / np.sqrt(fit.scale[order]))[:, None]
        difference = np.asarray(difference, np.float32).reshape(-1, *null.shape).transpose(1, 0, 2)
        # A condition's precision is nearly linear in the weight: interpolate between levels.
        levels = np.floor(np.log(fit.weight[order]) / _LOG_STEP).astype(int)
        share = (fit.weight[order] / np.exp(levels * _LOG_STEP) - 1) / np.expm1(_LOG_STEP)
        products = np.empty((2, *difference.shape), np.float32)
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(levels)) + 1, len(levels)]):
            for above, out in enumerate(products[:, :, start:stop]):
                np.matmul(difference[:, start:stop], precision(int(levels[start]) + above), out=out)
        low, high = np.einsum("jcvk,cvk->jcv", products, difference)
        forms = np.empty((len(order), len(null) + 1))
        forms[order, :-1] = ((low + share * (high - low)) * fit.scale[order]).T
        forms[:, -1] = fit.explained + null_fit @ null_fit - 2 * block.times(null_fit)
        forms[:, -1] += fit.weight * (rough**2).sum()
        return _with_tail(forms, fit.scale, design, model.dof)

    return test


def _plain_deviance(system: System, null: Array) -> Callable[[Block], BlockValues]:
    fit = identified(system)
    vectors = fit.spectrum.vectors.reshape(*null.shape, -1)
    precision = np.linalg.inv((vectors * fit.gains) @ vectors.mT)

    def test(block: Block) -> BlockValues:
        posterior = fit.solve(block)
        difference = posterior.mean - null.ravel()
        parts = difference.reshape(-1, *null.shape).transpose(1, 0, 2)
        by_condition = np.einsum("cvk,cvk->vc", parts @ precision, parts)
        forms = np.column_stack([by_condition, row_power(difference @ system.root.T)])
        return _with_tail(forms, posterior.noise_variance, system.design, fit.dof)

    return test
