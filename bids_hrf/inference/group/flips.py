"""Maps without an effect, from flipping the subjects' signs. Family-wise p-values rest on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_hrf.arrays import Array
from bids_hrf.inference.tails import z_of_t

FLIPS = 1_000
_FLIPPED_VALUES = 2**17  # flips x voxels at once, so that they stay in the cache

Maxima = dict[int, Array]


def sign_flips(n_subjects: int, most: int, seed: int) -> Array:
    """Return (flips x subjects), the data as they are first; all flips, if there are few."""
    if n_subjects <= 1 + np.log2(most):
        bits = np.arange(2 ** (n_subjects - 1))[:, None] >> np.arange(n_subjects) & 1
    else:
        bits = np.random.default_rng(seed).integers(2, size=(most, n_subjects))
        bits[0] = 0
    return (1 - 2 * bits).astype(np.float32)


@dataclass(frozen=True)
class Flipped:
    """A flip s explains the share ``(s · unit)² / (1 - Σ (s · null)²)`` of a voxel's variance.

    ``unit`` (subjects x voxels) holds the residuals of a null model, and ``null`` (columns x
    subjects x voxels) its orthogonal columns. Each has the norm 1 / √subjects. ``dof`` is 0 where
    there is no test.
    """

    unit: Array
    null: Array
    dof: Array

    def _shares(self, signs: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield a dof, some voxels that have it, and their shares (voxels x flips)."""
        size = max(_FLIPPED_VALUES // len(signs), 16)
        for key in np.unique(self.dof[self.dof > 0]).tolist():
            voxels = np.flatnonzero(self.dof == key)
            own, others = (
                part[:, :, voxels].astype(np.float32).mT for part in (self.unit[None], self.null)
            )
            for rows in (slice(start, start + size) for start in range(0, len(voxels), size)):
                share = _flipped_power(own[:, rows], signs)
                if len(others):
                    share /= np.maximum(1 - _flipped_power(others[:, rows], signs), 1e-6)
                yield key, voxels[rows], share

    def maxima(self, signs: Array) -> Maxima:
        """Return each flip's largest share, in the voxels of each dof."""
        found: Maxima = {}
        for dof, _, share in self._shares(signs):
            found[dof] = np.maximum(found.get(dof, np.float32(0)), share.max(axis=0))
        return found

    def beyond(self, signs: Array, threshold: float) -> Array:
        """Return a row of flip, voxel and signed z wherever |z| exceeds the threshold."""
        found = [np.empty((0, 3))]
        for dof, voxels, share in self._shares(signs):
            square = float(special.stdtrit(dof, special.ndtr(-threshold))) ** 2
            at = np.flatnonzero(share > square / (square + dof))
            own, flips, kept = voxels[at // len(signs)], at % len(signs), share.take(at)
            t = np.sqrt(dof * kept.astype(float) / np.maximum(1 - kept, 1e-7))
            sides = np.sign(np.einsum("rn,nr->r", signs[flips], self.unit[:, own]))
            found.append(np.column_stack([flips, own, sides * z_of_t(t, dof)]))
        return np.vstack(found)


def _flipped_power(columns: Array, signs: Array) -> Array:
    sums = columns @ signs.T
    np.square(sums, out=sums)
    return sums[0] if len(sums) == 1 else sums.sum(axis=0)


def merged_maxima(parts: Sequence[Maxima]) -> Maxima:
    """Return the maxima of all parts' voxels together."""
    keys = {key for part in parts for key in part}
    return {key: np.max([part[key] for part in parts if key in part], axis=0) for key in keys}
