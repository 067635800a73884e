"""Responses outside the package's family of shapes. Each has a height of 1.

Nothing here uses the package's code.
"""

import numpy as np

from benchmarks.truth import FINE, hrf


def bump(times, peak, order):
    """A gamma density of height 1 at ``peak``."""
    scaled = np.clip(times, 1e-9, None) / peak
    return np.exp(order * (np.log(scaled) - scaled + 1))


def _of_height_1(curve):
    return lambda t: curve(np.asarray(t)) * (np.asarray(t) > 0) / curve(FINE).max()


def width_of(curve):
    """The full width at half maximum in seconds."""
    values = curve(FINE)
    return float((values > values.max() / 2).sum() * FINE[1])


def undershoot_of(curve):
    """The depth of the undershoot over the height of the peak."""
    values = curve(FINE)
    return float(-values[values.argmax() :].min() / values.max())


TRUTHS = {
    name: _of_height_1(curve)
    for name, curve in {
        "canonical": hrf,
        "2 s late": lambda t: hrf(t - 2),
        "30% wider": lambda t: hrf(5 + (t - 5) / 1.3),
        "slower fall": lambda t: hrf(np.minimum(t, 5 + (t - 5) / 1.4)),
        "deep undershoot": lambda t: hrf(t) - 0.263 * bump(t, 15, 15),
        "later onset": lambda t: hrf(np.minimum(t, (t - 0.7) * 5 / 4.3)),
        "two lobes": lambda t: hrf(t - 1) - 0.97 * bump(t, 2, 5),
        "added at 9 s": lambda t: hrf(t) + 0.5 * bump(t, 9, 14),
        "wider main lobe": lambda t: bump(t, 5, 2.85) - 0.14 * bump(t, 16, 15),
        "stretched to 7 s": lambda t: hrf(t, 7),
        "stretched to 3.5 s": lambda t: hrf(t, 3.5),
    }.items()
}
