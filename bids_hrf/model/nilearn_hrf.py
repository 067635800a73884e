"""This turns an estimated curve into nilearn's ``hrf_model`` (the lecture's improved detection)."""

from collections.abc import Callable

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError


def nilearn_hrf_model(lags: Array, curve: Array) -> Callable[..., Array]:
    """Return a function for ``FirstLevelModel(hrf_model=...)``.

    Estimate the curve on other runs than those tested: one fitted to the same data makes the
    GLM's p-values too small. Lags before the onset are dropped. The main lobe is made positive,
    and the curve is scaled to an absolute area of 1, close to nilearn's own scale. nilearn names
    the regressor of a condition ``<condition>_estimated``.
    """
    lags, curve = np.asarray(lags, float), np.asarray(curve, float)
    if curve.shape != lags.shape or not np.isfinite(curve).all() or not curve[lags >= 0].any():
        raise InputError(
            f"The curve needs one finite value for each of the {len(lags)} lags, not all zero, "
            f"but has shape {curve.shape}. Average it over responsive voxels first."
        )
    return _Estimated(lags, curve * np.sign(curve[np.abs(curve).argmax()]))


class _Estimated:
    """This is a class, not a closure, so that a model that holds it can be pickled and cached."""

    def __init__(self, lags: Array, curve: Array) -> None:
        self.lags, self.curve, self.__name__ = lags, curve, "estimated"

    def __call__(self, t_r: float, oversampling: int = 50) -> Array:
        times = np.arange(0, self.lags[-1], t_r / oversampling)
        values = np.interp(times, self.lags, self.curve, left=0)
        return values / np.abs(values).sum()
