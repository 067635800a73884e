"""The tables of clusters, at both levels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_hrf.analysis.result import HRFResult
from bids_hrf.arrays import Array
from bids_hrf.formats.geometry import Geometry
from bids_hrf.inference.clusters import THRESHOLD, Clusters
from bids_hrf.inference.shape import curve_shape


def cluster_rows(
    places: Geometry, name: str, z: Array, found: Clusters, values: Mapping[str, object]
) -> pd.DataFrame:
    """Return a row for each cluster of a map; ``values`` are further columns."""
    table = places.columns(found.peaks)
    table.insert(0, "contrast", name)
    table = table.assign(peak=z[found.peaks], voxels=found.sizes, **values)
    table["place"] = [places.name(peak) for peak in found.peaks]
    return table[[*(column for column in table if column != "vertex"), *{"vertex"} & {*table}]]


def joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the maps' rows. Without any, the header stays."""
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def subject_clusters(result: HRFResult, places: Geometry) -> tuple[pd.DataFrame | None, Array]:
    """Return the clusters of each signed z, and the peaks of those that hold a voxel which passes
    a test, the largest first.
    """
    if (graph := places.graph) is None:
        return None, np.empty(0, int)
    parts, peaks = [], []
    for name, z in result.stats["zsigned"].items():
        found = Clusters.of(z, graph)
        shape = curve_shape(result.curve(name)[:, found.peaks].T, result.lags)
        passed = result.stats["activesigned"][name] > 0
        passed |= (result.stats["active"][name] > 0) & (name in result.conditions)
        values = {"height": shape["height"], "ttp": shape["ttp"], "threshold": THRESHOLD}
        parts.append(cluster_rows(places, name, z, found, values | {"active": found.count(passed)}))
        peaks.append(found.peaks)
    table = joined(parts)
    passing = table[table["active"] > 0].sort_values("voxels", ascending=False, kind="stable")
    return table, np.concatenate(peaks)[passing.index]
