"""Adjust for trial covariates, such as response time, and summarise what could confound trials.

A trial covariate has one curve that all conditions share: the change of a response for one unit of
the column. It is centred over all the fit's trials. So each condition's own curve is its response
at that mean value, and the conditions are compared at the same value.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError, UsageError
from bids_hrf.model.events import Events, sorted_conditions
from bids_hrf.model.modulators import column_values, slope_name
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import RECENCY

# Responses are known to be smaller 2 s after another event, and to have recovered after about 10 s.
_CROWDED, _RECOVERY = 2.0, 3.0
_RESPONSE_TIME = re.compile(
    r"(.*[._ ])?(rts?|re(sponse|action|sp|act)[._ ]?(times?|latency))([._ ]?\(?(m?s|m?secs?)\)?)?",
    re.IGNORECASE,
)
_LONGEST_RESPONSE = 30.0  # Typical response times above this are in milliseconds.


@dataclass(frozen=True)
class TrialSummary:
    """Holds what comparisons need to know of one fit's trials.

    Each trial covariate with a curve has its mean in ``centres``, and in ``carriers`` the
    conditions that have values of it. ``timings`` is keyed by ``RECENCY`` or a column of response
    times, and then by condition. It holds the mean to show, the mean to test, and the variance of
    the latter. Those are the gap and the recency, or the response time as given and in seconds.
    """

    centres: dict[str, float] = field(default_factory=dict)
    carriers: dict[str, list[str]] = field(default_factory=dict)
    timings: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    unit_durations: dict[str, float] = field(default_factory=dict)


def gaps(onset: Array) -> Array:
    """Return the time since the last earlier onset, which is infinite for the first.

    >>> gaps(np.array([5.0, 1.0, 5.0, 7.0]))
    array([ 4., inf,  4.,  2.])
    """
    distinct, index = np.unique(onset, return_inverse=True)
    return np.diff(distinct, prepend=-np.inf)[index]


def _recency(gap: Array) -> Array:
    return np.exp(-(gap - _CROWDED) / _RECOVERY)


def _answered(column: str, values: Array) -> Array:
    """A response time of zero or less is how many experiments record a missed trial."""
    return np.where(values > 0, values, np.nan) if _RESPONSE_TIME.fullmatch(column) else values


def covariate_weights(
    tables: Sequence[Any], columns: Sequence[str], slopes: Sequence[str] = ()
) -> tuple[dict[str, Array], TrialSummary, list[Note]]:
    """Return each covariate's centred values over all runs' trials, their summary, and notes.

    A missing value gets 0. ``slopes`` names the curves of the fit's modulators.
    """
    events = [Events.from_table(table) for table in tables]
    condition = np.concatenate([run.condition for run in events])
    gap = np.concatenate([gaps(run.onset) for run in events])
    weights, summary, notes = {}, TrialSummary(timings=_timings(tables, condition, gap)), []
    for column in [columns] if isinstance(columns, str) else columns:
        if column in (*condition, *slopes):
            raise InputError(f"{column!r} is both a condition and a trial covariate. Rename one.")
        if any(slope_name(name, column) in slopes for name in set(condition)):
            raise UsageError(f"{column!r} cannot be in both --modulators and --trial-covariates.")
        values = _recency(gap) if column == RECENCY else column_values(tables, events, column)
        values = pd.Series(_answered(column, values))
        by_condition = values.groupby(condition)
        if not (by_condition.std() > 1e-9 * values.abs().max()).any():
            text = f"{column!r} does not vary within any condition, so it cannot be adjusted for."
            notes.append(Note(text))
            continue
        weights[column] = (values - values.mean()).fillna(0).to_numpy()
        summary.centres[column] = float(values.mean())
        summary.carriers[column] = list(sorted_conditions(condition[values.notna()]))
        if (missing := values.isna().to_numpy()).any():
            text = (
                f"{missing.sum()} of {len(values)} trials have no {column!r} and count as average."
                f" They are of {name_some(sorted_conditions(condition[missing]))}."
            )
            notes.append(Note(text, warning=False))
    return weights, summary, notes


def _timings(tables: Sequence[Any], condition: Array, gap: Array) -> dict[str, Any]:
    """Summarise the gap before each condition's trials, and their response times if given."""
    measures = {RECENCY: (np.where(np.isfinite(gap), gap, np.nan), _recency(gap))}
    columns = (str(name) for table in tables if hasattr(table, "keys") for name in table)
    for column in filter(_RESPONSE_TIME.fullmatch, dict.fromkeys(columns)):
        cells = (np.broadcast_to(t.get(column, np.nan), np.size(t["onset"])) for t in tables)
        times = pd.to_numeric(pd.Series(np.concatenate(list(cells), dtype=object)), errors="coerce")
        times = pd.Series(_answered(column, times.to_numpy(float)))
        times = times.where(np.isfinite(times))
        measures[column] = times, times / (1000 if times.median() > _LONGEST_RESPONSE else 1)
    timings = {}
    for name, (shown, tested) in measures.items():
        groups = pd.DataFrame({"shown": shown, "tested": tested}).groupby(condition)
        rows = groups.mean().assign(
            variance=groups["tested"].var(ddof=0) / groups["tested"].count()
        )
        timings[name] = {key: row.tolist() for key, row in rows.dropna().iterrows()}
    return timings
