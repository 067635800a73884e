"""The tables of clusters, at both levels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bids_hrf.analysis.result import HRFResult
from bids_hrf.arrays import Array
from bids_hrf.formats.places import Places
from bids_hrf.inference.clusters import THRESHOLD, Clusters
from bids_hrf.inference.shape import curve_shape


def cluster_rows(
    places: Places, name: str, z: Array, found: Clusters, values: Mapping[str, object]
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


def subject_clusters(result: HRFResult, places: Places) -> pd.DataFrame | None:
    """Return the clusters of each signed z that pass both 3.1 and the false discovery rate."""
    if (graph := places.graph) is None:
        return None
    parts = []
    for name, z in result.stats["zsigned"].items():
        refused = np.abs(z[np.isfinite(z) & ~(result.stats["activesigned"][name] > 0)])
        weakest = np.abs(z[result.stats["activesigned"][name] > 0]).min(initial=np.inf)
        # Midway, so that rounding the threshold moves no voxel.
        threshold = max(THRESHOLD, (float(weakest) + float(refused.max(initial=0))) / 2)
        found = Clusters.of(z, graph, threshold)
        shape = curve_shape(result.curve(name)[:, found.peaks].T, result.lags)
        values = {"height": shape["height"], "ttp": shape["ttp"], "threshold": threshold}
        parts.append(cluster_rows(places, name, z, found, values))
    return joined(parts)
