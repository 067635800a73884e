"""Keep a fit's mesh beside its results, so that the group and the reports need no other file."""

from pathlib import Path

import numpy as np

from bids_hrf.derivatives import names
from bids_hrf.formats.meshes import Mesh, Sheet

_PARTS = ("points", "drawn", "faces")


def write_mesh(mesh: Mesh, folder: Path) -> Path:
    """Write an .npz with ``sides``, and ``points<n>``, ``drawn<n>`` and ``faces<n>`` of side n."""
    path, numbered = folder / f"{names.MESH}.npz", enumerate(mesh.sheets)
    arrays = {f"{part}{n}": getattr(sheet, part) for n, sheet in numbered for part in _PARTS}
    np.savez_compressed(path, sides=[sheet.side for sheet in mesh.sheets], **arrays)
    return path


def read_mesh(path: Path) -> Mesh:
    """Read a file that ``write_mesh`` wrote."""
    with np.load(path, allow_pickle=False) as arrays:
        sides = enumerate(arrays["sides"].tolist())
        return Mesh(tuple(Sheet(side, *(arrays[f"{p}{n}"] for p in _PARTS)) for n, side in sides))
