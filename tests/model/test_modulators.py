import numpy as np
import pytest

from benchmarks import modulators as bench
from benchmarks.designs import DESIGNS
from benchmarks.truth import random_events
from bids_hrf import (
    InputError,
    UsageError,
    analyse_regions,
    compare_fits,
    design_efficiency,
    fit_hrf,
)
from bids_hrf.model.modulators import modulate

DESIGN = DESIGNS["jittered"]


def fitted(events, data, **options):
    options = {"modulators": ["gain"], "contrast": ["d=a:gain-b:gain", "e=a-b"]} | options
    return fit_hrf(data, events, DESIGN.times, threads=1, **options)


def test_least_squares_equals_the_dense_equations(rng):
    times, events = np.arange(300.0), random_events(rng, 290, "a", 60).round()
    events["gain"] = rng.normal(50, 20, 60)
    events.loc[:5, "gain"] = np.nan
    data = rng.standard_normal((300, 3))
    options = {"method": "ml", "hrf_length": 8, "noise": "white", "drift": "none"}
    fit = fit_hrf(data, events, times, modulators=["gain"], **options)
    hits = times[:, None, None] == events.onset.to_numpy()[:, None] + np.arange(1, 8)
    weights = (events.gain - events.gain.mean()).fillna(0).to_numpy()
    matrix = np.hstack([hits.sum(1), (hits * weights[:, None]).sum(1), np.ones((300, 1))])
    expected = np.linalg.lstsq(matrix, data)[0][:-1].reshape(2, 7, 3)
    assert fit.conditions == ("a", "a:gain")
    assert np.allclose(fit.curves[:, 1:-1], expected, rtol=1e-4, atol=1e-7)
    assert fit.deviance(fit.curves[..., 0]).deviance[:, 0] == pytest.approx(0, abs=1e-6)


def test_a_slope_has_its_own_height_and_latency():
    found = bench.one_subject("jittered", 100, strength=8)
    for place in ("voxel", "region"):
        for peak in (5, 7):
            height, ttp = found[f"{place}, {peak} s"]
            assert height == pytest.approx(1, abs=0.15)
            assert ttp == pytest.approx(peak, abs=0.5)


def test_a_null_slope_keeps_its_level_and_a_true_one_agrees_with_nilearn():
    usual, strict = bench.null_slopes("on the grid, TR 2 s", 1_000)
    assert 0.035 < usual < 0.065 and strict < 0.003
    assert bench.against_nilearn("jittered", 100) > 0.9


@pytest.mark.parametrize("method", ["eps-map", "ecm", "gibbs"])
def test_other_methods_fit_slopes(rng, method):
    events, data = bench.brain(rng, DESIGN, 4, 10.0, 7.0)
    fit = fitted(events, data, method=method)
    assert fit.stats["height"]["a:gain"][:4] == pytest.approx(10 * bench.SLOPE, rel=0.15)
    assert fit.stats["ttp"]["a:gain"][:4].mean() == pytest.approx(7, abs=0.5)


def test_the_unit_of_a_column_changes_no_test(rng):
    studies = [bench.brain(rng, DESIGN, 20, 1.5, 6.0) for _ in range(4)]
    found = {}
    for unit in (1, 1e9, 1e-9):
        fits = [fitted(e.assign(gain=(e.gain + 1e3) * unit), data) for e, data in studies]
        group = compare_fits(fits, contrast=["d=a:gain-b:gain"], sign_flips=20)
        regions = analyse_regions(fits[0], np.arange(120) < 20)
        found[unit] = [
            *(fits[0].stats[stat][name] for stat in ("z", "zsigned") for name in ("a:gain", "d")),
            fits[0].stats["z"]["omnibus"],
            *(group.stat("z", name) for name in ("a:gain", "d", "omnibus")),
            *(own.curve(name) * unit * 10 for own in (fits[0], group) for name in ("a:gain", "d")),
            fits[0].curve_sd("d") * unit * 10,
            regions.tables["series"]["fit"],
        ]
    for unit in (1e9, 1e-9):
        for own, usual in zip(found[unit], found[1], strict=True):
            assert np.allclose(own, usual, atol=5e-3)


def test_subjects_whose_values_spread_differently_share_one_slope(rng):
    fits = []
    for spread in (1, 1, 5, 5, 0.5, 0.5):
        events = bench.with_gains(rng, DESIGN)
        events["gain"] *= spread
        data = 0.3 * bench.slope_course(DESIGN.times, events)[:, None]
        fits.append(fitted(events, data + rng.standard_normal((len(data), 30))))
    heights = compare_fits(fits, sign_flips=20).stat("height", "a:gain")
    assert np.median(heights) == pytest.approx(0.3, rel=0.05)


def test_constant_and_collinear_columns_are_named(rng):
    events = bench.with_gains(rng, DESIGN)
    events = events.assign(
        twice=2 * events.gain + 1,
        near=events.gain + rng.normal(0, 1, len(events)),
        some=np.where(events.trial_type == "a", rng.random(len(events)), 3),
    )
    (weighted,), notes = modulate(events, ["gain", "twice", "near", "some"])
    assert set(weighted.condition) == {"a:gain", "b:gain", "a:near", "b:near", "a:some"}
    said = " ".join(map(str, notes))
    assert "'a:twice', 'b:twice' has no curve: the column is collinear" in said
    assert "'b:some' has no curve: the column is constant" in said
    assert "'a:gain', 'a:near', 'b:gain', 'b:near' is nearly collinear" in said


def test_a_column_that_varies_between_runs_is_centred_over_them(rng):
    runs = [DESIGN.draw(rng).assign(dose=dose) for dose in (1, 3)]
    weighted, notes = modulate(runs, ["dose"])
    assert weighted[0].weight.max() < 0 < weighted[1].weight.min()
    assert "differs much between runs" in notes[0].text
    runs = [bench.with_gains(rng, DESIGN) for _ in range(2)]
    assert all(abs(own.weight.sum()) < 1e-8 for own in modulate(runs, ["gain"])[0])


def test_what_cannot_be_fitted_is_refused(rng):
    events, data = bench.brain(rng, DESIGN, 2, 1.0, 5.0)
    with pytest.raises(UsageError, match=r"spm-map.*'a:gain'"):
        fitted(events, data, method="spm-map")
    with pytest.raises(InputError, match="'loss'"):
        fitted(events, data, modulators=["loss"])
    with pytest.raises(InputError, match="needs a number"):
        fitted(events.assign(gain="high"), data)
    assert design_efficiency(events, DESIGN.times, modulators=["gain"]).detection.shape == (4,)
