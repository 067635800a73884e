"""Decide from a run's first volumes which preprocessing steps suit it."""

from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.formats.images import BoldImage
from bids_hrf.formats.volumes import UNORIENTED
from bids_hrf.preprocess.brain import brightness, detail, grown, stripped, tissue
from bids_hrf.preprocess.check import Checker
from bids_hrf.preprocess.motion import base_index, volume_of
from bids_hrf.preprocess.template import has_template_box, says_template
from bids_hrf.preprocess.volume import STILL, Volume, correlation

FEWEST_SLICES = 8  # across the head, to tell a tilt from a shift
WHOLE_MM, WHOLE_ML = 75.0, (700.0, 2_600.0)  # a human brain's least extent, and its size
_HEAD_MM = 150.0
_NAMES = {"motion": "motion correction", "mask": "brain mask", "align": "alignment to the template"}


@dataclass(frozen=True)
class Steps:
    """This says which steps a fit's runs get, and ``why`` the others are skipped.

    ``aligned`` runs are in template space already, and need no preparation.
    """

    motion: bool = False
    mask: bool = False
    align: bool = False
    why: str = "--preprocess is none"
    aligned: bool = False

    @property
    def done(self) -> list[str]:
        """Return the names of the steps that are applied."""
        return [text for name, text in _NAMES.items() if getattr(self, name)]

    def __str__(self) -> str:
        skipped = " or ".join(text for text in _NAMES.values() if text not in self.done)
        skipped = skipped.replace(" or ", ", ", max(skipped.count(" or ") - 1, 0))
        parts = [", ".join(self.done), skipped and f"no {skipped}, as {self.why}"]
        return "; ".join(filter(None, parts))


def _extent(mask: Volume) -> Array:
    """Return how many voxels a mask spans along each axis."""
    indices = np.argwhere(mask.values)
    return np.ptp(indices, axis=0) + 1 if len(indices) else np.zeros(3, int)


def head_size(image: Volume) -> float:
    """Return 1 for a human head, and less for a smaller animal's."""
    return min(1.0, float((_extent(tissue(image)) * image.sizes).max()) / _HEAD_MM)


def has_anatomy(image: Volume) -> bool:
    """Tell whether an image shows a head in air, with texture, not a uniform ball or noise."""
    head, size = tissue(image), image.sizes.max()
    if image.values.min() < -0.3 * brightness(image.values) or head.values.mean() > 0.97:
        return False
    inner = grown(head, -size).values
    grain = detail(image, inner, 3 * size).values
    for axis in np.argsort(image.sizes)[:2]:
        values, inside = np.moveaxis(grain, axis, 0), np.moveaxis(inner, axis, 0)
        pairs = inside[1:] & inside[:-1]
        shared = correlation(values[1:][pairs], values[:-1][pairs])
        if shared < 0.15 or shared * values[inside].var() < 0.025**2:
            return False
    return True


def suited_steps(image: BoldImage, human: bool = True) -> Steps:
    """Return the steps that would not harm a raw run."""
    if not image.grid.is_volume:
        return Steps(why="the data lie on a surface")
    if says_template(image.grid):
        return Steps(why="the header says that the images are aligned to a template", aligned=True)
    if min(image.grid.shape) < FEWEST_SLICES:
        return Steps(why=f"the images have under {FEWEST_SLICES} slices")
    base = volume_of(image, base_index(image))
    if not has_anatomy(base):
        return Steps(why="the images show no head's anatomy")
    if _extent(tissue(base)).min() < FEWEST_SLICES:
        return Steps(why=f"the signal spans under {FEWEST_SLICES} slices")
    why = _why_not_whole(image, base, human)
    if not why and has_template_box(image.grid) and _lies_on_template(base):
        return Steps(align=True, why="the images lie on the MNI template already", aligned=True)
    if _is_masked(base):
        return Steps(align=not why, why="the images are masked" + f" and {why}" * bool(why))
    return Steps(True, not why, not why, why)


def _lies_on_template(base: Volume) -> bool:
    check = Checker(base)(STILL)
    return not check.faults and check.overlap > 0.9


def _is_masked(base: Volume) -> bool:
    """Tell whether an image is masked: its edge is then bright, unlike air stored as 0."""
    filled = base.holding(base.values != 0)
    if filled.values.mean() > 0.8:
        return False
    edge = filled.values & ~grown(filled, -1.01 * base.sizes.min()).values
    return bool(np.median(base.values[edge]) > 0.3 * brightness(base.values))


def _why_not_whole(image: BoldImage, base: Volume, human: bool) -> str:
    if not human:
        return "participants.tsv names another species"
    if image.grid.code == UNORIENTED:
        return "the header gives no orientation"
    if head_size(base) < 0.8:
        return "the head is too small for a human's"
    brain = stripped(base)
    if (_extent(brain) * base.sizes).min() < WHOLE_MM or brain.millilitres() < WHOLE_ML[0]:
        return "the images cover only a part of a human brain"
    return "the head is too large for a human's" * (brain.millilitres() > WHOLE_ML[1])
