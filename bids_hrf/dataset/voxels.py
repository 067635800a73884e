"""Tell the voxels or vertices that hold real signal from residue, air and lost field of view."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, row_power, row_sum
from bids_hrf.threads import map_threads

MIN_SNR = 3.0  # the mean over the noise; that of a magnitude image's air is 1.9
MIN_SIGNAL = 0.15  # that ratio times the brightness, as a share of the brain's
FALL = 0.2  # of a voxel's usual level
BLOCK = 1_024


def blocks(count: int) -> list[slice]:
    """Return slices that split the rows of (voxels x scans) into blocks that fit the cache."""
    return [slice(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK)]


@dataclass(frozen=True)
class Levels:
    """This holds each voxel's mean, sd and minimum over time.

    ``noise`` is the sd estimated from successive scans, so it excludes drift and slow signal.
    """

    mean: Array
    sd: Array
    noise: Array
    lowest: Array

    @classmethod
    def of(cls, values: Array, kept: Array, threads: int) -> Self:
        """Measure (voxels x scans) in the volumes that are ``kept``."""
        levels = cls(*np.empty((4, len(values))))

        def measure(rows: slice) -> None:
            part = values[rows] if kept.all() else values[rows][:, kept]
            with np.errstate(invalid="ignore", over="ignore"):
                centre = part[:, 0] + row_sum(part - part[:, :1]) / part.shape[1]
                levels.mean[rows], levels.lowest[rows] = centre, part.min(axis=1)
                levels.sd[rows] = np.sqrt(row_power(part - centre[:, None]) / part.shape[1])
                levels.noise[rows] = np.sqrt(row_power(np.diff(part)) / (2 * part.shape[1]))

        map_threads(measure, blocks(len(values)), threads)
        return levels

    @property
    def varying(self) -> Array:
        """Mark the voxels that are finite and not constant."""
        return np.isfinite(self.sd) & (self.sd > 0)

    @property
    def baseline(self) -> float:
        """Return mean / sd in the steadiest voxels. It is near 0 if the mean was removed."""
        return float(np.percentile(self.mean[self.varying] / self.sd[self.varying], 95))

    def scalable(self) -> Array:
        """Mark the voxels whose mean can serve as 100% for percent signal change.

        Dim but steady voxels are kept, such as brain far from a coil. Voxels that are both dim and
        noisy are dropped, since scaling would let their noise outweigh a whole region.
        """
        positive = self.varying & (self.mean > 0)
        mean = self.mean[positive]
        with np.errstate(divide="ignore"):
            ratio = mean / self.noise[positive]
        steady = ratio >= min(MIN_SNR, self.baseline / 2)
        brightness = mean / np.percentile(mean[steady] if steady.any() else mean, 75)
        positive[positive] = steady & (brightness * ratio >= MIN_SIGNAL)
        return positive

    def fallen(self, values: Array, among: Array) -> Array:
        """Return the voxels that lose their signal in a part of the run."""
        fallen = np.zeros(len(values), bool)
        if self.baseline < 10:  # any response could be as large as the baseline
            return fallen
        suspects = np.flatnonzero(among)
        mean, sd = self.mean[suspects], self.sd[suspects]
        suspects = suspects[self.lowest[suspects] < FALL * (mean + 3 * sd)]
        for rows in (suspects[part] for part in blocks(len(suspects))):
            level, lowest = np.percentile(values[rows], 90, axis=1), self.lowest[rows]
            noise = np.median(np.abs(np.diff(values[rows])), axis=1)  # about the sd
            fallen[rows] = (lowest < FALL * level) & (
                np.minimum(level - lowest, level) > 10 * noise
            )
        return fallen
