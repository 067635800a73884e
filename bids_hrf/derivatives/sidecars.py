"""Give the sidecar fields that BIDS requires about the space of an image made from runs."""

from typing import Any

from nibabel.affines import voxel_sizes

from bids_hrf.dataset.entities import entities_of
from bids_hrf.dataset.runs import Run
from bids_hrf.derivatives.names import UNDEFINED_ENTITIES
from bids_hrf.formats.text import read_json


def _entities(run: Run) -> dict[str, str]:
    return run.files.entities or entities_of(run.image.path.name)


def mask_takes_sidecar(run: Run) -> bool:
    """Return False if .bidsignore would hide the mask but not its sidecar, which BIDS forbids."""
    return run.image.grid.is_volume or not _entities(run).keys().isdisjoint(UNDEFINED_ENTITIES)


def _stated(run: Run, key: str) -> Any:
    values = (read_json(path).get(key) for path in reversed(run.files.sidecars))
    return next((value for value in values if value), None)


def spatial_reference(run: Run) -> str | dict[str, str] | None:
    """Return the ``SpatialReference`` of a run's sidecars, as the output folder refers to it."""
    stated, source = _stated(run, "SpatialReference"), run.files.source.split(":")

    def linked(target: str) -> str:
        within = target.startswith("bids::") or (":" not in target and target[:1] != "/")
        if target == "orig" or not within or len(source) < 3:
            return target
        return f"bids:{source[1]}:{target.removeprefix('bids::')}"

    if isinstance(stated, dict):
        return {key: linked(str(target)) for key, target in stated.items()}
    return linked(stated) if isinstance(stated, str) else None


def space_fields(run: Run) -> dict[str, Any]:
    """Describe the ``space``, ``res`` and ``den`` of a run, from its sidecars where possible."""
    entities, grid = _entities(run), run.image.grid
    measured = f"{grid.size:,} vertices, grayordinates or parcels"
    if grid.affine is not None:
        measured = " x ".join(f"{size:.4g}" for size in voxel_sizes(grid.affine)) + " mm voxels"
    fields: dict[str, Any] = {}
    if "space" in entities:
        fields["SpatialReference"] = spatial_reference(run) or run.files.source
    for entity, key in (("res", "Resolution"), ("den", "Density")):
        if entity in entities:
            stated = _stated(run, key)
            stated = stated.get(entities[entity]) if isinstance(stated, dict) else stated
            fields[key] = stated if isinstance(stated, str) else measured
    return fields
