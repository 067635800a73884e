import numpy as np
import pytest

from benchmarks.designs import DESIGNS, coloured, courses
from bids_hrf import fit_hrf
from bids_hrf.analysis.region_choice import automatic_regions


@pytest.mark.parametrize("name", ["blocks, 16 s A, rest, B, rest", "on the grid, TR 2 s"])
def test_an_automatic_region_has_one_sign(rng, name):
    """Neighbours respond to a in opposite ways, and to b alike but less."""
    design, coordinates = DESIGNS[name], np.argwhere(np.ones((6, 6, 4)))
    events, signs = design.draw(rng), rng.choice([-1, 1], 144)
    a, b = (courses(design.times, events, condition, [0.0]) for condition in "ab")
    data = coloured(rng, design, 144) + design.height * (6 * a * signs + 3 * b)
    labels = automatic_regions(fit_hrf(data, events, design.times, coordinates=coordinates))
    assert labels.any()
    for label in range(1, labels.max() + 1):
        assert len(set(signs[labels == label])) == 1
