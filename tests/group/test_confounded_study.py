"""A study whose patients answer more slowly, through the command line."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.confounds import TIMES, series, trials
from bids_hrf import load_results
from bids_hrf.cli.main import main
from tests.datasets import SHAPE, Dataset, image, write

pytestmark = pytest.mark.xdist_group("confounded")
ASKED = ["--contrast", "d=a-b", "--nprocs", "1"]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    dataset, same = (
        Dataset(tmp_path_factory.mktemp("slow") / "data"),
        np.tile([[4], [0]], np.prod(SHAPE)),
    )
    for index in range(6):
        events = trials(dataset.rng, rt=np.array([0.9, 0.5]) + 0.9 * (index % 2))
        data = 1000 + 10 * series(dataset.rng, events, same, on_task=1).T
        events = events.drop(columns=["side", "squared"]).rename(columns={"response_time": "RT"})
        dataset.add(f"sub-{index}_task-a", events)
        dataset.preprocess(f"sub-{index}_task-a", data=data.reshape(*SHAPE, len(TIMES)))
    people = {"participant_id": [f"sub-{i}" for i in range(6)], "arm": ["control", "patient"] * 3}
    write(dataset.folder / "participants.tsv", pd.DataFrame(people))
    return dataset


def both_levels(dataset, out, *flags):
    assert main([dataset.folder, out, "participant", "--no-report", *ASKED, *flags]) == 0
    assert main([dataset.folder, out, "group", "--covariates", "arm", *ASKED]) == 0
    names = ("d_stat-amplitude_statmap", "a_stat-amplitude_desc-arm_statmap")
    return [image(out / "group", name).mean() for name in names], (out / "group.html").read_text()


def test_without_the_flag_the_warning_stands_beside_the_result(dataset, tmp_path):
    differences, page = both_levels(dataset, tmp_path)
    (fit,), (group,) = load_results(tmp_path, sub="1"), load_results(tmp_path, group=True)
    assert min(differences) > 1 and "--trial-covariates RT" in str(fit.notes)
    assert "--trial-covariates RT" in page.split(">How the responses differ</h3>")[1][:600]
    results = group.table("peakresults").query("contrast == 'a' and feature == 'amplitude'")
    assert results.note.notna().tolist() == (results.term == "arm").tolist()
    sidecar = next(tmp_path.glob("sub-1/func/*desc-trials_hrf.json"))
    assert "decoding" in json.loads(sidecar.read_text())["magnitude"]["Description"]


def test_the_flag_adjusts_conditions_and_groups(dataset, tmp_path):
    flags = ["--trial-covariates", "RT", "recency", "--duration-unit", "1"]
    differences, page = both_levels(dataset, tmp_path, *flags)
    assert differences == pytest.approx([0, 0], abs=0.25) and "Confound:" not in page
    assert image(tmp_path / "group", "RT_stat-amplitude_statmap").mean() == pytest.approx(
        4.4, rel=0.1
    )
    assert "were compared at a mean" in page and "Recency was" in page


def test_a_column_that_no_file_has_is_refused(dataset, tmp_path, app):
    printed = app(dataset, tmp_path, "--trial-covariates", "speed", code=2)
    assert "--trial-covariates 'speed' matches nothing" in printed
