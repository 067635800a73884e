"""The table ``desc-ordering``, which compares pairs of regions at both levels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bids_hrf.analysis.results_table import holm
from bids_hrf.arrays import Array
from bids_hrf.inference.features import DELAY, Feature
from bids_hrf.inference.results import NOTES, TestResult
from bids_hrf.inference.tails import CLEAR_Z

MOST_ORDERED = 40  # regions for each condition; their pairs grow as the square


def clearest_pairs(z: Array) -> Array:
    """Return every pair (count x 2) of the regions with the highest z."""
    regions = np.sort(np.argsort(-z)[: min(MOST_ORDERED, (z > CLEAR_Z).sum())])
    return np.array(list(combinations(regions, 2)), int).reshape(-1, 2)


def pair_rows(
    titles: Sequence[str],
    pairs: Array,
    condition: str,
    tests: Mapping[Feature, TestResult],
    **counts: object,
) -> pd.DataFrame:
    """Return one condition's rows, given the tests of each pair's first region less its second.

    In the table, every difference is that of the later region less the earlier one.
    """
    delay, names = tests[DELAY], np.array(titles, object)[pairs]
    earlier, later = np.where(delay.estimate[:, None] > 0, names[:, ::-1], names).T
    rows = pd.DataFrame({"earlier": earlier, "later": later, **counts}).assign(
        difference=np.abs(delay.estimate), se=delay.widened_se, p=np.exp(delay.log_p)
    )
    rows["trial_type"] = condition
    for feature, test in ((f, test) for f, test in tests.items() if f != DELAY):
        turned = replace(test, estimate=test.estimate * np.sign(delay.estimate))
        rows = rows.assign(**turned.values(feature))
    missing = [test.reason * np.isnan(test.log_p) for test in tests.values()]
    rows["note"] = [NOTES[reason] if reason else None for reason in np.max(missing, axis=0)]
    return rows[np.isfinite(delay.log_p)]


def ordering_table(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the conditions' rows, and correct the two-sided p for all of them (Holm)."""
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts, ignore_index=True)
    table.insert(list(table).index("p") + 1, "p_holm", holm(table["p"].to_numpy(float)))
    return table
