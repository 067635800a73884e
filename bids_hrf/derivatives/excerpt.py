"""Store a large fit's strongest curves at 8 bits, so that a report need not decompress them all."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from bids_hrf.analysis.result import HRFResult
from bids_hrf.arrays import Array
from bids_hrf.derivatives import names

VALUES = 6_500_000  # about what a page has room for


@dataclass(frozen=True)
class Excerpt:
    """An excerpt holds the curves of the voxels whose indices are ``places``.

    The curves are ``codes`` (voxels x curves x 2 x lags) times ``factors``. The conditions come
    first and then the contrasts, each as mean and sd.
    """

    places: Array
    codes: Array
    factors: Array

    @classmethod
    def of(cls, voxels: Array, curves: Array) -> Self:
        """Round curves to 8 bits. Each has its own factor, as a modulator can have any unit."""
        curves = np.nan_to_num(curves, copy=False)
        factors = np.abs(curves).max(axis=(2, 3)).astype(np.float32) / 100 + np.float32(1e-35)
        factors = (((factors.view(np.uint32) >> 19) + 1) << 19).view(np.float32)  # few digits
        return cls(voxels, np.round(curves / factors[..., None, None]).astype(np.int8), factors)

    def take(self, rows: Array | slice) -> Self:
        """Return the excerpt of some of these voxels."""
        return type(self)(self.places[rows], self.codes[rows], self.factors[rows])

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file that ``write_excerpt`` wrote."""
        with np.load(path, allow_pickle=False) as arrays:
            return cls(**arrays)


def write_excerpt(result: HRFResult, peaks: Array, folder: Path) -> list[Path]:
    """Write the curves at ``peaks``, then those with the highest z. A small fit gets no file."""
    effects = [*result.conditions, *result.contrasts]
    most = VALUES // (2 * len(effects) * len(result.lags))
    if result.curves.shape[2] < 4 * most:
        return []
    score = np.zeros(result.curves.shape[2])
    for name, z in result.stats["z"].items():
        signed = np.abs(result.stats["zsigned"].get(name, 0))
        score = np.fmax(score, np.fmax(z, signed) + 10 * result.stats["active"][name])
    score[peaks[: most // 2]] = np.inf
    voxels = np.sort(np.argsort(-score, kind="stable")[:most])
    parts = [
        Excerpt.of(
            voxels, np.stack([result.curve(n).T[voxels], result.curve_sd(n).T[voxels]], 1)[:, None]
        )
        for n in effects
    ]
    codes, factors = np.hstack([p.codes for p in parts]), np.hstack([p.factors for p in parts])
    np.savez(path := folder / f"{names.EXCERPT}.npz", places=voxels, codes=codes, factors=factors)
    return [path]
