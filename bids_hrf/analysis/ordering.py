"""The table ``desc-ordering``, which compares pairs of regions at both levels."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.inference.features import DELAY, Feature
from bids_hrf.inference.results import TestResult

MOST_ORDERED = 40  # regions for each condition; their pairs grow as the square


def clearest_pairs(z: Array) -> Array:
    """Return every pair (count x 2) of the regions with the highest z."""
    regions = np.sort(np.argsort(-z)[: min(MOST_ORDERED, (z > 3).sum())])
    return np.array(list(combinations(regions, 2)), int).reshape(-1, 2)


def pair_rows(
    titles: Sequence[str],
    pairs: Array,
    condition: str,
    tests: Mapping[Feature, TestResult],
    **counts: object,
) -> pd.DataFrame:
    """Return one condition's rows, given the tests of each pair's first region less its second."""
    delay, names = tests[DELAY], np.array(titles, object)[pairs]
    earlier, later = np.where(delay.estimate[:, None] > 0, names[:, ::-1], names).T
    rows = pd.DataFrame({"earlier": earlier, "later": later, **counts}).assign(
        difference=np.abs(delay.estimate), se=delay.widened_se, p=np.exp(delay.log_p)
    )
    return rows.assign(trial_type=condition)[np.isfinite(delay.log_p)]


def ordering_table(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the conditions' rows, and correct the two-sided p for all of them (Holm)."""
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts, ignore_index=True)
    p = table["p"].to_numpy(float)
    order, holm = np.argsort(p), np.empty(len(p))
    holm[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    table.insert(list(table).index("p") + 1, "p_holm", holm)
    return table
