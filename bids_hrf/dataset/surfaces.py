"""Find the meshes that belong to a derivative's surface data."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_hrf.dataset.discovery import Found
from bids_hrf.dataset.entities import Entities, entities_of
from bids_hrf.errors import InputError
from bids_hrf.formats.grids import Grid
from bids_hrf.formats.meshes import FSAVERAGE5, Mesh, cortices
from bids_hrf.notes import Note

_KINDS = "midthickness|pial|white|smoothwm|inflated"
_FREESURFER = ("sourcedata/freesurfer", "../freesurfer")


def find_mesh(
    found: Found, entities: Entities, grid: Grid, given: Sequence[Path], notes: list[Note]
) -> tuple[Path, ...]:
    """Return the files of ``--mesh``, or else the derivative's meshes that match the grid."""
    sizes = {size for _, size, _, _ in cortices(grid)}
    if given and sizes:
        Mesh.of(grid, given)
        return tuple(given)
    if given:
        notes.append(Note("--mesh is not used, as these data have no vertices."))
    if not sizes or (sizes == {FSAVERAGE5} and entities.get("space", "").startswith("fsaverage")):
        return ()
    faults = []
    for files in filter(None, _candidates(found.derived or found.raw, entities)):
        try:
            Mesh.of(grid, files)
            return files
        except InputError as error:
            faults.append(Note(f"A surface is not used. {error}"))
    notes += faults[:1]
    return ()


def _candidates(root: Path, entities: Entities) -> Iterator[tuple[Path, ...]]:
    subject, space = f"sub-{entities['sub']}", entities.get("space", "fsnative")
    folders = [root / subject / f"ses-{entities.get('ses')}" / "anat", root / subject / "anat"]
    for folder in dict.fromkeys(folders + sorted((root / subject).glob("ses-*/anat"))):
        densities: dict[str, list[Path]] = {}
        for path in sorted(folder.glob("sub-*.surf.gii")):
            of_file = entities_of(path.name)
            named = of_file.get("space", "T1w").replace("T1w", "fsnative") == space
            if named and re.search(rf"_({_KINDS})(\.[LR])?\.surf\.gii$", path.name):
                densities.setdefault(of_file.get("den", ""), []).append(path)
        yield from map(tuple, densities.values())
    for location in _FREESURFER:
        folder = root / location / (subject if space == "fsnative" else space) / "surf"
        yield tuple(p for p in sorted(folder.glob("[lr]h.*")) if re.fullmatch(_KINDS, p.name[3:]))
