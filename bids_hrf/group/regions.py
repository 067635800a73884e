"""The group's tables of regions: those given, which need no common space, or its own peaks."""

import numpy as np
import pandas as pd

from bids_hrf.analysis.contrasts import clearest_pairs, ordering_table, pair_rows
from bids_hrf.arrays import Array
from bids_hrf.derivatives import names, summaries
from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.group.cohort import Cohort
from bids_hrf.inference.group.combine import MEAN, Combined, combine, delays_between
from bids_hrf.inference.group.pooling import Pool
from bids_hrf.inference.group.questions import Questions
from bids_hrf.inference.sufficient import SufficientStatistics

_TESTS = ("z", "active", "pfwe", "zsigned", "activesigned", "pfwesigned")
_DELAYS = ("delay", "delaysd", "zdelay", "activedelay", "pfwedelay")


def _regions_of(fit: StoredFit) -> tuple[list[str], SufficientStatistics] | None:
    """Return a fit's given regions: only those mean the same in every subject."""
    if fit.record.get("RegionsFromSameData", True) or (table := fit.table("regions")) is None:
        return None
    if path := fit.path(names.REGION_SUMMARY):
        return summaries.read_regions(path)
    labels = fit.read(names.REGIONS)[0]
    members = [np.flatnonzero(labels == index) for index in table["index"]]
    return list(table["name"]), fit.sufficient_statistics().averaged(members)


def region_tables(
    cohort: Cohort, questions: Questions, fdr_level: float
) -> dict[str, pd.DataFrame]:
    """Return the tables that have rows, keyed by the ``desc-`` of their files."""
    found = {i: has for i, fit in enumerate(cohort.fits) if (has := _regions_of(fit.uncached()))}
    if not found:
        return {}
    titles = pd.Index(dict.fromkeys(title for own, _ in found.values() for title in own))
    subjects, owners = np.unique(cohort.owners[list(found)], return_inverse=True)
    pool = Pool([summary.information for _, summary in found.values()], owners, cohort.conditions)
    rows = np.zeros((len(found), len(titles), pool.size + 1), np.float32)
    for index, (own, summary) in enumerate(found.values()):
        rows[index, titles.get_indexer(own)] = pool.rows(index, summary.coefficients, summary.noise)
    asked = questions.of_fits(np.array(list(found)), subjects)
    return _tables(pool, rows, titles, asked, fdr_level)


def peak_tables(
    pool: Pool, rows: Array, titles: list[str], questions: Questions, fdr_level: float
) -> dict[str, pd.DataFrame]:
    """Return the same tables of the regions around the group's own peaks, named ``peak…``."""
    found = _tables(pool, rows, pd.Index(titles), questions, fdr_level) if titles else {}
    return {
        f"peak{d.removeprefix('roi')}": t.assign(**{names.SAME_DATA: 1}) for d, t in found.items()
    }


def _tables(
    pool: Pool, rows: Array, titles: pd.Index, questions: Questions, fdr_level: float
) -> dict[str, pd.DataFrame]:
    combined = combine(pool, rows, questions)
    tables = _curve_tables(pool, combined, titles)
    tables["tests"] = _test_table(combined, titles, fdr_level)
    tables["ordering"] = _ordering(pool, rows, combined, titles)
    return {desc: table for desc, table in tables.items() if len(table)}


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables that are indexed by region, and drop rows without a subject."""
    if not parts:
        return pd.DataFrame()
    return pd.concat(parts).sort_index(kind="stable").query("n_subjects > 0")


def _curve_tables(pool: Pool, found: Combined, titles: pd.Index) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[pd.DataFrame]] = {
        desc: [] for desc in ("roimeans", "roishapes", "roicontrasts", "roigroups")
    }
    for (name, subset), curves in found.curves.items():
        keys, desc = {"contrast": name}, "roicontrasts"
        if subset != MEAN:
            keys, desc = keys | {"group": subset}, "roigroups"
        elif name in pool.conditions:
            keys, desc = {"trial_type": name}, "roimeans"
        table = pd.DataFrame({"roi": titles, **keys})
        if desc == "roimeans":
            z = found.tests[name, MEAN].z
            parts["roishapes"].append(table.assign(n_subjects=curves.count, z=z, **curves.shape))
        columns = {"effect": curves.mean, "sd": curves.error, "spread": curves.spread}
        parts[desc].append(
            table.loc[table.index.repeat(len(pool.lags))].assign(
                lag=np.tile(pool.lags, len(titles)),
                **{column: values.T.ravel() for column, values in columns.items()},
                n_subjects=curves.count.repeat(len(pool.lags)),
            )
        )
    return {desc: _joined(own) for desc, own in parts.items()}


def _test_table(found: Combined, titles: pd.Index, fdr_level: float) -> pd.DataFrame:
    parts = []
    for (name, column), stats in found.stats(fdr_level).items():
        keys = {"roi": titles, "contrast": name, "covariate": column or None}
        values = {stat: 1.0 * stats.get(stat, np.nan) for stat in (*_TESTS, *_DELAYS)}
        parts.append(pd.DataFrame(keys | {"n_subjects": found.tests[name, column].count} | values))
    return _joined(parts)


def _ordering(pool: Pool, rows: Array, found: Combined, titles: pd.Index) -> pd.DataFrame:
    parts = []
    for name in (name for name in pool.conditions if name not in pool.unreliable):
        if len(pairs := clearest_pairs(found.tests[name, MEAN].z)):
            test = delays_between(pool, rows, name, pairs)
            delay, error = test.rows()[3:]
            count = {"n_subjects": test.count}
            parts.append(
                pair_rows(titles.to_numpy()[pairs], name, count, delay, error, test.signed)
            )
    return ordering_table(parts)
