"""This module defines what every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from bids_hrf.arrays import Array
from bids_hrf.model.learned_prior import LearnedPrior
from bids_hrf.notes import Note
from bids_hrf.solver.system import Block, System


@dataclass(frozen=True)
class Posterior:
    """This is the estimate for one block of voxels. The first axis is always the voxel.

    ``mean`` has a column for each unknown. ``variance`` has one for each condition and each
    of ``LagGrid.readout``'s values. ``maps`` hold one value for each voxel, and ``stats`` one for
    each voxel and condition; their keys become the ``desc-`` and ``stat-`` of files.
    """

    mean: Array
    variance: Array
    noise_variance: Array
    maps: dict[str, Array] = field(default_factory=dict)
    stats: dict[str, Array] = field(default_factory=dict)


Solver = Callable[[Block], Posterior]


@dataclass(frozen=True)
class Estimator:
    """This is a method that is ready to run: ``prepare`` turns a system into its blocks' solver."""

    prepare: Callable[[System], Solver]
    notes: tuple[Note, ...] = ()
    prior: LearnedPrior | None = None
