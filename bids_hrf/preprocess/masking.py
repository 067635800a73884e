"""Mask the brain of a functional image, without eyes and scalp."""

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.preprocess.brain import stripped
from bids_hrf.preprocess.template import template
from bids_hrf.preprocess.volume import Volume

_WITHIN, _BEYOND = -3.0, 8.0  # mm from the template's edge: surely brain, and surely not


def brain_mask(image: Volume, transform: Array | None = None) -> Array:
    """Return the flat mask. Given a transform, the template decides all but the brain's edge."""
    mask = stripped(image)
    if transform is None:
        return mask.flat
    sure, possible = (
        template().around(mm).onto(image.moved(transform)) for mm in (_WITHIN, _BEYOND)
    )
    return np.asarray((mask.flat | (sure.flat > 0.5)) & (possible.flat > 0.5))
