"""Resample a run onto the reference's voxels in one cubic interpolation, with slice times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_hrf.arrays import Array, evenly_chosen
from bids_hrf.formats.images import BoldImage
from bids_hrf.preprocess.motion import batches
from bids_hrf.preprocess.volume import distance, within
from bids_hrf.threads import map_threads

SEEN = 0.95  # of a run's volumes must hold a voxel
_SAMPLED = 60  # volumes
_TIME_GROUPS = 48


@dataclass(frozen=True)
class Resampler:
    """This resamples a run; ``matrices`` (volumes x 4 x 4) map ``voxels`` to its coordinates."""

    voxels: Array
    matrices: Array
    shape: tuple[int, ...]

    def _sampled(self) -> Iterator[Array]:
        return (
            apply_affine(matrix, self.voxels) for matrix in evenly_chosen(self.matrices, _SAMPLED)
        )

    def seen(self) -> Array:
        """Return the voxels that hardly ever leave the field of view."""
        return np.asarray(np.mean([within(at, self.shape) for at in self._sampled()], 0) >= SEEN)

    def travel(self) -> float:
        """Return the head's largest distance from its median position, in voxels."""
        usual, some = np.median(self.matrices, axis=0), evenly_chosen(self.voxels, 200)
        return max(distance(matrix, usual, some) for matrix in self.matrices)

    def delays(self, slice_times: Array, axis: int) -> Array:
        """Return each voxel's mean slice time, interpolated in the same way as its values."""
        times = [
            scipy.ndimage.map_coordinates(slice_times, [at[:, axis]], mode="mirror")
            for at in self._sampled()
        ]
        return np.asarray(np.mean(times, axis=0))

    def one(self, flat: Array, index: int) -> Array:
        """Return a volume's values at the voxels."""
        matrix, values = self.matrices[index], flat.reshape(self.shape[::-1])
        at = matrix[2::-1, :3] @ self.voxels.T + matrix[2::-1, 3:]
        splines = scipy.ndimage.spline_filter(values, output=np.float32, mode="mirror")
        return np.asarray(
            scipy.ndimage.map_coordinates(splines, at, mode="mirror", prefilter=False)
        )

    def series(self, image: BoldImage, base: Array, threads: int) -> Iterator[Array]:
        """Yield each volume at the voxels. A value that is not finite is taken from the base."""

        def resample(pair: tuple[int, Array]) -> Array:
            index, flat = pair
            finite = np.isfinite(flat)
            return self.one(np.where(finite, flat, base * finite.any()), index)

        first = 0
        for batch in batches(image):
            yield from map_threads(resample, enumerate(batch, first), threads)
            first += len(batch)


def grouped_delays(delays: Sequence[Array], n_slices: int) -> list[Array]:
    """Cluster the voxels' slice times into a few groups, since each group needs its own design."""
    both = np.column_stack(delays)
    sample, count = evenly_chosen(both, 10_000), max(n_slices, _TIME_GROUPS)
    centres, apart = [sample[0]], np.full(len(sample), np.inf)
    while len(centres) < count:  # each next seed is the voxel farthest from the others
        apart = np.minimum(apart, np.abs(sample - centres[-1]).max(axis=1))
        if apart.max() < 0.01:
            break
        centres.append(sample[apart.argmax()])
    means = np.array(centres)
    for _ in range(10):
        nearest = scipy.cluster.vq.vq(sample, means)[0]
        means = np.array([sample[nearest == group].mean(axis=0) for group in np.unique(nearest)])
    return list(means[scipy.cluster.vq.vq(both, means)[0]].T)
