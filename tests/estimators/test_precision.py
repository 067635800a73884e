"""Single precision is used only where it changes nothing beyond rounding."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.truth import noise, random_events, response
from bids_hrf import fit_hrf
from bids_hrf.inference.tails import many_log_f_tails, z_of_t

TIMES = np.arange(200) * 2.0


@pytest.mark.parametrize("method", ["learned", "eps-map"])
@pytest.mark.parametrize(
    ("height", "drift", "unit"), [(1, 0, 1), (1, 3e3, 1), (300, 0, 1), (1, 0, 1e-12), (1, 0, 1e12)]
)
def test_single_and_double_agree(rng, method, height, drift, unit):
    events, data = random_events(rng, 400, "ab", 25), noise(rng, 200, 120, ar=0.3)
    data[:, :30] += height * response(TIMES, events, condition="a")[:, None]
    data[:, 20:40] += drift * np.cos(np.pi * (np.arange(200) + 0.5) / 200)[:, None]
    data[:, -1] = 5
    single = (unit * data).astype(np.float32)
    ours, exact = (
        fit_hrf(own, events, TIMES, method=method) for own in (single, single.astype(float))
    )
    assert ours.curves.dtype == np.float32 and np.isnan(ours.curves[..., -1]).all()
    apart = np.abs(ours.curves - exact.curves)[:, 1:-1, :-1]
    assert (apart < 0.002 * exact.sd[:, 1:-1, :-1]).all()
    assert ours.sd == pytest.approx(exact.sd, rel=2e-3, abs=0, nan_ok=True)
    for stat in ("z", "zsigned", "q0"):
        assert ours.stats[stat]["a"] == pytest.approx(
            exact.stats[stat]["a"], 1e-3, 2e-3, nan_ok=True
        )


def test_many_blocks_give_the_same_on_any_threads(rng):
    events, data = random_events(rng, 400, "ab", 25), noise(rng, 200, 9_000).astype(np.float32)
    data[:, ::9] += response(TIMES, events)[:, None]
    one, three = (fit_hrf(data, events, TIMES, threads=count) for count in (1, 3))
    assert np.array_equal(one.curves, three.curves) and np.array_equal(one.sd, three.sd)
    assert all(np.array_equal(one.stats[s]["a"], three.stats[s]["a"], True) for s in one.stats)


def test_ecm_keeps_the_noise_of_a_huge_response_in_a_singular_design(rng):
    events = random_events(rng, 400, "ab", 25)
    events["onset"] = 2.0 * (events["onset"] // 2)
    curve = response(TIMES, events, lambda t: np.interp(t, [0, 6, 20], [0, 1, 0]))
    data = noise(rng, 200, 40) + np.outer(curve, np.geomspace(100, 3_000, 40))
    fit = fit_hrf(data, events, TIMES, method="ecm", noise="white", curves_only=True)
    assert 0.6 < fit.noise_variance.min() < fit.noise_variance.max() < 1.6


@pytest.mark.parametrize(("count", "dof"), [(1, 5), (8, 280), (29, 40), (232, 5_000)])
def test_the_tables_of_tails_are_scipys(count, dof):
    ratios = np.r_[0, np.nan, np.geomspace(1e-3, 14, 500)]
    expected = stats.f.logsf(ratios, count, dof)
    known = ~np.isinf(expected)
    found = many_log_f_tails(ratios, count, dof)[known]
    assert found == pytest.approx(expected[known], 1e-5, 1e-5, nan_ok=True)
    t = np.linspace(-30, 30, 401)
    exact = np.sign(t) * stats.norm.isf(stats.t.sf(np.abs(t), dof))
    assert z_of_t(t, dof) == pytest.approx(exact, abs=2e-5)
