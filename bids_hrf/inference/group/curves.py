"""The group's curve with its band and shape, from each subject's coefficients.

The error has two parts. Sampling error is measured between subjects. What the design does not
measure is the same in all of them, and comes from the prior, at the size of the response.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.group.pooling import Pool, Weights
from bids_hrf.inference.group.subjects import Values
from bids_hrf.inference.shape import curve_shape, grid_error, spline_readout

CURVATURE_DOUBT = 0.8  # of the curvature's own error
UNSEEN = 2.0  # times the prior's variance, as real shapes are not quite those of its family
_IN_UNITS = ("height", "heightsd", "undershoot")


@dataclass(frozen=True)
class GroupCurves:
    """``mean``, its ``error`` and the ``spread`` between subjects are (lags x voxels)."""

    mean: Array
    error: Array
    spread: Array
    shape: dict[str, Array]
    count: Array

    @classmethod
    def joined(cls, parts: Sequence[Self], order: Array) -> Self:
        """Join the curves of several blocks, and put their voxels in ``order``."""
        curves = np.concatenate([[part.mean, part.error, part.spread] for part in parts], axis=2)
        mean, error, spread = curves[:, :, order]
        shape = {
            s: np.concatenate([part.shape[s] for part in parts])[order] for s in parts[0].shape
        }
        return cls(
            mean, error, spread, shape, np.concatenate([part.count for part in parts])[order]
        )

    def times(self, factor: float) -> Self:
        """Return the curves in another unit."""
        if factor == 1:
            return self
        shape = self.shape | {stat: self.shape[stat] * factor for stat in _IN_UNITS}
        curves = (own * factor for own in (self.mean, self.error, self.spread))
        return type(self)(next(curves), next(curves), next(curves), shape, self.count)


def group_curves(pool: Pool, effect: Weights, values: Values) -> GroupCurves:
    """Combine the subjects' coefficients. They count alike, unless a design is far poorer.

    For a readout r of the curve, ``var = rᵗ (S / n + UNSEEN · θᵗ power θ · pull) r``, where S is
    the covariance between subjects, θ their mean, and ``pull`` and ``power`` are the filter's.
    """
    lags, modes = pool.lags, pool.modes.astype(np.float32)
    pull, power = values.of_voxels("pull"), values.of_voxels("power")
    present = values.present & pool.unreliable.isdisjoint(effect)
    count = present.sum(axis=0).astype(np.float32)
    weights = present * pool.design_weights(effect)[:, None]
    weights *= count / np.where(count > 0, weights.sum(axis=0), np.nan)
    mean = np.einsum("knv,nv->kv", values.coefficients, weights) / np.maximum(count, 1)
    apart = ((values.coefficients - mean[:, None]) * weights).transpose(2, 0, 1).copy()
    between = apart @ apart.mT / np.where(count > 1, count - 1, np.nan)[:, None, None]
    size = np.maximum(np.einsum("kv,vkl,lv->v", mean, power, mean), 0)
    covariance = between / np.maximum(count, 1)[:, None, None] + UNSEEN * size[:, None, None] * pull
    products = (modes[:, None] * modes).reshape(-1, len(lags)).T
    error, spread = (
        np.sqrt(np.maximum(products @ each.reshape(len(each), -1).T, 0))
        for each in (covariance, between)
    )
    curves = modes.T @ mean
    shape = curve_shape(curves.T, lags)
    peak = np.where(np.isnan(shape["ttp"]), lags[np.abs(curves).argmax(axis=0)], shape["ttp"])
    readouts = spline_readout(modes, lags, peak).astype(np.float32)
    height, slope, bend = np.maximum(((readouts @ covariance) * readouts).sum(axis=2), 0).T
    # The peak moves by the slope's error over the curvature, which noise makes look too sharp.
    sharpness = np.abs(np.einsum("vk,kv->v", readouts[:, 2], mean))
    step = float(lags[1] - lags[0])
    of_grid = grid_error(sharpness * step**2 / (np.abs(shape["height"]) + 1e-30), step)
    sharpness = np.maximum(sharpness - CURVATURE_DOUBT * np.sqrt(bend), 1e-20)
    latency = np.minimum(np.hypot(np.sqrt(slope) / sharpness, of_grid), lags[-1] - lags[0])
    shape |= {"heightsd": np.sqrt(height), "ttpsd": latency + 0 * shape["ttp"]}
    return GroupCurves(curves, error, spread, shape, values.present.sum(axis=0))
