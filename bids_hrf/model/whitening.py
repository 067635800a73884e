"""This module whitens one run and removes its drift and confounds, which is the J of ``XᵗJX``."""

from collections.abc import Callable

import numpy as np

from bids_hrf.arrays import Array


class Cleaner:
    """This applies ``J W``, which whitens a run and then projects out its nuisance terms P.

    W whitens, and ``J = I - Q Qᵗ`` for the QR decomposition ``W P = Q R``. ``whiten`` takes (series
    x scans), as ``NoiseModel.whiten`` does. Everything else here is (scans x columns).
    """

    def __init__(self, whiten: Callable[[Array], Array], nuisance: Array) -> None:
        self._whiten = whiten
        self.basis, self._root = np.linalg.qr(self.whitened(nuisance))

    def whitened(self, columns: Array) -> Array:
        """Apply W."""
        return self._whiten(columns.T).T

    def projected(self, whitened: Array) -> Array:
        """Apply J."""
        return whitened - self.basis @ (self.basis.T @ whitened)

    def __call__(self, columns: Array) -> Array:
        """Apply W, then J."""
        return self.projected(self.whitened(columns))

    @property
    def log_determinant(self) -> float:
        """This is ``log |det R|``, the nuisance terms' part of a restricted (REML) likelihood."""
        return float(np.linalg.slogdet(self._root)[1])
