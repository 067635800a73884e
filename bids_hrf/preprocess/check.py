"""Measure how well a transform aligns a functional image with the template."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_hrf.arrays import Array
from bids_hrf.preprocess.brain import detail, grown, stripped
from bids_hrf.preprocess.template import template
from bids_hrf.preprocess.volume import Volume, correlation

LEAST_OVERLAP = 0.85
LEAST_MATCH = 0.25
SCALES = (0.9, 1.45)  # the template is larger than most heads
MOST_STRETCH = 1.3  # the largest scale over the smallest
MOST_TURN = 70.0  # degrees
_FINE, _BROAD = 2.5, 10.0  # mm: sd of the band in which tissues are compared


@dataclass(frozen=True)
class Check:
    """This holds the quality of an alignment, and any ``faults`` that were found.

    ``overlap`` is the Dice coefficient of the two brains within the field of view. ``match`` is the
    multiple correlation of the brain's interior with the template's tissue maps. It works for any
    image contrast, and a matching outline alone does not raise it.
    """

    overlap: float
    match: float
    faults: tuple[str, ...]


@cache
def _inside() -> tuple[Array, Array]:
    """Return points well within the template's brain, and its tissues' detail there."""
    mni, inner = template(), template().around(-4).values
    mask, chosen = mni.brain.values > 0.5, inner & (np.indices(inner.shape).sum(axis=0) % 2 == 0)
    maps = [detail(t.holding(t.values + 1).smoothed(_FINE), mask, _BROAD) for t in mni.tissues]
    return mni.brain.holding(chosen).points(), np.column_stack([m.values[chosen] for m in maps])


class Checker:
    """This checks candidate transforms from one image to the template."""

    def __init__(self, image: Volume) -> None:
        self.brain = stripped(image)
        core = grown(self.brain, -3).values
        fine = detail(image, core, _BROAD).smoothed(_FINE / 2)
        self._detail = image.holding(np.where(core, fine.values, np.nan))

    def __call__(self, transform: Array) -> Check:
        """Check a transform to the template."""
        overlap, match = self._overlap(transform), self._match(transform)
        left, scales, right = np.linalg.svd(transform[:3, :3])
        mirrored = np.linalg.det(transform) <= 0
        turn = (
            0
            if mirrored
            else np.degrees(scipy.spatial.transform.Rotation.from_matrix(left @ right).magnitude())
        )
        scaled = scales[2] < SCALES[0] or scales[0] > min(SCALES[1], MOST_STRETCH * scales[2])
        faults = {
            f"the brains overlap by {overlap:.3f}, below {LEAST_OVERLAP}": overlap < LEAST_OVERLAP,
            f"the tissues match by {match:.3f}, below {LEAST_MATCH}": match < LEAST_MATCH,
            f"the head is scaled by {scales[2]:.2f} to {scales[0]:.2f}": scaled,
            f"the head is turned by {turn:.0f} degrees": turn > MOST_TURN,
            "the head is mirrored": mirrored,
        }
        return Check(overlap, match, tuple(text for text, failed in faults.items() if failed))

    def _overlap(self, transform: Array) -> float:
        target = template().brain.onto(self.brain.moved(transform)).values > 0.5
        brain = self.brain.values
        return float(2 * (target & brain).sum() / max(target.sum() + brain.sum(), 1))

    def _match(self, transform: Array) -> float:
        points, tissues = _inside()
        values = self._detail.at(apply_affine(np.linalg.inv(transform), points), np.nan)
        if (seen := np.isfinite(values)).mean() < 0.2:
            return 0.0
        tissues = tissues[seen] - tissues[seen].mean(axis=0)
        return correlation(tissues @ np.linalg.lstsq(tissues, values[seen])[0], values[seen])
