"""This module builds parametric modulators: events weighted by a column of the events table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.errors import InputError
from bids_hrf.model.events import Events, sorted_conditions
from bids_hrf.notes import Note, name_some

BETWEEN_RUNS = 0.25  # the share of a column's variance that centring in each run may discard
NEARLY_COLLINEAR = 0.9  # the share of it that the other columns explain, from which we warn
_ROUNDING = 1e-10  # relative to the largest weight; smaller weights count as 0
_COLLINEAR = 1e-8  # the unexplained share of a column's variance below which it is dropped
_BITS = 36  # the precision that weights keep, relative to the largest


@dataclass(frozen=True)
class Weighted(Events):
    """These events each add ``weight`` times their ``condition``'s curve. They are not trials."""

    weight: Array

    @classmethod
    def joined(cls, parts: Sequence[tuple[str, Array, Array, Array]] = ()) -> Self:
        """Join each curve's name, onsets, durations and weights. Weights of 0 are dropped."""
        names = np.repeat(np.array([part[0] for part in parts], object), [len(p[1]) for p in parts])
        rounded = [(*part[:3], _rounded(part[3])) for part in parts]
        onset, duration, weight = (
            np.concatenate([np.empty(0), *(part[at] for part in rounded)]) for at in (1, 2, 3)
        )
        nonzero = [np.abs(part[3]) > _ROUNDING * np.abs(part[3]).max(initial=0) for part in parts]
        every = cls(onset, duration, names, weight)
        return every.take(np.concatenate([np.empty(0, bool), *nonzero]))


def _rounded(weights: Array) -> Array:
    """Round off the last bits, so that a model file and a flag give equal centred weights."""
    last = np.frexp(np.abs(weights).max(initial=0))[1] - _BITS
    return np.ldexp(np.ldexp(np.asarray(weights, float), -last).round(), last)


def slope_name(condition: str, column: str) -> str:
    """Return the name of the curve for a condition's modulation by a column."""
    return f"{condition}:{column}"


def modulate(tables: Any, columns: Sequence[str]) -> tuple[list[Weighted], list[Note]]:
    """Return each run's weighted events for the ``columns`` of its events table, and notes.

    The weights are the values minus their mean in the condition; a missing value gets 0. If a
    condition cannot use a column, it gets no curve for it, and a note says so.
    """
    if not columns:
        return [], []
    tables = tables if isinstance(tables, list | tuple) else [tables]
    columns = [columns] if isinstance(columns, str) else columns
    events = [Events.from_table(table) for table in tables]
    run = np.repeat(np.arange(len(events)), [len(item.onset) for item in events])
    onset, duration, condition = (
        np.concatenate([getattr(item, key) for item in events])
        for key in ("onset", "duration", "condition")
    )
    values = {column: column_values(tables, events, column) for column in columns}
    weights, remarks = dict[str, Array](), dict[str, list[str]]()
    conditions = sorted_conditions(condition)
    for name in conditions:
        rows = condition == name
        candidates = {slope_name(name, column): cells[rows] for column, cells in values.items()}
        for slope, centred in _usable(candidates, run[rows], remarks).items():
            weights[slope] = np.zeros(len(run))
            weights[slope][rows] = centred
    if taken := weights.keys() & set(conditions):
        raise InputError(
            f"{name_some(sorted(taken))} is both a condition and a modulator's curve. Rename the "
            "condition or the column."
        )
    weighted = [
        Weighted.joined([(n, onset[rows], duration[rows], w[rows]) for n, w in weights.items()])
        for rows in (run == index for index in range(len(events)))
    ]
    return weighted, [Note(f"{name_some(names)} {text}") for text, names in remarks.items()]


def column_values(tables: Sequence[Any], events: Sequence[Events], column: str) -> Array:
    """Return a column's values over all runs, with NaN for a run that lacks the column."""
    parts = []
    for table, run in zip(tables, events, strict=True):
        cells = table.get(f"event_{column}", table.get(column, np.nan))
        try:
            cells = np.where(np.asarray(cells, str) == "n/a", np.nan, np.asarray(cells, object))
            parts.append(np.broadcast_to(cells.astype(float), run.onset.shape))
        except (TypeError, ValueError):
            parts.append(np.array([np.inf]))
        if np.isinf(parts[-1]).any():
            raise InputError(f"The column {column!r} needs a number or NaN for each event.")
    if not any(name in table for table in tables for name in (column, f"event_{column}")):
        raise InputError(f"No events have the column {column!r}. Check its name.")
    return np.concatenate(parts)


def _usable(
    columns: dict[str, Array], run: Array, remarks: dict[str, list[str]]
) -> dict[str, Array]:
    """Centre one condition's columns, and keep those that add something to the earlier ones."""
    kept: dict[str, Array] = {}

    def remark(name: str, text: str) -> None:
        remarks.setdefault(text, []).append(name)

    for name, values in columns.items():
        present = np.isfinite(values)
        if not present.any() or np.ptp(values[present]) <= 1e-13 * np.abs(values[present]).max():
            remark(name, "has no curve: the column is constant or n/a in that condition.")
            continue
        centred, overall = _centred(values, run), _centred(values, 0 * run)
        if centred @ centred < (1 - BETWEEN_RUNS) * (overall @ overall):
            centred = overall
            remark(
                name,
                "differs much between runs, so it is centred over all of them and not in each. "
                "Other differences between the runs can pass for its effect.",
            )
        if _explained(centred, list(kept.values())) > 1 - _COLLINEAR:
            remark(
                name,
                "has no curve: the column is collinear with those before it in --modulators, "
                "whose curves hold its effect too.",
            )
            continue
        kept[name] = centred
    for name, centred in kept.items():
        if _explained(centred, [v for n, v in kept.items() if n != name]) > NEARLY_COLLINEAR:
            remark(
                name,
                "is nearly collinear with the condition's other modulators. Each is tested for "
                "what it adds to the rest, which leaves little power.",
            )
    return kept


def _centred(values: Array, groups: Array) -> Array:
    present = np.isfinite(values)
    filled = np.where(present, values - values[present][0], 0)
    means = np.bincount(groups, filled) / np.maximum(np.bincount(groups, present), 1)
    return present * (filled - means[groups])


def _explained(values: Array, others: list[Array]) -> float:
    if not others:
        return 0.0
    fitted = values @ orthonormal_basis(np.column_stack(others))
    return float(fitted @ fitted / (values @ values))


def curve_scales(weighted: Sequence[Weighted], conditions: Sequence[str]) -> Array:
    """Return the root mean square of each curve's weights, or 1 for a curve without any."""
    weight = np.concatenate([run.weight for run in weighted])
    condition = np.concatenate([run.condition for run in weighted])
    by_curve = (weight[condition == name] for name in conditions)
    return np.array([np.sqrt(np.mean(values**2)) if values.size else 1.0 for values in by_curve])


def carriers(events: Sequence[Events], weighted: Sequence[Weighted]) -> dict[str, str]:
    """Return for each weighted curve the smallest condition that has all its events, if any."""

    def times(runs: Sequence[Events]) -> dict[str, set[tuple]]:
        by_name: dict[str, set[tuple]] = {}
        for index, run in enumerate(runs):
            for name, *when in zip(run.condition, run.onset, run.duration, strict=True):
                by_name.setdefault(name, set()).add((index, *when))
        return by_name

    if not (curves := times(weighted)):
        return {}
    plain = sorted(times(events).items(), key=lambda item: -len(item[1]))
    return {
        name: other
        for name, timings in curves.items()
        for other, trials in plain
        if timings <= trials
    }
