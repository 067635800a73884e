"""Read a volume's affine from its header, in millimetres, and warn if it is doubtful."""

from itertools import product
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from bids_hrf.arrays import Array

UNORIENTED, SCANNER, ALIGNED, MNI = 0, 1, 2, 4  # NIfTI's codes of an affine's space
TEMPLATE_CODES = (3, MNI, 5)  # Talairach, MNI and other templates
_MILLIMETRES = {"mm": 1.0, "micron": 1e-3, "meter": 1e3}
_VOXEL_MM = (0.008, 100.0)  # no scanner gives others
_NO_ORIENTATION = (
    "The header gives no orientation, so left and right and all coordinates are unknown. Save the "
    "image as NIfTI with its qform or sform."
)


def is_invertible(affine: Array) -> bool:
    """Return whether an affine is finite and gives each voxel a distinct position."""
    return bool(np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 0)


def geometry(image: Any) -> tuple[Array, int, str]:
    """Return the affine in millimetres, the code of its space, and a warning if one is due."""
    if isinstance(image, nib.MGHImage):
        return image.affine, SCANNER, ""
    if not isinstance(image, nib.Nifti1Pair):
        return image.affine, *_of_analyze(image)
    affine, code, doubt = _of_nifti(image)
    if not is_invertible(affine):
        return affine, code, doubt
    scale, odd_unit = _unit(image.header, float(np.median(voxel_sizes(affine))))
    return np.diag([scale, scale, scale, 1]) @ affine, code, f"{doubt} {odd_unit}".strip()


def _of_analyze(image: Any) -> tuple[int, str]:
    """Return the code and warning for Analyze, which only SPM's .mat file or origin orients."""
    if "mat" in image.file_map and Path(image.file_map["mat"].filename).exists():
        return ALIGNED, ""
    if "origin" in image.header and image.header["origin"][:3].any():
        return ALIGNED, (
            "Analyze does not tell left from right; its first axis is taken to run from right to "
            "left, as in SPM. Check that, or convert the image to NIfTI."
        )
    return UNORIENTED, _NO_ORIENTATION


def _of_nifti(image: Any) -> tuple[Array, int, str]:
    sform, s_code = image.header.get_sform(coded=True)
    try:
        qform, q_code = image.header.get_qform(coded=True)
    except (ValueError, nib.spatialimages.HeaderDataError):
        qform, q_code = None, 0
    if not (s_code and q_code and is_invertible(qform)):
        code = int(s_code or q_code)
        return image.affine, code, "" if code else _NO_ORIENTATION
    if not is_invertible(sform):
        return qform, int(q_code), "The header's sform is not valid, so its qform is used."
    # Forms with different codes lead to different spaces, and need not agree.
    mirrored = np.linalg.det(sform) * np.linalg.det(qform) < 0
    if mirrored or (s_code == q_code and _apart(sform, qform, image.shape)):
        how = "left and right" if mirrored else "where the voxels lie"
        text = f"The header's qform and sform disagree on {how}; the sform is used. Check it."
        return sform, int(s_code), text
    return sform, int(s_code), ""


def _apart(sform: Array, qform: Array, shape: tuple[int, ...]) -> bool:
    """Return whether the forms differ by over half a voxel at a corner.

    A qform cannot express shear, so for a sheared sform only the first voxel is compared.
    """
    axes = sform[:3, :3] / voxel_sizes(sform)
    sheared = not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3)
    corners = np.array(list(product(*((0, 0 if sheared else n - 1) for n in (*shape, 1, 1)[:3]))))
    return bool(np.abs(apply_affine(np.linalg.inv(sform) @ qform, corners) - corners).max() > 0.5)


def _unit(header: Any, size: float) -> tuple[float, str]:
    """Return mm per header unit, and a warning if the voxel ``size`` implies another unit."""
    stated = nib.nifti1.unit_codes.label.get(int(header["xyzt_units"]) % 8, "unknown")
    first = stated if stated in _MILLIMETRES else "mm"
    possible = [u for u, mm in _MILLIMETRES.items() if _VOXEL_MM[0] <= size * mm <= _VOXEL_MM[1]]
    if stated == "mm" or first in possible or not possible:
        return _MILLIMETRES[first], ""
    return _MILLIMETRES[possible[0]], (
        f"The header gives voxels of size {size:g} in the unit {stated!r}, which is taken to mean "
        f"{possible[0]!r}. Set its xyzt_units."
    )


def nearest(voxels: Array, affine: Array, other: Array, shape: tuple[int, ...]) -> Array:
    """Return the nearest flat index in the ``other`` volume for (voxels x 3); -1 if outside."""
    moved = np.floor(apply_affine(np.linalg.inv(other) @ affine, voxels) + 0.5 + 1e-6).astype(int)
    inside = ((moved >= 0) & (moved < shape)).all(axis=1)
    return np.where(inside, np.ravel_multi_index(tuple(moved.T), shape, "clip", "F"), -1)
