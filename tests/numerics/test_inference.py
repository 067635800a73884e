import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from benchmarks import calibration, group_level
from benchmarks.truth import hrf, noise, random_events, real_runs, response
from bids_hrf import curve_shape, fit_hrf, random_effects
from bids_hrf.inference.group import Moments, group_test
from bids_hrf.inference.tails import RatioTail, fdr_discoveries, log_f_tail


@pytest.mark.parametrize("case", calibration.CASES)
def test_false_positives_keep_their_level(case):
    at_05, at_001 = calibration.rates(calibration.null_z(case, 16_000, seed=7))
    assert 0.035 < at_05 < 0.065 and at_001 < 0.002


def test_power_beats_the_fir_and_the_canonical_glm():
    ours, canonical, fir = np.mean(
        [calibration.power(peak, 1500, 0) for peak in (3, 5, 7, 8)], axis=0
    )
    assert ours > 3 * fir and ours > canonical


def test_the_f_tail_does_not_saturate():
    ratios = np.array([1e-3, 0.5, 3.0, 50.0])
    assert log_f_tail(ratios, 29, 250) == pytest.approx(stats.f.logsf(ratios, 29, 250), rel=1e-9)
    start = stats.f.logpdf(900, 29, 2000)
    rest = integrate.quad(lambda x: np.exp(stats.f.logpdf(x, 29, 2000) - start), 900, 1100)[0]
    assert (
        log_f_tail(np.array([900.0]), 29, 2000)[0] == pytest.approx(start + np.log(rest))
        and start < -2000
    )


@pytest.mark.parametrize(("size", "dof"), [(1, 200), (4, 60), (30, 2000)])
def test_the_saddlepoint_is_accurate_far_into_the_tail(size, dof):
    ratios = np.geomspace(0.3, 1e14, 80)
    exact = -special.ndtri_exp(log_f_tail(ratios, size, dof))
    assert RatioTail(np.full(size, 0.7), dof).z(0.7 * size * ratios) == pytest.approx(
        exact, rel=0.003, abs=0.04
    )


def test_the_saddlepoint_matches_simulation_for_unequal_weights(rng):
    weights = np.array([0.9, 0.6, 0.2, 0.05])
    ratios = rng.chisquare(1, (400_000, 4)) @ weights / (rng.chisquare(40, 400_000) / 40)
    assert calibration.rates(RatioTail(weights, 40).z(ratios)) == pytest.approx(
        [0.05, 0.001], rel=0.15
    )


def test_fdr_is_benjamini_and_hochbergs(rng):
    z = rng.normal(np.repeat([0, 3], [900, 100]))
    expected = stats.false_discovery_control(stats.norm.sf(z)) <= 0.05
    assert np.array_equal(fdr_discoveries(np.r_[z, np.nan], 0.05), np.r_[expected, False])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("peak", [3.7, 5.0, 7.45])
def test_shape_is_found_between_grid_points(sign, peak):
    def at(level, low, high):
        return optimize.brentq(lambda t: hrf(t, peak) - level, low, high)

    lags = np.arange(-2, 41.0)
    shape = curve_shape(sign * 3 * hrf(lags, peak), lags)
    expected = {
        "height": sign * 3,
        "ttp": peak,
        "fwhm": at(0.5, peak, 2.5 * peak) - at(0.5, 0, peak),
        "onset": at(0.1, 0, peak),
        "undershoot": sign * 3 * hrf(np.arange(0, 40, 0.01), peak).min(),
    }
    assert {name: float(value) for name, value in shape.items()} == pytest.approx(
        expected, abs=0.03
    )


def test_shape_is_nan_where_it_is_undefined():
    lags = np.arange(10.0)
    shape = curve_shape(np.array([0 * lags, lags, np.nan * lags]), lags)
    assert np.isnan(shape["ttp"]).all() and np.isnan(shape["fwhm"]).all()
    assert shape["height"][:2].tolist() == [0, 9]


def timing_warning(data, events, times, shift):
    moved = [table.assign(onset=table.onset + shift) for table in events]
    return [note.text for note in fit_hrf(data, moved, times).notes if "Timing" in note.text]


def test_the_timing_check_on_real_data(real_data):
    assert not timing_warning(*real_runs("localizer"), 0)
    assert not timing_warning(*real_runs("haxby"), 0)
    assert "rises before the onset" in timing_warning(*real_runs("haxby"), 5)[0]


