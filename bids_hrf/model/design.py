"""The design of one fit: ``y = X h + P l + noise`` for any number of conditions and runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bids_hrf import limits
from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.errors import InputError
from bids_hrf.model.drift import drift_basis
from bids_hrf.model.events import Events, lag_weights, sorted_conditions, unit_durations
from bids_hrf.model.lags import LagGrid
from bids_hrf.notes import name_some
from bids_hrf.settings import ModelSettings

MIN_DOF = 5


@dataclass(frozen=True)
class RunDesign:
    """One run: when each volume was sampled, its events, and its orthonormal nuisance basis."""

    times: Array
    events: Events
    nuisance: Array

    @property
    def dof(self) -> int:
        """Scans less nuisance terms."""
        return len(self.times) - self.nuisance.shape[1]

    def cleaned(self, series: Array) -> Array:
        """Remove drift and confounds from (scans x columns)."""
        return series - self.nuisance @ (self.nuisance.T @ series)


@dataclass(frozen=True)
class Design:
    """Runs that share one curve for each condition. Unknowns are ordered by condition, then lag."""

    runs: tuple[RunDesign, ...]
    conditions: tuple[str, ...]
    unit_durations: Array
    grid: LagGrid
    nearest: bool = False

    @property
    def n_unknowns(self) -> int:
        """Conditions x free lags."""
        return len(self.conditions) * self.grid.n_free

    @property
    def n_scans(self) -> int:
        """Scans in all runs."""
        return sum(len(run.times) for run in self.runs)

    @property
    def dof(self) -> int:
        """Scans less nuisance terms in all runs (Marrelec's L - M)."""
        return sum(run.dof for run in self.runs)

    def index(self, condition: str) -> int:
        """Return the position of a condition."""
        return condition_index(self.conditions, condition)

    def columns(self, run: int) -> Array:
        """Return the position of each event's condition."""
        position = {name: index for index, name in enumerate(self.conditions)}
        return np.array([position[name] for name in self.runs[run].events.condition], int)

    def _weights(self, run: int, delay: float) -> Iterator[tuple[Array, Array, Array]]:
        times, events = self.runs[run].times + delay, self.runs[run].events
        units = self.unit_durations[self.columns(run)]
        return lag_weights(times, events, units, self.grid, self.nearest)

    def matrix(self, run: int = 0, delay: float = 0.0) -> Array:
        """Return one run's X (scans x unknowns), for voxels sampled ``delay`` seconds later."""
        matrix = np.zeros(len(self.runs[run].times) * self.n_unknowns)
        first = self.columns(run) * self.grid.n_free
        for scan, event, weights in self._weights(run, delay):
            cells = (scan * self.n_unknowns + first[event])[:, None] + np.arange(self.grid.n_free)
            matrix += np.bincount(cells.ravel(), weights.ravel(), len(matrix))
        return matrix.reshape(-1, self.n_unknowns)

    def trial_regressors(self, shapes: Array, run: int = 0, delay: float = 0.0) -> Array:
        """Return one regressor for each event (scans x events), for (conditions x free lags)."""
        matrix = np.zeros((len(self.runs[run].times), len(self.runs[run].events.onset)))
        for scan, event, weights in self._weights(run, delay):
            matrix[scan, event] = (weights * shapes[self.columns(run)[event]]).sum(axis=1)
        return matrix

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
    """Return one item for each run, from a list of them or one that they share."""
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
) -> Design:
    """Build the design of one run, or of a list of runs.

    ``events`` is a table with ``onset``, ``duration`` and ``trial_type``; ``scan_times`` gives the
    time of each volume in seconds on the same clock; ``confounds`` is (scans x columns).
    ``drift_bases`` (scans x terms) replaces the drift that ``settings`` describe.
    """
    settings = settings or ModelSettings()
    tables = list(events) if isinstance(events, list | tuple) else [events]
    times = [_checked_times(item) for item in per_run(scan_times, len(tables), "scan time arrays")]
    run_events = [Events.from_table(table) for table in tables]
    if settings.ignore_durations:
        run_events = [replace(item, duration=0 * item.duration) for item in run_events]
    conditions = sorted_conditions(name for item in run_events for name in item.condition)
    grid = LagGrid.from_settings(settings, repetition_time(times))
    check_size(len(conditions), grid.n_free, sum(map(len, times)))
    runs = tuple(
        RunDesign(run_times, item, _nuisance(run_times, drift, columns, settings))
        for run_times, item, drift, columns in zip(
            times,
            run_events,
            per_run(drift_bases, len(tables), "drift bases"),
            per_run(confounds, len(tables), "confound tables"),
            strict=True,
        )
    )
    units = unit_durations(run_events, conditions)
    design = Design(runs, conditions, units, grid, settings.onset_grid == "nearest")
    _check_usable(design)
    return design


def repetition_time(times: Sequence[Array]) -> float:
    """Return the usual time between scans; the longest, if runs differ."""
    return round(max(float(np.median(np.diff(item))) for item in times), 6)


def check_size(n_conditions: int, n_free: int, n_scans: int) -> None:
    """Refuse a model that is past the stated limits."""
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
            (run.events.onset + lags[0] < run.times[-1])
            & (run.events.onset + run.events.duration + lags[-1] > run.times[0])
        ).any()
        for run in design.runs
    ):
        raise InputError("No event falls within the scans. Are all times in seconds?")
