"""Tell head from air, and brain from eyes and scalp, by brightness and shape alone."""

import numpy as np
import scipy

from bids_hrf.arrays import Array
from bids_hrf.preprocess.volume import Volume

_TISSUE = 0.35  # of the brain's usual brightness
_CORE = 8.0  # mm; bridges to the scalp and the eyes are thinner than twice this
_REGROWN = 11.0


def brightness(values: Array) -> float:
    """Return the typical intensity of the brain."""
    lit = values[values > values.mean()]
    return float(np.percentile(lit, 60)) if lit.size else 0.0


def tissue(image: Volume, share: float = _TISSUE) -> Volume:
    """Return the bright voxels, and the dark ones that they enclose."""
    dark = ~(image.values > share * brightness(image.values))
    parts = scipy.ndimage.label(np.pad(dark, 1, constant_values=True))[0]  # the first is outside
    return image.holding(parts[1:-1, 1:-1, 1:-1] != 1)


def grown(mask: Volume, mm: float) -> Volume:
    """Dilate a mask by a distance in mm. A negative distance erodes it."""
    inside = mask.values != 0
    if inside.all() or not inside.any():
        return mask.holding(inside)
    if mm < 0:
        return mask.holding(scipy.ndimage.distance_transform_edt(inside, mask.sizes) > -mm)
    return mask.holding(scipy.ndimage.distance_transform_edt(~inside, mask.sizes) <= mm)


def stripped(image: Volume) -> Volume:
    """Return a human brain's mask: erode the tissue, keep its largest part, and dilate that."""
    head = tissue(image)
    labels, count = scipy.ndimage.label(grown(head, -_CORE).values)
    if not count:
        return image.holding(labels > 0)
    core = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
    return image.holding(head.values & grown(image.holding(core), _REGROWN).values)


def detail(image: Volume, mask: Array, sd: float) -> Volume:
    """Return each voxel's relative deviation from its local mean in the mask, free of coil bias."""
    around = image.holding(image.values * mask).smoothed(sd).values
    weight = image.holding(mask.astype(np.float32)).smoothed(sd).values
    usable = mask & (around > 0)
    return image.holding(
        np.where(usable, image.values * weight / np.where(usable, around, 1) - 1, 0)
    )
