"""Render a mesh from a few sides, as the vertex and the shade of each pixel."""

from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from bids_hrf.arrays import Array
from bids_hrf.formats.geometry import Geometry
from bids_hrf.formats.meshes import Sheet
from bids_hrf.reports.view import View

_PIXELS = 280  # from front to back
_X, _Y, _Z = np.eye(3)
# What points to the right and upwards in the picture; the eye is on their cross product.
_FROM_LEFT, _FROM_RIGHT, _FROM_ABOVE, _FROM_BELOW = (-_Y, _Z), (_Y, _Z), (_Y, -_X), (_Y, _X)


@dataclass(frozen=True)
class Side:
    """This is one view of a mesh. ``index`` (rows x columns) has each pixel's vertex, or -1.

    The vertices are numbered among those that were analysed.
    """

    label: str
    index: Array
    greys: Array
    main: bool = True


def sides_of(geometry: Geometry) -> list[Side]:
    """Return four views of each hemisphere. Without a mesh, lay the vertices out in file order."""
    if not geometry.sheets:
        index = View(geometry.layout).index[:, ::-1, 0].T
        return [Side("In the file's order, for want of a mesh", index, 0.35 * (index >= 0))]
    sides = []
    for sheet, index in geometry.sheets:
        main_names = ("medial", "lateral") if sheet.side == "right" else ("lateral", "medial")
        eyes = zip(
            (*main_names, "from above", "from below"),
            (_FROM_LEFT, _FROM_RIGHT, _FROM_ABOVE, _FROM_BELOW),
            strict=True,
        )
        folds = _folds(sheet)
        for name, (right, up) in eyes:
            vertices, light = _seen(sheet, np.array([right, up, np.cross(right, up)]))
            analysed = np.append(index, -1)[vertices]
            greys = light * folds[vertices] * np.where(analysed >= 0, 1, 0.55)
            sides.append(Side(f"{sheet.side} {name}".strip(), analysed, greys, name in main_names))
    return sides


def _folds(sheet: Sheet) -> Array:
    """Return a darker grey where the folded surface is concave."""
    first, second = sheet.pairs
    corners = sheet.points[sheet.faces].astype(float) - sheet.points.mean(axis=0)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign(np.sum(normals * corners[:, 0])) or 1
    outwards = np.zeros((len(sheet.points), 3))
    np.add.at(outwards, first, normals.repeat(3, axis=0))
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True) + 1e-30
    rise = ((sheet.points[second] - sheet.points[first]) * outwards[first]).sum(axis=1)
    counts = np.maximum(np.bincount(first, minlength=len(outwards)), 1)
    for _ in range(3):
        rise = (bend := np.bincount(first, rise, len(outwards)) / counts)[second]
    return np.where(bend > 0, 0.7, 0.9)


def _seen(sheet: Sheet, axes: Array) -> tuple[Array, Array]:
    """Paint the triangles from far to near; return each pixel's nearest vertex and its light."""
    points = sheet.drawn @ axes.T * [1, -1, 1]
    points = (points - points.min(axis=0)) * (_PIXELS - 1) / np.ptp(sheet.drawn, axis=0).max()
    corners = points[sheet.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + 1e-30)
    canvas = Image.new("I", tuple(points[:, :2].max(axis=0).astype(int) + 2), -1)
    polygon, order = ImageDraw.Draw(canvas).polygon, np.argsort(corners[:, :, 2].sum(axis=1))
    outlines = corners[order, :, :2].round().reshape(-1, 6)
    for face, outline in zip(order.tolist(), outlines.tolist(), strict=True):
        polygon(outline, fill=face)
    faces = np.asarray(canvas)
    pixels = np.indices(faces.shape)[::-1].transpose(1, 2, 0)[:, :, None]
    nearest = np.square(corners[faces][..., :2] - pixels).sum(axis=3).argmin(axis=2)
    light = (0.45 + 0.55 * facing[faces]) * (faces >= 0)
    return np.where(faces >= 0, sheet.faces[faces, nearest], -1), light
