"""This module builds the design of one fit, ``y = X h + P l + noise``, over conditions and runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bids_hrf import limits
from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.errors import InputError, UsageError
from bids_hrf.methods import METHODS
from bids_hrf.model.drift import drift_basis
from bids_hrf.model.events import Events, lag_weights, sorted_conditions, unit_durations
from bids_hrf.model.lags import LagGrid
from bids_hrf.model.modulators import Weighted, carriers, curve_scales
from bids_hrf.model.trial_covariates import TrialSummary, covariate_weights
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import ModelSettings

MIN_DOF = 5


@dataclass(frozen=True)
class RunDesign:
    """This holds one run's scan times, its events and its orthonormal nuisance basis."""

    times: Array
    events: Events
    nuisance: Array
    weighted: Weighted = field(default_factory=Weighted.joined)

    @property
    def dof(self) -> int:
        """The degrees of freedom are the scans minus the nuisance terms."""
        return len(self.times) - self.nuisance.shape[1]

    def cleaned(self, series: Array) -> Array:
        """Remove drift and confounds from (scans x columns)."""
        return series - self.nuisance @ (self.nuisance.T @ series)


@dataclass(frozen=True)
class Design:
    """This is the design of one or more runs that share one curve for each condition.

    Unknowns are ordered by condition, then by lag. A curve of weighted events, such as a parametric
    modulator's, counts as a condition too. Its weights are divided by its entry in ``scales``, so
    that no prior or test depends on their unit. Results are converted back to that unit.
    The curve of a trial covariate is such a weighted one. ``trials`` summarises the trials for
    comparisons, and ``notes`` says what was assumed of them.
    """

    runs: tuple[RunDesign, ...]
    conditions: tuple[str, ...]
    unit_durations: Array
    grid: LagGrid
    nearest: bool = False
    scales: dict[str, float] = field(default_factory=dict)
    trials: TrialSummary = field(default_factory=TrialSummary)
    notes: tuple[Note, ...] = ()

    @property
    def is_weighted(self) -> Array:
        """This mask is true for the conditions whose events have weights."""
        return np.array([name in self.scales for name in self.conditions])

    @property
    def each_scale(self) -> Array:
        """This gives each condition's entry in ``scales``, or 1 if it has no weights."""
        return np.array([self.scales.get(name, 1.0) for name in self.conditions])

    @property
    def n_unknowns(self) -> int:
        """The number of unknowns is that of conditions times that of free lags."""
        return len(self.conditions) * self.grid.n_free

    @property
    def n_scans(self) -> int:
        """This is the number of scans in all runs."""
        return sum(len(run.times) for run in self.runs)

    @property
    def dof(self) -> int:
        """The degrees of freedom are all runs' scans minus nuisance terms (Marrelec's L - M)."""
        return sum(run.dof for run in self.runs)

    def index(self, condition: str) -> int:
        """Return the position of a condition."""
        return condition_index(self.conditions, condition)

    def columns(self, run: int) -> Array:
        """Return the position of each trial's condition."""
        return self._columns(self.runs[run].events)

    def _columns(self, events: Events) -> Array:
        position = {name: index for index, name in enumerate(self.conditions)}
        return np.array([position[name] for name in events.condition], int)

    def _weights(
        self, run: int, events: Events, delay: float
    ) -> Iterator[tuple[Array, Array, Array]]:
        units = self.unit_durations[self._columns(events)]
        return lag_weights(self.runs[run].times + delay, events, units, self.grid, self.nearest)

    def matrix(self, run: int = 0, delay: float = 0.0) -> Array:
        """Return one run's X (scans x unknowns), for voxels sampled ``delay`` seconds later."""
        part, lags = self.runs[run], np.arange(self.grid.n_free)
        matrix = np.zeros(len(part.times) * self.n_unknowns)
        for events, weight in ((part.events, 1), (part.weighted, part.weighted.weight)):
            columns = self._columns(events)
            first, gain = columns * len(lags), weight / self.each_scale[columns]
            for scan, event, weights in self._weights(run, events, delay) if len(first) else ():
                cells = (scan * self.n_unknowns + first[event])[:, None] + lags
                weights *= gain[event, None]
                matrix += np.bincount(cells.ravel(), weights.ravel(), len(matrix))
        return matrix.reshape(-1, self.n_unknowns)

    def trial_regressors(self, shapes: Array, run: int = 0, delay: float = 0.0) -> Array:
        """Return each event's regressor (scans x events), given (conditions x free lags) shapes."""
        events = self.runs[run].events
        matrix = np.zeros((len(self.runs[run].times), len(events.onset)))
        for scan, event, weights in self._weights(run, events, delay):
            matrix[scan, event] = (weights * shapes[self._columns(events)[event]]).sum(axis=1)
        return matrix

    def unweighted(self) -> Self:
        """Return the design without its weighted events, which may leave it with no condition."""
        if not self.scales:
            return self
        names = sorted_conditions(name for run in self.runs for name in run.events.condition)
        units = self.unit_durations[[self.index(name) for name in names]]
        runs = tuple(replace(run, weighted=Weighted.joined()) for run in self.runs)
        return replace(self, runs=runs, conditions=names, unit_durations=units, scales={})

    def regressors(self, shapes: Array, run: int = 0, delay: float = 0.0) -> Array:
        """Return one run's regressors (scans x conditions x shapes) for (free lags x shapes)."""
        return self.matrix(run, delay).reshape(-1, len(self.conditions), len(shapes)) @ shapes

    def with_runs(self, runs: Sequence[RunDesign]) -> Self:
        """Return the design of other runs, with the same conditions and units."""
        return replace(self, runs=tuple(runs))


