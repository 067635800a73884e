"""The features of a response that can be compared, each defined once.

Subjects, groups and regions share these definitions. Tests, writers, tables and reports loop over
``FEATURES``, so a new row there is all that a new feature needs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FeatureBasis, Readout

_RIGID = 0.7  # the weight of a plain shift in the scale of seconds
_GROWTH = 0.02  # of the norm for each second of delay: 0 for a shift, and 0.05 for a stretch
_MOST_GROWTH = 0.15  # of its change of shape in that second


@dataclass(frozen=True)
class Feature:
    """Says how a feature is read from a curve, when it is valid, and what its outputs are called.

    ``readout`` gives the weights that read it from a curve's basis coefficients. A ``ratio``
    feature is that reading over the amplitude, so it is valid only where all compared responses
    are clear, and ``rescale`` may correct a large difference of ratios. Its maps are ``z``,
    ``active`` and ``pfwe`` followed by ``suffix``, and the two ``estimate_stats``. A group's
    ``widened`` standard error is scaled so that ± 1.96 of it is the 95% interval. ``adjectives``
    describe a positive and a negative difference in a report.
    """

    name: str
    suffix: str
    unit: str = ""
    estimate_stats: tuple[str, ...] = ()
    adjectives: tuple[str, ...] = ()
    readout: Callable[[FeatureBasis], Readout] = lambda basis: basis.amplitude
    ratio: bool = False
    rescale: Callable[[Array, Array], Array] = lambda difference, frequency: np.ones(1)
    widened: bool = False

    @property
    def signed(self) -> bool:
        """A signed feature has a direction, and its z has the sign of its estimate."""
        return len(self.adjectives) == 2

    @property
    def in_clusters(self) -> str:
        """The column ``test`` of ``desc-differences`` has this name, which is stored."""
        return "size" if self.name == "amplitude" else self.name

    @property
    def title(self) -> str:
        """Tables and colour bars have this heading."""
        return self.name.capitalize() + f" ({self.unit})" * bool(self.unit)

    def stat(self, kind: str) -> str:
        """Return the name of the map ``z``, ``active`` or ``pfwe`` of this feature."""
        return kind + self.suffix

    def columns(self, *kinds: str) -> list[str]:
        """Return the names of its estimate and standard error, then of those kinds of map."""
        return [*self.estimate_stats, *map(self.stat, kinds)]


def _delay(basis: FeatureBasis) -> Readout:
    """Read the change that one second of delay makes.

    A delay may widen a response or move it whole, and the two read a little differently.
    """
    change = basis.orthogonal(basis.family(0.25) - basis.family(-0.25)) / (0.5 * basis.stretch)
    shift = (basis.family(0, 0.25) - basis.family(0, -0.25)) / (0.5 * basis.stretch)
    rigid = basis.inner(change, shift) / basis.inner(change, change)
    return basis.readout(change * np.clip(1 + _RIGID * (rigid - 1), 0.7, 1.3))


def _straighten(difference: Array, frequency: Array) -> Array:
    """Return the factor to seconds: a wave that is δ late has the ratio ``tan(ω δ) / ω``."""
    half = np.abs(difference) / 2 * frequency + 1e-9
    return np.arctan(half) / half


def _amplitude(basis: FeatureBasis) -> Readout:
    """Read the amplitude, less the gain in power that comes from a later response's width."""
    plain, delay = basis.amplitude, _delay(basis)
    limit = _MOST_GROWTH * np.sqrt(plain.variance / delay.variance)[:, None]
    growth = np.minimum(_GROWTH / basis.stretch, limit)
    return Readout(plain.weights - growth * delay.weights, plain.variance)


ANY = Feature("any", "", adjectives=("different",))
AMPLITUDE = Feature("amplitude", "signed", adjectives=("larger", "smaller"), readout=_amplitude)
DELAY = Feature(
    "delay",
    "delay",
    "s",
    ("delay", "delaysd"),
    ("later", "earlier"),
    _delay,
    True,
    _straighten,
    True,
)
FEATURES = (AMPLITUDE, DELAY)
