"""Draw maps on a brain as strips of pixels: projections, slices, or views of a cortex."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from bids_hrf.arrays import Array
from bids_hrf.formats.geometry import Geometry
from bids_hrf.formats.grids import Grid, Layout
from bids_hrf.reports.cortex import Side, sides_of
from bids_hrf.reports.scales import Scale
from bids_hrf.reports.style import picture_uri
from bids_hrf.reports.view import View

_HEIGHT = 170  # pixels of a strip
_WHITE = 170  # the brightest grey, below all colours
_SEEN_FROM = ("from the side", "from behind", "from above")


@dataclass(frozen=True)
class Panel:
    """A panel is one picture in a strip. Its arrays are (rows x columns), from the top left."""

    label: str
    greys: Array
    index: Array  # each cell's voxel or vertex, or -1
    size: Array  # width and height, in any unit


def _upright(plane: Array) -> Array:
    return plane.T[::-1]


def _through(view: View, greys: Array, weight: Array, prefix: str = "") -> list[Panel]:
    """Project the brain along each axis, showing the voxel with the highest ``weight``."""
    box, panels = np.nan_to_num(view.box(weight), nan=-1), []
    for axis in view.planes:
        index = np.take_along_axis(view.index, box.argmax(axis, keepdims=True), axis)
        depth = np.sqrt(greys.mean(axis))
        label = view.side_mark(axis) + prefix + _SEEN_FROM[view.axes[axis]]
        shade = _upright(0.6 * depth / (depth.max() or 1))
        panels.append(Panel(label, shade, _upright(index.squeeze(axis)), view.extent(axis)))
    return panels


class VolumeScene:
    """This scene draws every map of a volume on the same slices."""

    def __init__(self, view: View, greys: Array, focus: Array) -> None:
        self.view, self.greys, self.slices = view, greys, view.chosen_slices(focus)

    def whole(self, weight: Array) -> list[Panel]:
        """Return projections through the whole brain, or the slice if there is only one."""
        return _through(self.view, self.greys, weight) if self.view.planes[1:] else self.parts()

    def parts(self) -> list[Panel]:
        """Return the slices."""
        view = self.view
        return [
            Panel(
                view.side_mark(2) * (z == self.slices[0]) + view.slice_name(z),
                _upright(view.slice_of(self.greys, z)),
                _upright(view.index[:, :, z]),
                view.extent(2),
            )
            for z in self.slices
        ]

    def strips(self, weight: Array) -> list[list[Panel]]:
        """Return the strips of panels that show one map."""
        return [self.whole(weight)] * (len(self.view.planes) > 1) + [self.parts()]


class SurfaceScene:
    """This scene draws a cortex from several sides, and a projection of a CIFTI's subcortex."""

    def __init__(self, geometry: Geometry) -> None:
        self.sides = sides_of(geometry)
        self._voxels, coordinates, affine = geometry.voxels
        if len(self._voxels):
            grid = Grid(tuple(coordinates.max(axis=0) + 1), affine)
            flat = np.ravel_multi_index(tuple(coordinates.T), grid.shape, order="F")
            self._view = View(Layout(grid, flat))

    def whole(self, weight: Array) -> list[Panel]:
        """Return the lateral and the medial view of each hemisphere."""
        return [_panel(side) for side in self.sides if side.main]

    def strips(self, weight: Array) -> list[list[Panel]]:
        """Return the strips of panels that show one map."""
        others = [_panel(side) for side in self.sides if not side.main and len(self.sides) < 5]
        if not len(self._voxels):
            return [self.whole(weight) + others]
        deep = _through(
            self._view, 1.0 * (self._view.index >= 0), weight[self._voxels], "subcortex "
        )
        index = np.append(self._voxels, -1)
        return [
            self.whole(weight),
            [Panel(p.label, p.greys, index[p.index], p.size) for p in deep[-1:]],
        ]


def _panel(side: Side) -> Panel:
    return Panel(side.label, side.greys, side.index, np.array(side.index.shape[::-1]))


def painted(panels: Sequence[Panel], values: Array, scale: Scale) -> dict[str, Any]:
    """Return a strip's image, and each panel's label and width. NaN is not coloured."""
    zoom, parts = _HEIGHT / max(panel.size[1] for panel in panels), []
    zoom, values = min(zoom, 1.35 * _HEIGHT / panels[0].size[0]), np.append(values, np.nan)
    height = max(round(zoom * max(panel.size[1] for panel in panels)), 1)
    for panel in panels:
        width, tall = np.maximum(np.round(zoom * panel.size), 1).astype(int).tolist()
        greys = Image.fromarray((_WHITE * panel.greys).astype(np.uint8))
        pixels = np.array(greys.resize((width, tall), Image.Resampling.BILINEAR).convert("RGB"))
        rows, columns = (
            ((np.arange(count) + 0.5) * cells / count).astype(int)
            for count, cells in zip((tall, width), panel.index.shape, strict=True)
        )
        shown = values[panel.index[np.ix_(rows, columns)]]
        pixels[np.isfinite(shown)] = scale.colours(shown[np.isfinite(shown)])
        above = (height - tall) // 2
        parts.append(np.pad(pixels, ((above, height - tall - above), (2, 2), (0, 0))))
    widths = [part.shape[1] for part in parts]
    return {
        "image": picture_uri(Image.fromarray(np.hstack(parts))),
        "width": sum(widths),
        "labels": [(panel.label, width) for panel, width in zip(panels, widths, strict=True)],
    }