@pytest.mark.parametrize(
    ("peak", "height", "shift", "words"),
    [
        (3, 1, 0, None),
        (8, 1, 0, None),
        (5, -1, 0, None),
        (5, 0, 0, None),
        (5, 1, 6, "add -6 s"),
        (5, 1, -8, "add +8 s"),
    ],
)
def test_the_timing_check_gives_the_shift(rng, peak, height, shift, words):
    times, events = np.arange(200) * 2.0, random_events(rng, 400)
    data = noise(rng, 200, 200) + height * response(times, events, lambda t: hrf(t, peak))[:, None]
    found = timing_warning([data], [events], times, shift)
    assert words in found[0] if words else not found


def test_a_group_test_of_one_coefficient_is_the_t_test(rng):
    values = rng.normal(0.4, 1, (9, 50))
    values[:2, :10] = np.nan
    found = group_test(values[:, :, None])
    assert stats.norm.sf(found.z) == pytest.approx(
        stats.ttest_1samp(values, 0, nan_policy="omit").pvalue
    )
    assert found.count.tolist() == [7] * 10 + [9] * 40
    second = np.arange(9)[:, None] > 4
    found = group_test(values[:, 10:, None], 1.0 * second, np.ones((9, 1)))
    assert stats.norm.sf(found.z) == pytest.approx(
        stats.ttest_ind(values[:5, 10:], values[5:, 10:]).pvalue
    )


def test_family_wise_error_holds_over_null_studies(rng):
    scales, age = rng.uniform(0.5, 2, (10, 1, 3)), rng.normal(size=(10, 1))
    studies = [scales * rng.standard_normal((10, 40, 3)) for _ in range(400)]
    assert 0.025 < np.mean([group_test(study).p_fwe.min() <= 0.05 for study in studies]) < 0.075
    tests = (group_test(3 + study / scales, age, np.ones((10, 1))) for study in studies)
    assert np.mean([test.p_fwe.min() <= 0.05 for test in tests]) < 0.08


def test_ten_subjects():
    found = group_level.study(0, n_voxels=1500)
    assert abs(found["peak error (s)"]) < 0.3 and found["power at 0.001"] > 0.9
    assert 0.035 < found["silent voxels at 0.05"] < 0.065
    assert 0.035 < found["silent condition at 0.05"] < 0.065


def test_moments_skip_what_is_missing(rng):
    values = np.where(rng.random((12, 30)) < 0.2, np.nan, rng.normal(1e6, 1, (12, 30)))
    moments = Moments((30,))
    for row in values:
        moments.add(row)
    assert moments.mean == pytest.approx(np.nanmean(values, axis=0))
    assert moments.spread == pytest.approx(np.nanstd(values, axis=0, ddof=1))


def test_random_effects_of_plain_curves(rng):
    curves = rng.normal(0, 0.3, (8, 15, 500))
    curves[:, :, :50] += hrf(np.arange(15) * 2.0)[:, None]
    found = random_effects(curves)
    assert found.mean == pytest.approx(curves.mean(axis=0))
    assert found.standard_error == pytest.approx(stats.sem(curves))
    assert np.median(found.z[:50]) > 3.5 and abs(found.z[50:].mean()) < 0.15


@pytest.mark.parametrize(("steps", "sds"), [((2.0, 2.0), (1, 1.4)), ((2.0, 0.8), (1, 1))])
def test_a_condition_of_one_unusual_run_keeps_its_level(rng, steps, sds):
    times = [np.arange(0, 400, step) for step in steps]
    events = [random_events(rng, 400, names, 25) for names in ("a", "ab")]
    data = [
        sd * noise(rng, len(t), 8000, 0.3 ** (t[1] / 2)) for t, sd in zip(times, sds, strict=True)
    ]
    assert 0.035 < calibration.rates(calibration.z_maps(data, events, times)["b"])[0] < 0.065


def test_the_group_finds_a_weak_late_region_that_each_subjects_prior_hides(rng):
    times, fits = np.arange(150) * 2.0, []
    for _ in range(12):
        events, data = random_events(rng, 300, "a", 25), noise(rng, 150, 600, 0.3)
        data[:, :500] += 1.5 * response(times, events)[:, None]
        data[:, 500:] += 0.6 * response(times, events, lambda t: hrf(t, 7))[:, None]
        fits.append(fit_hrf(data, events, times))
    found, truth = random_effects(fits), 0.6 * hrf(fits[0].lags, 7)[:, None]
    shape = curve_shape(found.mean[:, 500:].mean(axis=1), fits[0].lags)
    assert shape["ttp"] == pytest.approx(7, abs=0.3) and shape["height"] == pytest.approx(
        0.6, rel=0.1
    )
    assert (np.abs(found.mean[:, 500:] - truth) < 2.2 * found.standard_error[:, 500:])[
        2:13
    ].mean() > 0.88