def condition_index(conditions: Sequence[str], condition: str) -> int:
    """Return the position of a condition, or raise ``InputError``."""
    if condition not in conditions:
        raise InputError(f"There is no condition {condition!r}. Use {name_some(conditions, 12)}.")
    return conditions.index(condition)


def per_run(value: Any, n_runs: int, what: str) -> list[Any]:
    """Return one item for each run, given either a list of them or one item that all runs share."""
    if not isinstance(value, list | tuple) or all(np.isscalar(item) for item in value):
        return [value] * n_runs
    if len(value) != n_runs:
        raise InputError(f"There are {n_runs} runs but {len(value)} {what}. Give one for each run.")
    return list(value)


def build_design(
    events: Any,
    scan_times: Any,
    confounds: Any = None,
    settings: ModelSettings | None = None,
    drift_bases: Any = None,
    weighted: Sequence[Weighted] = (),
    trial_covariates: Sequence[str] = (),
) -> Design:
    """Build the design of one run, or of a list of runs.

    ``events`` is a table with ``onset``, ``duration`` and ``trial_type``; ``scan_times`` gives the
    time of each volume in seconds on the same clock; ``confounds`` is (scans x columns).
    ``drift_bases`` (scans x terms) replaces the drift that ``settings`` describe. ``weighted``
    has each run's events with weights. ``trial_covariates`` are events columns to adjust for.
    """
    settings = settings or ModelSettings()
    tables = list(events) if isinstance(events, list | tuple) else [events]
    times = [_checked_times(item) for item in per_run(scan_times, len(tables), "scan time arrays")]
    run_events = [Events.from_table(table) for table in tables]
    weighted = weighted or [Weighted.joined()] * len(tables)
    if settings.ignore_durations:
        run_events = [replace(item, duration=0 * item.duration) for item in run_events]
        weighted = [replace(item, duration=0 * item.duration) for item in weighted]
    units = _units(run_events, weighted, settings.duration_unit)
    slopes = sorted_conditions(name for item in weighted for name in item.condition)
    weights, trials, notes = covariate_weights(tables, trial_covariates, slopes)
    units |= {name: max(units[c] for c in trials.carriers[name]) for name in weights}
    weighted = _with_covariates(run_events, weighted, weights, units)
    conditions, slopes = sorted_conditions(units), sorted_conditions([*slopes, *weights])
    check_method(settings.method, slopes)
    grid = LagGrid.from_settings(settings, repetition_time(times))
    check_size(len(conditions), grid.n_free, sum(map(len, times)))
    runs = tuple(
        RunDesign(run_times, item, _nuisance(run_times, drift, columns, settings), more)
        for run_times, item, more, drift, columns in zip(
            times,
            run_events,
            weighted,
            per_run(drift_bases, len(tables), "drift bases"),
            per_run(confounds, len(tables), "confound tables"),
            strict=True,
        )
    )
    scales = dict(zip(slopes, curve_scales(weighted, slopes).tolist(), strict=True))
    design = Design(
        runs,
        conditions,
        np.array([units[name] for name in conditions]),
        grid,
        settings.onset_grid == "nearest",
        scales,
        replace(trials, unit_durations=units),
        tuple(notes),
    )
    _check_usable(design)
    return design


