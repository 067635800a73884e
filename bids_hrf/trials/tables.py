"""This module lays out the single-trial fits of all regions as tables."""

from typing import Any

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.model.design import Design, per_run
from bids_hrf.notes import Note, name_some
from bids_hrf.trials.gaussian import TrialFits
from bids_hrf.trials.magnitudes import Magnitudes
from bids_hrf.trials.statistics import (
    DEPENDENCE,
    MEASURES,
    predictors_of,
    regress_trials,
    summarise_trials,
    two_sided,
)
from bids_hrf.trials.windows import Windows

_GAUSSIAN = MEASURES[:-1]

RegionTrials = dict[str, tuple[Magnitudes, TrialFits | None]]


def other_columns(design: Design, events: Any) -> list[pd.DataFrame]:
    """Return each run's other event columns, with ``event_`` before names that our table uses."""
    taken = {"roi", "outlier", "r2", *MEASURES, *(f"{name}_se" for name in MEASURES)}
    tables = []
    for run, table in zip(design.runs, per_run(events, len(design.runs), "events"), strict=True):
        frame = pd.DataFrame({"duration": run.events.duration} if table is None else table)
        if len(frame) != len(run.events.onset):
            raise InputError("The events tables are not those of the fit: their lengths differ.")
        frame = frame.drop(columns=["onset", "trial_type"], errors="ignore").reset_index(drop=True)
        tables.append(frame.rename(columns={name: f"event_{name}" for name in taken}))
    return tables


def event_predictors(design: Design, extras: list[pd.DataFrame]) -> dict[str, Array]:
    """Return the onset and the other columns as regressors over the trials of all runs."""
    joined = pd.concat(extras, ignore_index=True)
    joined.insert(0, "onset", np.concatenate([run.events.onset for run in design.runs]))
    return {term: x for name in joined for term, x in predictors_of(joined[name], name)}


def trial_table(
    design: Design,
    run: int,
    regions: RegionTrials,
    windows: Windows | None,
    extras: pd.DataFrame,
) -> pd.DataFrame:
    """Return one run's table, with a row for each region and trial. What was not fitted is NaN."""
    events, parts = design.runs[run].events, []
    order = np.argsort(events.onset, kind="stable")
    for title, (magnitudes, gaussians) in regions.items():
        names = [*_GAUSSIAN, *(f"{name}_se" for name in _GAUSSIAN), "outlier", "r2"]
        values = np.full((len(events.onset), len(names)), np.nan)
        if windows and gaussians:
            first = sum(map(len, windows.events[:run]))
            columns = [
                *gaussians.values.values(),
                *gaussians.errors.values(),
                gaussians.outlier,
                gaussians.r2,
            ]
            values[windows.events[run]] = np.column_stack(columns)[
                first : first + len(windows.events[run])
            ]
        head = {"roi": title, "trial_type": events.condition, "onset": events.onset}
        tail = {
            "r2": values[:, -1],
            "magnitude": magnitudes.values[run],
            "magnitude_se": magnitudes.errors[run],
        }
        table = head | dict(zip(names[:-1], values.T, strict=False)) | dict(extras.items()) | tail
        parts.append(pd.DataFrame(table).iloc[order])
    return pd.concat(parts, ignore_index=True)


def trial_statistics(
    design: Design,
    trials: list[pd.DataFrame],
    extras: list[pd.DataFrame],
    regions: RegionTrials,
) -> dict[str, pd.DataFrame]:
    """Return the non-empty tables of analyses over all runs, keyed by their files' ``desc-``."""
    joined = pd.concat(trials, ignore_index=True)
    columns = ["onset", "trial_type", *dict.fromkeys(name for table in extras for name in table)]
    habituation = pd.DataFrame(
        (title, name, slope, error)
        for title, (magnitudes, _) in regions.items()
        for name, slope, error in zip(
            design.conditions, magnitudes.trend, magnitudes.trend_error, strict=True
        )
        if np.isfinite(slope)
    ).rename(columns=dict(enumerate(["roi", "trial_type", "slope", "se"])))
    residuals = pd.DataFrame(
        {"roi": title, "noise_sd": fits.noise_sd, "rho_t": fits.temporal}
        | dict(zip(("rho_x", "rho_y", "rho_z"), fits.spatial, strict=True))
        | fits.checks
        for title, (_, fits) in regions.items()
        if fits
    )
    slopes = (
        dict(
            zip(
                DEPENDENCE,
                (title, "magnitude", term, n, slope, se, two_sided(slope / se, dof)),
                strict=True,
            )
        )
        for title, (magnitudes, _) in regions.items()
        for term, (n, slope, se, dof) in magnitudes.slopes.items()
    )
    tables = {
        "trialmeans": summarise_trials(joined),
        "dependence": pd.DataFrame([*regress_trials(joined, columns).to_dict("records"), *slopes]),
        "habituation": habituation,
        "residuals": residuals,
    }
    return {name: table for name, table in tables.items() if len(table)}


def trial_notes(tables: dict[str, pd.DataFrame]) -> list[Note]:
    """Name the regions whose Gaussians should be read with care."""
    if "residuals" not in tables:
        return []
    checks = tables["residuals"].set_index("roi").filter(like="_p")
    counts = tables["trialmeans"].groupby("roi", sort=False)[["n_trials", "n_outliers"]].sum()
    faults = {
        "have residuals that are not normal or not stationary (desc-residuals), so their intervals "
        "may be off": checks.index[checks.min(axis=1) < 0.05 / checks.size],
        "have more than a fifth of outlying trials: they are too noisy for a Gaussian, and the "
        "mean gain of the rest is too high": counts.index[
            counts["n_outliers"] > counts["n_trials"] / 5
        ],
    }
    return [
        Note(f"The regions {name_some(names)} {text}.", False)
        for text, names in faults.items()
        if len(names)
    ]
