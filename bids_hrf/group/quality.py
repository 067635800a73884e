"""Tabulate each subject's quality control measures, and flag those that are outliers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.derivatives.quality import LIMITS, quality_of
from bids_hrf.group.cohort import Cohort

MIN_FOR_OUTLIERS = 5
OUTLYING = 3.5  # robust sd from the median
# The suspect side (0 for both), and a floor on the sd, so that tiny differences are not flagged.
_SPREADS = {
    "motion": (1, 0.04),
    "censored": (1, 2.0),
    "coverage": (-1, 1.5),
    "alignment": (-1, 0.015),
    "responding": (0, 0.25),  # of the logarithm
    "latency": (0, 0.5),
}


def quality_table(
    cohort: Cohort, coverage: Sequence[float] | None, shapes: pd.DataFrame | None
) -> pd.DataFrame:
    """Return a row per subject from each fit's ``coverage`` (0 to 1) and ``subjectshapes``."""
    fits = pd.DataFrame([quality_of(fit) for fit in map(StoredFit.uncached, cohort.fits)])
    fits["coverage"] = np.nan if coverage is None else 100 * np.array(coverage)
    table = fits.groupby(cohort.owners).mean()
    table.index = pd.Index([f"sub-{label}" for label in cohort.subjects], name="participant_id")
    table["latency"], odd = np.nan, dict[str, pd.Series]()
    if shapes is not None:
        table["latency"] = _latency(shapes)
        odd["curve"] = shapes.groupby("participant_id")["outlier"].max() > 0
    for name, (side, least) in _SPREADS.items():
        values = np.log(table[name] + 0.1) if name == "responding" else table[name]
        odd[name] = side * table[name] > side * LIMITS.get(name, np.nan)
        if values.count() >= MIN_FOR_OUTLIERS:
            deviation = values - values.median()
            spread = max(1.4826 * deviation.abs().median(), least)
            odd[name] |= (deviation * side if side else deviation.abs()) > OUTLYING * spread
    odd["alignment"] |= table["misaligned"] > 0
    flags = pd.DataFrame({name: odd[name] for name in (*_SPREADS, "curve") if name in odd})
    flags = flags.reindex(table.index).eq(True)
    table["outlying"] = [" ".join(flags.columns[row]) or None for row in flags.to_numpy()]
    return table[[*_SPREADS, "outlying"]].reset_index()


def _latency(shapes: pd.DataFrame) -> pd.Series:
    """Return each subject's median time to peak over the conditions with a large response."""
    heights = shapes.groupby("trial_type")["height"].median().abs()
    large = shapes[shapes["trial_type"].isin(heights.index[heights >= heights.max() / 2])]
    return large.groupby("participant_id")["ttp"].median()
