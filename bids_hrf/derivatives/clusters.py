"""Build the tables of clusters for the participant and the group level."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_hrf.analysis.result import HRFResult
from bids_hrf.arrays import Array
from bids_hrf.formats.geometry import Geometry
from bids_hrf.inference.clusters import THRESHOLD, Clusters
from bids_hrf.inference.shape import curve_shape


def cluster_rows(
    geometry: Geometry, name: str, z: Array, clusters: Clusters, values: Mapping[str, object]
) -> pd.DataFrame:
    """Return a row for each cluster of a map; ``values`` are further columns."""
    table = geometry.columns(clusters.peaks)
    table.insert(0, "contrast", name)
    table = table.assign(peak=z[clusters.peaks], voxels=clusters.sizes, **values)
    table["place"] = [geometry.name(peak) for peak in clusters.peaks]
    return table[[*(column for column in table if column != "vertex"), *{"vertex"} & {*table}]]


def joined(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the maps' tables. The header is kept even if there are no rows."""
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def subject_clusters(result: HRFResult, geometry: Geometry) -> tuple[pd.DataFrame | None, Array]:
    """Return the table of clusters in each signed z map, and the peaks of the active clusters.

    A cluster is active if one of its voxels passes a test. The largest cluster's peak comes first.
    """
    if (graph := geometry.graph) is None:
        return None, np.empty(0, int)
    parts, peaks = [], []
    for name, z in result.stats["zsigned"].items():
        clusters = Clusters.of(z, graph)
        shape = curve_shape(result.curve(name)[:, clusters.peaks].T, result.lags)
        passed = result.stats["activesigned"][name] > 0
        passed |= (result.stats["active"][name] > 0) & (name in result.conditions)
        values = {"height": shape["height"], "ttp": shape["ttp"], "threshold": THRESHOLD}
        parts.append(
            cluster_rows(geometry, name, z, clusters, values | {"active": clusters.count(passed)})
        )
        peaks.append(clusters.peaks)
    table = joined(parts)
    passing = table[table["active"] > 0].sort_values("voxels", ascending=False, kind="stable")
    return table, np.concatenate(peaks)[passing.index]
