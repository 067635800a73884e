"""All maps of one kind share one of these colour scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.features import AMPLITUDE, ANY, SHAPE
from bids_hrf.reports.layers import HEIGHT, KINDS, LATENCY, Z_KINDS

_SIGNED = ("b4ffff", "00beff", "1e64ff", "2832be", "b4142d", "f03c14", "ffa000", "ffff82")
_UNSIGNED = ("7e03a8", "cc4778", "f89540", "f0f921")
_COLOURS = {
    AMPLITUDE.name: _SIGNED,
    HEIGHT: _SIGNED,
    ANY.name: _UNSIGNED,
    SHAPE.name: _UNSIGNED,
    LATENCY: ("5a32b4", "3070c8", "1fa6a0", "6ece58", "fde725"),
}
_DIFFERENCE = ("c8ffb4", "50c85a", "147d46", "8c1e96", "dc50c8", "ffc8f0")  # of ratio features
_LEVELS = 128


@dataclass(frozen=True)
class Scale:
    """Values beyond its ends take the ends' colours. A signed one changes its hue at zero."""

    kind: str
    low: float
    high: float
    title: str = ""

    @classmethod
    def of(cls, kind: str, shown: Sequence[Array]) -> Self:
        """Return the scale for the values that are coloured in some maps."""
        known = np.concatenate([np.empty(0), *(values[np.isfinite(values)] for values in shown)])
        if kind == LATENCY:
            low, high = np.percentile(known, [3, 97]) if known.size else (3, 8)
            return cls(kind, float(np.floor(low)), float(max(np.ceil(high), np.floor(low) + 2)))
        top = float(np.percentile(np.abs(known), 98)) if known.size else 1.0
        top = float(f"{top:.2g}") or 1.0
        top = max(float(np.ceil(top)), 5.0) if kind in Z_KINDS else top
        return cls(kind, 2.0 if _COLOURS.get(kind) == _UNSIGNED else -top, top)

    @property
    def label(self) -> str:
        """The label says what the scale measures."""
        return self.title or KINDS[self.kind]

    @property
    def ticks(self) -> list[str]:
        """The ticks lie at both ends and in the middle."""
        return [f"{value:g}".replace("-", "−") for value in np.linspace(self.low, self.high, 3)]

    @property
    def table(self) -> Array:
        """The table lists the colours (levels x RGB) from low to high."""
        stops = np.array(
            [list(bytes.fromhex(colour)) for colour in _COLOURS.get(self.kind, _DIFFERENCE)]
        )
        ramps = np.split(stops, 2 if self.low == -self.high else 1)
        at = np.linspace(0, len(ramps[0]) - 1, _LEVELS // len(ramps))
        parts = [[np.interp(at, range(len(ramp)), part) for part in ramp.T] for ramp in ramps]
        return np.hstack(parts).T.round().astype(np.uint8)

    @property
    def gradient(self) -> str:
        """This is the table as a CSS gradient."""
        steps, table = [*range(0, 64, 7), *range(64, _LEVELS, 7)], self.table
        return ", ".join(f"#{table[n].tobytes().hex()} {n / 1.27:.0f}%" for n in steps)

    def colours(self, values: Array) -> Array:
        """Return the RGB of each value."""
        levels = (values - self.low) / (self.high - self.low) * _LEVELS
        return np.asarray(self.table[levels.clip(0, _LEVELS - 1).astype(int)])
