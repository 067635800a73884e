"""These are Kruggel's analyses of a table with a row for each region and trial, minus outliers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bids_hrf.arrays import Array

MEASURES = ("gain", "dispersion", "lag", "baseline", "norm", "magnitude")
DEPENDENCE = ("roi", "parameter", "term", "n_trials", "slope", "se", "p")
_FAINT = 0.3  # of the strongest condition
_MAX_LEVELS = 8


def _measures(trials: pd.DataFrame) -> list[str]:
    return [name for name in MEASURES[:-1] if name in trials and trials[name].notna().any()]


def _kept(trials: pd.DataFrame) -> pd.DataFrame:
    """Blank the Gaussian's parameters in outlying trials. Magnitudes do not depend on them."""
    kept = trials.copy()
    kept.loc[trials["outlier"] == 1, [name for name in MEASURES[:-1] if name in trials]] = np.nan
    return kept


def summarise_trials(trials: pd.DataFrame) -> pd.DataFrame:
    """Return counts, and the measures' mean, median and sd, for each region and condition."""
    groups = _kept(trials).groupby(["roi", "trial_type"], sort=False)
    columns = {"n_trials": groups.size(), "n_outliers": groups["outlier"].sum().astype(int)}
    for name in _measures(trials):
        columns |= {f"{name}_mean": groups[name].mean(), f"{name}_median": groups[name].median()}
        columns[f"{name}_sd"] = groups[name].std()
    if "magnitude" in trials:  # shrunken, so their sd would say nothing
        columns["magnitude_mean"] = groups["magnitude"].mean()
    return pd.DataFrame(columns).reset_index()


def two_sided(t: Array | float, dof: Array | float) -> Array:
    """Return the two-sided p-value of a t statistic."""
    return 2 * special.stdtr(dof, -np.abs(t))


def regress_trials(trials: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Regress each of the Gaussian's measures on each column alone, within each region.

    A numeric column gives a slope. A categorical column with few levels gives each level minus the
    first, which is the reference. Each condition has its own mean, unless the condition is the
    column. ``p`` is uncorrected. Where a region hardly responds to a condition, its lags and
    dispersions are noise, and are left out.
    """
    kept, measures, rows = _kept(trials), _measures(trials), []
    values = kept[measures].to_numpy(float, copy=True)
    if "magnitude" in kept:
        amplitude = kept.groupby(["roi", "trial_type"])["magnitude"].transform("mean").abs()
        faint = amplitude < _FAINT * amplitude.groupby(kept["roi"]).transform("max")
        values[np.ix_(faint, np.isin(measures, ("lag", "dispersion")))] = np.nan
    conditions = pd.factorize(kept["trial_type"])[0]
    regions = kept.groupby("roi", sort=False).indices
    for column in columns:
        within = 0 * conditions if column == "trial_type" else conditions
        for term, predictor in predictors_of(kept[column], column):
            for roi, members in regions.items():
                for name, outcome in zip(measures, values[members].T, strict=True):
                    if fit := _slope(predictor[members], outcome, within[members]):
                        rows.append((roi, name, term, *fit))
    return pd.DataFrame(rows, columns=list(DEPENDENCE))


def predictors_of(values: pd.Series, column: str) -> list[tuple[str, Array]]:
    """Return a column's terms and values: itself if numeric, else each level against the first."""
    present = values.notna() & ~values.isin(["n/a", ""])
    numbers = pd.to_numeric(values.where(present), errors="coerce")
    if column != "trial_type" and numbers.count() == present.sum():
        return [(column, numbers.to_numpy(float))]
    levels = sorted(values[present].astype(str).unique())
    text = values.astype(str).to_numpy()
    return [
        (
            f"{column}[{level} - {levels[0]}]",
            np.select([text == level, text == levels[0]], [1, 0], np.nan),
        )
        for level in (levels[1:] if len(levels) <= _MAX_LEVELS else [])
    ]


def _slope(
    predictor: Array, outcome: Array, groups: Array
) -> tuple[int, float, float, float] | None:
    valid = np.isfinite(predictor) & np.isfinite(outcome)
    _, groups, counts = np.unique(groups[valid], return_inverse=True, return_counts=True)
    dof = valid.sum() - len(counts) - 1
    if dof < 3:
        return None
    x, y = (
        v - (np.bincount(groups, v) / counts)[groups] for v in (predictor[valid], outcome[valid])
    )
    if x @ x <= 1e-18 * (predictor[valid] @ predictor[valid]):
        return None
    slope = float(x @ y / (x @ x))
    error = np.sqrt(((y - slope * x) ** 2).sum() / dof / (x @ x))
    return int(valid.sum()), slope, error, float(two_sided(slope / (error + 1e-300), dof))
