import json

import numpy as np
import pytest

from bids_hrf import load_results, simulate
from bids_hrf.cli.demo import main as demo
from tests.datasets import image


def test_the_demo_recovers_its_truth_and_its_reports_say_so(tmp_path, capsys, monkeypatch, browse):
    whole = simulate.simulate_study
    monkeypatch.setattr(
        simulate, "simulate_study", lambda *a, **k: whole(*a, voxel_size=10, noise_sd=0.4, **k)
    )
    monkeypatch.setattr(simulate, "GROUP_DELAY", 2.0)
    assert demo([str(tmp_path), "--subjects", "6"]) == 0
    printed = capsys.readouterr()
    assert str(tmp_path / "out/group.html") in printed.out
    assert printed.err.count("Regions were chosen from the same data") == 1
    assert printed.err.count("Trials overlap") == 1

    people = json.loads((tmp_path / "data/sourcedata/truth.json").read_text())["subjects"]
    gain, late = np.mean([[own["gain"], own["delay"]] for own in people.values()], axis=0)
    group = load_results(tmp_path / "out", group=True, task="demo")[0]
    labels = image(tmp_path / "data/sourcedata", "truth_dseg").ravel("F")[group.layout.places]
    for label, region in enumerate(simulate.REGIONS, 1):
        name = "picture" if region.heights[0] else "tone"
        peak, height = (np.median(group.stat(s, name)[labels == label]) for s in ("ttp", "height"))
        assert peak == pytest.approx(region.peak + late, abs=0.7)
        assert 0.5 < height / gain / max(region.heights, key=abs) < 1.05
    tests = group.table("peaktests").query("covariate == 'group' and contrast == 'picture'")
    assert tests.delay.median() == pytest.approx(2, abs=0.6)
    assert group.table("screening").outlying.notna().tolist() == [i == 4 for i in range(6)]

    slopes = load_results(tmp_path / "out", task="slow", sub="01")[0].table("dependence")
    slopes = slopes.query("parameter == 'lag' and term == 'response_time'")
    assert slopes.nsmallest(2, "se").slope.mean() == pytest.approx(1, abs=0.4)

    page = browse(tmp_path / "out/group.html")
    assert (
        "“picture” peaks later in group “b” than in “a”"
        in page.locator(".findings").first.inner_text()
    )
    assert "sub-05 stands out for motion" in page.locator(".checks").first.inner_text()
    assert "sub-05" in page.locator("tr:has(.marked)").first.inner_text()
    assert "Gaussian fitted to each trial" in (tmp_path / "out/sub-01.html").read_text()
    (tmp_path / "data/.simulated").unlink()
    assert demo([str(tmp_path)]) == 2
