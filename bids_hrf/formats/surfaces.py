"""Identify the structure of a surface file, and match the grid points of two such files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.formats.volumes import nearest

STRUCTURE = "AnatomicalStructurePrimary"
# As BIDS names a hemisphere; else as FreeSurfer or the Connectome Workbench do.
_SIDES_IN_NAMES = (
    r"(?i)(?:^|[._])hemi-([lr])(?:h|eft|ight)?[._]",
    r"(?:^|[._])([lr])h[._-]",
    r"(?:^|[._])([LR])\.",
)


class OtherHemisphereError(InputError):
    """A mask or label image is of one hemisphere, and the data are of the other."""


def side_of(structure: str) -> str:
    """Return ``left``, ``right`` or an empty string for a GIFTI or CIFTI structure name."""
    return next((side for side in ("left", "right") if side in structure.lower()), "")


def side_in_name(name: str) -> str:
    """Return the hemisphere that a file's name gives, if any.

    >>> [side_in_name(n) for n in ("lh.a.gii", "a.R.32k.gii", "a_hemi-L_b.gii", "task-rh_a.gii")]
    ['left', 'right', 'left', '']
    """
    for pattern in _SIDES_IN_NAMES:
        if len(letters := {letter.lower() for letter in re.findall(pattern, name)}) == 1:
            return "left" if letters == {"l"} else "right"
    return ""


def anatomy_of(image: Any, file_name: str) -> tuple[str, str, str]:
    """Return a GIFTI's structure and hemisphere, and a warning if its name contradicts them."""
    stated = (part.meta.get(STRUCTURE, "") for part in (image, *image.darrays[:1]))
    structure = next((name for name in stated if name not in ("", "Invalid")), "")
    side, named = side_of(structure), side_in_name(file_name)
    if side and named and side != named:
        return "", named, f"Its name says the {named} hemisphere, but its metadata say {structure}."
    return structure, side or named, ""


def check_sides(path: Path, sides: set[str], wanted: set[str]) -> None:
    """Refuse a file whose structures are all in the hemisphere that the data lack."""
    if (sides, wanted) in (({"left"}, {"right"}), ({"right"}, {"left"})):
        raise OtherHemisphereError(
            f"{path} is of the {min(sides)} hemisphere, and cannot be used for data of the "
            f"{min(wanted)} one. Give a CIFTI file (.dlabel.nii or .dscalar.nii) that has both."
        )


def cifti_name(structure: str) -> str:
    """Return CIFTI's name for a GIFTI structure, or an empty string if it has none."""
    try:
        return str(BrainModelAxis.to_cifti_brain_structure_name(structure))
    except (ValueError, IndexError):
        return ""


def whole_mesh(structure: str, side: str, size: int) -> Any:
    """Return a GIFTI's vertices as CIFTI would list them."""
    name = cifti_name(structure) if side_of(structure) or not side else ""
    name = name or (side and cifti_name(f"cortex_{side}"))
    if not name:
        raise InputError(
            f"the GIFTI file names no hemisphere. Set its {STRUCTURE}, or put hemi-L or hemi-R in "
            "its name"
        )
    return BrainModelAxis.from_surface(np.arange(size), size, name)


def shared_indices(wanted: Any, source: Any) -> Array:
    """Return the index on the CIFTI axis ``source`` of each point of ``wanted``, or -1."""
    if isinstance(wanted, ParcelsAxis) or isinstance(source, ParcelsAxis):
        return _shared_parcels(wanted, source)
    indices = np.full(len(wanted), -1)
    for name in sorted(wanted.nvertices.keys() & source.nvertices.keys()):
        if wanted.nvertices[name] != source.nvertices[name]:
            raise InputError(
                f"its mesh has {source.nvertices[name]:,} vertices, and theirs "
                f"{wanted.nvertices[name]:,}. Resample it to their mesh"
            )
        lookup, here, there = (
            np.full(source.nvertices[name], -1),
            wanted.name == name,
            source.name == name,
        )
        lookup[source.vertex[there]] = np.flatnonzero(there)
        indices[here] = lookup[wanted.vertex[here]]
    if (here := wanted.volume_mask).any() and (there := source.volume_mask).any():
        box = np.full(source.volume_shape, -1)
        box[tuple(source.voxel[there].T)] = np.flatnonzero(there)
        lookup = nearest(wanted.voxel[here], wanted.affine, source.affine, source.volume_shape)
        indices[here] = np.where(lookup >= 0, box.ravel("F")[lookup], -1)
    return indices


def _shared_parcels(wanted: Any, source: Any) -> Array:
    if type(wanted) is not type(source):
        raise InputError("only one of them is parcellated. Give a file of the data's kind")
    index = {name: position for position, name in enumerate(source.name)}
    if len(index) < len(source) or not index.keys() & set(wanted.name):
        raise InputError("its parcels have other names. Give a file of the same parcellation")
    return np.array([index.get(name, -1) for name in wanted.name])
