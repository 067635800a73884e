"""The group's clusters, each with a family-wise p for its mass."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.derivatives.clusters import cluster_rows, joined
from bids_hrf.formats.geometry import Geometry
from bids_hrf.group.scratch import Scratch
from bids_hrf.inference.clusters import THRESHOLD, Clusters, mass_p_values
from bids_hrf.inference.group.combine import DELAY, MEAN, SIGNED, Key
from bids_hrf.inference.group.mean import Tested

_BEYOND = "beyond"


class GroupClusters:
    """Keeps the places where null maps exceed the threshold, and then tests the real clusters."""

    def __init__(self, places: Geometry, scratch: Scratch) -> None:
        self.places, self.graph, self.scratch = places, places.graph, scratch
        self._rows: dict[Key, pd.DataFrame] = {}
        self._n_flips = 0

    def add_null(self, tests: Mapping[Key, Tested], signs: Array, voxels: Array) -> None:
        """Take the signed tests of a block, whose places in the image are ``voxels``."""
        self._n_flips = len(signs)
        for key, test in tests.items():
            if key[2:] and test.flipped and self.graph is not None:
                rows = test.flipped.beyond(signs, THRESHOLD)
                rows[:, 1] = voxels[rows[:, 1].astype(int)]
                self.scratch.append((_BEYOND, key), rows)

    def add_maps(
        self, key: Key, maps: Mapping[str, Array], shape: Callable[[Array], dict[str, Array]]
    ) -> None:
        """Take the maps of a whole test. ``shape`` gives its effect's mean shape in some voxels."""
        if not key[2:] or (z := maps.get(f"z{key[2]}")) is None or self.graph is None:
            return
        found = Clusters.of(z := z.astype(np.float32), self.graph)
        beyond = self.scratch.read((_BEYOND, key)) if len(found.peaks) else np.empty((0, 3))
        if key[1:] == (MEAN, SIGNED):
            values = {s: own for s, own in shape(found.peaks).items() if s in ("height", "ttp")}
        else:
            values = {s: maps.get(s, np.nan * z)[found.peaks] for s in ("delay", "delaysd")}
        more = {
            "threshold": THRESHOLD,
            "active": found.count(maps[f"active{key[2]}"]),
            "mass": found.masses,
            "pfwe": mass_p_values(found.masses, beyond, self._n_flips, self.graph),
        }
        self._rows[key] = cluster_rows(self.places, key[0], z, found, values | more)

    def tables(self, order: list[Key]) -> dict[str, pd.DataFrame]:
        """Return the mean sizes' ``clusters``, and those of all other ``differences``."""
        means, others = [], []
        for key, rows in ((key, self._rows[key]) for key in order if key in self._rows):
            if key[1:] == (MEAN, SIGNED):
                means.append(rows)
            else:
                rows.insert(1, "covariate", key[1] or None)
                rows.insert(2, "test", "delay" if key[2] == DELAY else "size")
                others.append(rows)
        both = {"clusters": means, "differences": others}
        return {desc: joined(parts) for desc, parts in both.items() if parts}
