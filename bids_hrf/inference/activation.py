"""Calibrated tests of "no response". Nothing here depends on the method that estimates the curves.

A first pass tests for any plausible shape. The voxels that it finds teach the brain's own shape,
and a second pass tests for that and for the canonical one. The p-values are combined, so that a
common response is found with a t test's power, and a rare one is still found.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bids_hrf.arrays import Array
from bids_hrf.inference.any_shape import any_shape_test
from bids_hrf.inference.common_shape import CommonShapes, common_shapes
from bids_hrf.inference.known_shape import KnownShapeTest
from bids_hrf.inference.sufficient import Information, SufficientStatistics
from bids_hrf.inference.tails import combined_z, fdr_discoveries
from bids_hrf.model.contrasts import Contrast, omnibus_name
from bids_hrf.solver.problem import BlockValues, Problem
from bids_hrf.solver.system import Block, System

RESPONSIVE_FDR = 0.05  # of the voxels that priors are learned from
ANY_SHAPE = 0.15  # its weight in the combination
_FAR_WORSE = 8.0  # in log likelihood


@dataclass(frozen=True)
class Activation:
    """z (tests x voxels) of each condition, all together, and each contrast, in that order.

    What the design cannot determine is NaN. ``summary`` is the hand-over to the group.
    ``signed`` tests the size under the commonest of the ``common`` shapes; for all together it is
    NaN.
    """

    names: tuple[str, ...]
    z: Array
    summary: SufficientStatistics
    signed: Array
    common: CommonShapes

    @property
    def each(self) -> Array:
        """z of each condition."""
        return self.z[: len(self.summary.coefficients)]

    @property
    def omnibus(self) -> Array:
        """z of all conditions together."""
        return self.z[len(self.each)]

    def rates(self, level: float = RESPONSIVE_FDR) -> Array:
        """Return the share of voxels that respond to each condition."""
        return np.array([fdr_discoveries(z, level).mean() for z in self.each])

    def responsive(self, level: float = RESPONSIVE_FDR) -> Array:
        """Return the voxels that respond to all conditions together, or clearly to any one."""
        found = fdr_discoveries(self.omnibus, level)
        for z in self.each:
            found |= fdr_discoveries(z, level / len(self.each))
        return np.flatnonzero(found)


# Estimators get the tests as a function, because only those that learn from the data need them.
Tests = Callable[[], Activation]


def activation(problem: Problem, contrasts: Sequence[Contrast] = ()) -> Activation:
    """Test every voxel."""
    design = problem.design
    scales, each = problem.noise.test_scales, np.eye(len(design.conditions))
    if scales is not None:
        problem = replace(problem, noise=replace(problem.noise, run_scales=scales))
    sums = [[c.weights.get(name, 0.0) for name in design.conditions] for c in contrasts]
    effects = np.array([*each, *(row / design.each_scale for row in sums)])
    information = Information.of(problem)
    first = problem.run(lambda system: any_shape_test(system, effects, information), keep=True)
    common = common_shapes(problem, first["z"][:, : len(each) + 1].T)
    second = problem.run(
        lambda system: _combined_test(system, effects, common, first["z"]), keep=scales is None
    )
    names = (*design.conditions, omnibus_name(design.conditions), *(c.name for c in contrasts))
    summary = SufficientStatistics(information, first["summary"].transpose(1, 2, 0), first["noise"])
    return Activation(names, second["z"].T, summary, second["signed"].T, common)


def _combined_test(
    system: System, effects: Array, common: CommonShapes, any_shape: Array
) -> Callable[[Block], BlockValues]:
    tests = [KnownShapeTest(system, shape, effects) for shape in common.shapes]
    weights = np.r_[ANY_SHAPE, (1 - ANY_SHAPE) * common.shares]

    def test(block: Block) -> BlockValues:
        first, found = any_shape[block.voxels], [each(block) for each in tests]
        known = np.array([own.log_p for own in found])
        # Where a shape fits far worse than the other, its misfit could pass for a response.
        fits = np.array([own.fit for own in found])
        better = known[fits.argmax(axis=0), np.arange(len(first))]
        known = np.where((fits < fits.max(axis=0) - _FAR_WORSE)[:, :, None], better, known)
        logs = special.log_ndtr(-first.astype(float))
        logs = np.concatenate([logs[None], np.where(np.isnan(known), logs, known)])
        return {"z": combined_z(logs, weights), "signed": found[0].signed + 0 * first}

    return test
