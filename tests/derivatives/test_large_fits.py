"""What only a large fit gets: rounded curves, and an excerpt for its report."""

import os

import numpy as np
import pytest

from bids_hrf import load_results
from bids_hrf.derivatives import excerpt, maps
from bids_hrf.derivatives.excerpt import Excerpt
from bids_hrf.reports import viewer
from tests.datasets import contents


def test_curves_are_rounded_and_the_report_reads_the_excerpt(
    dataset, out, app, tmp_path, monkeypatch
):
    dataset.add()
    app(dataset, tmp_path / "plain", "--contrast", "d=a-b")
    monkeypatch.setattr(maps, "LARGE", 100)
    monkeypatch.setattr(excerpt, "VALUES", 30 * 2 * 3 * 31)
    monkeypatch.setattr(viewer, "map_threads", None)  # which would read the images
    assert "could not be drawn" not in app(dataset, out, "--contrast", "d=a-b", report=True)
    plain, large = (load_results(folder)[0] for folder in (tmp_path / "plain", out))
    assert not (large.curve("a").view("u4") % 2**13).any()
    assert 0 < np.nanmax(np.abs(large.curve("a")[1:-1] / plain.curve("a")[1:-1] - 1)) <= 2**-11
    assert np.array_equal(large.stat("ttp", "a"), plain.stat("ttp", "a"), True)
    held = Excerpt.read(large.path("desc-excerpt_hrf"))
    assert len(held.places) == 30 and large.stat("z").argmax() in held.places
    curves = held.codes[:, 2] * held.factors[:, 2, None, None]
    for index, stat in enumerate(("effect", "sd")):
        assert pytest.approx(plain.curve("d", stat)[:, held.places], abs=0.02) == curves[:, index].T


def test_runs_read_side_by_side_or_without_a_map_give_the_same(
    dataset, out, app, tmp_path, monkeypatch
):
    for run in (1, 2, 3):
        dataset.add(f"sub-01_task-a_run-{run}")
    app(dataset, out, "--nprocs", "4")
    monkeypatch.delattr(os, "posix_fallocate")
    app(dataset, tmp_path / "plain")
    assert contents(out) == contents(tmp_path / "plain")
