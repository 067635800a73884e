import matplotlib.figure
import numpy as np
import pytest

from benchmarks.truth import random_events
from bids_hrf import load_results, plotting
from bids_hrf.reports import participant
from bids_hrf.reports.style import data_uri


def test_a_hundred_conditions_where_nothing_responds(dataset, out, app, browse):
    events = random_events(dataset.rng, 598, [f"item{i}" for i in range(100)], 2)
    dataset.add(events=events, times=np.arange(300) * 2.0, height=0)
    app(dataset, out, report=True)
    page = browse(out / "sub-01.html")
    assert (
        "None of the 144 voxels" in page.inner_text(".findings")
        and page.locator("polyline.curve").count() == 6
    )
    assert page.evaluate("document.body.scrollHeight") < 5000


def test_a_failing_figure_loses_no_result(dataset, out, app, monkeypatch):
    monkeypatch.setattr(participant, "plot_design", lambda events: 1 / 0)
    dataset.add()
    assert "could not be drawn" in app(dataset, out, report=True)
    page = (out / "sub-01.html").read_text()
    assert page.count("could not be drawn") == 1 and page.count("<figure>") >= 6
    figure = plotting.plot_curves(load_results(out)[0].result())
    assert isinstance(figure, matplotlib.figure.Figure) and data_uri(figure).startswith(
        "data:image"
    )


@pytest.mark.parametrize("peak", [5.0, 7.0])
def test_the_report_claims_a_gain_from_shape_only_where_there_is_one(dataset, out, app, peak):
    dataset.add(peak=peak, height=0.6)
    app(dataset, out, "--cross-validate", report=True)
    page = (out / "sub-01.html").read_text()
    assert "with our shrinkage" in page and ("Estimating the shape paid" in page) == (peak == 7)