def _units(
    events: Sequence[Events], weighted: Sequence[Weighted], common: float | None
) -> dict[str, float]:
    """Return each curve's unit duration. A modulator has that of its condition."""
    names = sorted_conditions(name for item in (*events, *weighted) for name in item.condition)
    carrier = carriers(events, weighted)
    units = unit_durations([*events, *weighted], [carrier.get(name, name) for name in names])
    return {name: common or unit for name, unit in zip(names, units.tolist(), strict=True)}


def _with_covariates(
    events: Sequence[Events],
    weighted: Sequence[Weighted],
    weights: dict[str, Array],
    units: dict[str, float],
) -> list[Weighted]:
    """Add the trial covariates' events, each scaled as it is in its own condition."""
    joined, start = list(weighted), 0
    for index, run in enumerate(events if weights else ()):
        rows, start = slice(start, start + len(run.onset)), start + len(run.onset)
        own, parts = np.array([units[name] or 1.0 for name in run.condition]), []
        for name, values in weights.items():
            factor = np.where(run.duration > 0, units[name] / own, 1)
            parts.append((name, run.onset, run.duration, values[rows] * factor))
        both = zip(vars(joined[index]).values(), vars(Weighted.joined(parts)).values(), strict=True)
        joined[index] = Weighted(*map(np.concatenate, both))
    return joined


def repetition_time(times: Sequence[Array]) -> float:
    """Return the median time between scans. If runs differ, return the longest."""
    return round(max(float(np.median(np.diff(item))) for item in times), 6)


def check_method(method: str, weighted: Sequence[str]) -> None:
    """Refuse weighted curves in a method that gives a voxel one curve for all conditions."""
    if weighted and METHODS[method].decides:
        raise UsageError(
            f"--method {method} has one curve for each voxel, which is on or off, so it cannot fit "
            f"the weights of {name_some(weighted)}. Choose another method."
        )


def check_size(n_conditions: int, n_free: int, n_scans: int) -> None:
    """Refuse a model that is larger than ``bids_hrf.limits`` allows."""
    unknowns = n_conditions * n_free
    for size, limit, what in (
        (n_conditions, limits.MAX_CONDITIONS, "conditions"),
        (unknowns, limits.MAX_UNKNOWNS, "unknowns (conditions x lags)"),
        (unknowns * n_scans, limits.MAX_DESIGN_CELLS, "design cells (scans x unknowns)"),
    ):
        if size > limit:
            raise InputError(
                f"The model has {size:,} {what}; the limit is {limit:,}. Choose a coarser "
                "--condition-column, fewer --conditions, a longer --hrf-step or --fit-level run."
            )


def _checked_times(times: Any) -> Array:
    times = np.asarray(times, float)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("Scan times need one finite value a volume, such as np.arange(n) * tr.")
    if (np.diff(times) <= 0).any():
        raise InputError("Scan times must increase. Give several runs as a list, not joined.")
    return times


def _nuisance(times: Array, drift: Any, confounds: Any, settings: ModelSettings) -> Array:
    parts = [np.ones((len(times), 1)), drift_basis(times, settings) if drift is None else drift]
    if confounds is not None:
        parts.append(confounds)
    parts = [np.asarray(part, float) for part in parts]
    for part in parts:
        if len(part) != len(times) or not np.isfinite(part).all():
            raise InputError(
                f"Drift and confounds need a finite value for each of the {len(times)} scans, but "
                f"have {len(part)} rows and {(~np.isfinite(part)).sum()} missing values."
            )
    return orthonormal_basis(np.column_stack(parts))


def _check_usable(design: Design) -> None:
    if design.dof < MIN_DOF or min(run.dof for run in design.runs) < 1:
        run = min(design.runs, key=lambda run: run.dof)
        raise InputError(
            f"A run of {len(run.times)} scans has {run.nuisance.shape[1]} drift and confound "
            "terms, which leaves too little to fit. Use fewer --confounds, or leave the run out."
        )
    lags = design.grid.lags
    if not any(
        (
            (events.onset + lags[0] < run.times[-1])
            & (events.onset + events.duration + lags[-1] > run.times[0])
        ).any()
        for run in design.runs
        for events in (run.events, run.weighted)
    ):
        raise InputError("No event falls within the scans. Are all times in seconds?")
