"""This module holds events as arrays, and turns them into regressors on a grid of lags."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.model.lags import LagGrid

DEFAULT_CONDITION = "event"
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Events:
    """This holds one run's onsets and durations in seconds, and each event's condition."""

    onset: Array
    duration: Array
    condition: Array

    @classmethod
    def from_table(cls, table: Any) -> Self:
        """Read a data frame or a dict with ``onset`` and optional ``duration``, ``trial_type``."""
        if isinstance(table, cls):
            return table
        try:
            onset = np.asarray(table["onset"], float).reshape(-1)
            duration = np.asarray(table.get("duration", 0.0), float) + np.zeros_like(onset)
            names = np.asarray(table.get("trial_type", DEFAULT_CONDITION), object)
            names = np.broadcast_to(names, onset.shape)
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(
                "Events must be a data frame or a dict with columns of equal length: 'onset' and "
                f"'duration' in seconds, and 'trial_type' ({type(error).__name__}: {error})."
            ) from None
        if not (np.isfinite(onset).all() and np.isfinite(duration).all()) or (duration < 0).any():
            raise InputError(
                "Events hold a missing onset, or a missing or negative duration. Drop those rows "
                "or set the duration to 0; bids_hrf.read_events does both."
            )
        if any(
            not isinstance(name, str) and str(name) in ("nan", "None", "<NA>") for name in names
        ):
            raise InputError("Events hold a missing trial_type. Drop those rows or name them.")
        return cls(onset, duration, np.array([condition_name(name) for name in names], object))

    def take(self, rows: Array) -> Self:
        """Return the chosen events."""
        return type(self)(*(values[rows] for values in vars(self).values()))


def condition_name(value: Any) -> str:
    """Return a condition's name; whole numbers are one condition however they are written.

    >>> condition_name(1.0), condition_name("1.00"), condition_name("1.10"), condition_name("01")
    ('1', '1', '1.10', '01')
    """
    return re.sub(r"^(-?\d+)\.0+$", r"\1", str(value))


def sorted_conditions(names: Iterable[str]) -> tuple[str, ...]:
    """Return the distinct names in natural order, so that "2" comes before "10"."""

    def key(name: str) -> tuple[str, str]:
        return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name

    return tuple(sorted(set(names), key=key))


def unit_durations(runs: Sequence[Events], conditions: Sequence[str]) -> Array:
    """Return the seconds of stimulus that count as one event; 0 for a condition of impulses.

    That is the median positive duration, capped at 1 s.
    """
    duration = np.concatenate([run.duration for run in runs])
    condition = np.concatenate([run.condition for run in runs])
    lasting = (duration[(condition == name) & (duration > 0)] for name in conditions)
    return np.array([min(np.median(values), 1.0) if values.size else 0.0 for values in lasting])


def lag_weights(
    times: Array, events: Events, units: Array, grid: LagGrid, nearest: bool = False
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the nonzero parts of the design matrix as scans, events and weights.

    The weights (pairs x free lags) say how much each point of the curve adds to a scan. Only the
    pairs of an event and a scan that it can reach are given, a bounded number at once. ``units`` is
    each event's unit duration. The curve is linear between its points (or constant around them, if
    ``nearest``), and durations are integrated exactly.
    """
    lags = grid.lags[grid.free]
    first = np.searchsorted(times, events.onset + lags[0] - grid.step)
    count = np.searchsorted(times, events.onset + events.duration + lags[-1] + grid.step) - first
    pieces = 1 + count.sum() * len(lags) // _CELLS_AT_ONCE
    for piece in np.array_split(np.arange(len(count)), pieces):
        event = np.repeat(piece, count[piece])
        starts = np.repeat(np.cumsum(count[piece]) - count[piece], count[piece])
        scan = first[event] + np.arange(len(event)) - starts
        distance = ((times[scan] - events.onset[event])[:, None] - lags) / grid.step
        duration, unit = events.duration[event] / grid.step, units[event] / grid.step
        yield scan, event, _weights(distance, duration, unit, nearest)


def _weights(distance: Array, duration: Array, unit: Array, nearest: bool) -> Array:
    """Return each lag's weight for pairs of an event and a scan. All times are in grid steps."""
    distance = np.round(distance, 9)  # an onset on the grid stays on it
    if nearest:
        weights = ((distance > -0.5) & (distance <= 0.5)).astype(float)
    else:
        weights = np.maximum(1 - np.abs(distance), 0)
    lasting = duration > 0
    start, end = distance[lasting], distance[lasting] - duration[lasting, None]
    weights[lasting] = (_area(start, nearest) - _area(end, nearest)) / unit[lasting, None]
    return weights


def _area(distance: Array, nearest: bool) -> Array:
    """Integrate the box or the triangle around a lag, from its centre."""
    if nearest:
        return np.clip(distance, -0.5, 0.5)
    inside = np.clip(distance, -1, 1)
    return inside - inside * np.abs(inside) / 2
