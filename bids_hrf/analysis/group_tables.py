"""Fit the second-level model in regions, and lay out its curves and tests as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_hrf.analysis.estimates_table import estimates_table
from bids_hrf.analysis.ordering import clearest_pairs, ordering_table, pair_rows
from bids_hrf.analysis.results_table import results_table
from bids_hrf.arrays import Array
from bids_hrf.inference.confounding import cautions
from bids_hrf.inference.features import ANY, DELAY, FEATURES
from bids_hrf.inference.joint_model import JointModel
from bids_hrf.inference.results import MEAN, TestKey
from bids_hrf.inference.second_level.design import SecondLevelDesign
from bids_hrf.inference.second_level.model import GroupFit, between_regions


def region_tables(
    model: JointModel,
    design: SecondLevelDesign,
    rows: Array,
    fit: GroupFit,
    titles: Sequence[str],
    fdr_level: float,
) -> dict[str, pd.DataFrame]:
    """Return the tables that have rows, keyed by the ``desc-`` of their files."""
    tables = _curve_tables(model, fit, titles)
    tables["tests"] = _test_table(fit, titles, fdr_level)
    tables["results"] = results_table(
        fit.tests, titles, cautions(model.trials, design), design.terms
    )
    tables["estimates"] = estimates_table(model, design, rows, titles)
    tables["ordering"] = _ordering(model, rows, fit, titles)
    return {desc: table for desc, table in tables.items() if len(table)}


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join tables that are indexed by region, and drop the rows without a subject."""
    return pd.concat(parts).sort_index(kind="stable").query("n_subjects > 0")


def _curve_tables(
    model: JointModel, fit: GroupFit, titles: Sequence[str]
) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[pd.DataFrame]] = {}
    for (name, cell), curves in fit.curves.items():
        keys, desc = {"contrast": name}, "roicontrasts"
        if cell != MEAN:
            keys, desc = keys | {"group": cell}, "roigroups"
        elif name in model.conditions:
            keys, desc = {"trial_type": name}, "roimeans"
        table = pd.DataFrame({"roi": titles, **keys})
        columns = {"effect": curves.mean, "sd": curves.error, "spread": curves.spread}
        parts.setdefault(desc, []).append(
            table.loc[table.index.repeat(len(model.lags))].assign(
                lag=np.tile(model.lags, len(titles)),
                **{column: values.T.ravel() for column, values in columns.items()},
                n_subjects=curves.count.repeat(len(model.lags)),
            )
        )
        if desc == "roimeans":
            shapes = table.assign(n_subjects=curves.count, z=fit.tests[TestKey(name)].z)
            parts.setdefault("roishapes", []).append(shapes.assign(**curves.shape))
    return {desc: _joined(tables) for desc, tables in parts.items()}


def _test_table(fit: GroupFit, titles: Sequence[str], fdr_level: float) -> pd.DataFrame:
    columns = [stat for f in (ANY, *FEATURES) for stat in f.columns("z", "active", "pfwe")]
    parts = []
    for key in (key for key in fit.tests if key.feature == ANY):
        maps = fit.maps(key.contrast, key.term, fdr_level)
        keys = {"roi": titles, "contrast": key.contrast, "covariate": key.term or None}
        values = {stat: 1.0 * maps.get(stat, np.nan) for stat in columns}
        parts.append(pd.DataFrame(keys | {"n_subjects": fit.tests[key].n} | values))
    return _joined(parts)


def _ordering(model: JointModel, rows: Array, fit: GroupFit, titles: Sequence[str]) -> pd.DataFrame:
    parts = []
    for name in (name for name in model.conditions if name not in model.unreliable):
        if len(pairs := clearest_pairs(fit.tests[TestKey(name)].z)):
            tests = between_regions(model, rows, name, pairs)
            parts.append(pair_rows(titles, pairs, name, tests, n_subjects=tests[DELAY].n))
    return ordering_table(parts)
