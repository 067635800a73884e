"""Trial covariates, the warnings of confounds, unit durations, and regions blind to contrasts."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import confounds
from benchmarks.confounds import QUICK, TIMES, trials
from benchmarks.truth import hrf, response
from bids_hrf import InputError, UsageError, analyse_regions, compare_fits, fit_hrf
from bids_hrf.analysis.across_fits import laid_out
from bids_hrf.inference.blind_selection import blind_guide
from bids_hrf.model.design import build_design
from bids_hrf.model.trial_covariates import covariate_weights


def warnings_of(result):
    return [note.text for note in result.notes if note.text.startswith("Confound:")]


def noise_fit(rng, events, **options):
    return fit_hrf(rng.normal(size=(300, 2)), events, TIMES, noise="white", **QUICK, **options)


@pytest.mark.parametrize("case", ["all time on task", "40% smaller at 2 s"])
def test_a_confound_is_warned_of_and_adjusted_away(case):
    _, plain, _, _, warned, amplitude, delay, reads, still = confounds.both_ways(case, 300)
    assert plain > 0.12 and warned and not still
    assert max(amplitude, delay) < 0.1 and abs(reads) < 0.1


def test_recentring_gives_the_design_at_the_common_mean(rng):
    """A condition of lasting events and one without values must not upset it."""
    fits = []
    for mean in (0.6, 0.9, 1.5):
        events = trials(rng, rt=(mean, mean), names="abc")
        events.loc[events.trial_type == "b", "duration"] = 0.5
        events.loc[events.trial_type == "c", "response_time"] = np.nan
        each = [response(TIMES, events[at : at + 1], hrf) for at in range(len(events))]
        heights = (1 + 2 * events.response_time).fillna(1).to_numpy() / events.duration.replace(
            0, 1
        ).values
        data = (heights @ each)[:, None] + 0.01 * rng.normal(size=(300, 2))
        fits.append(fit_hrf(data, events, TIMES, trial_covariates=["response_time"], **QUICK))
    assert any("have no 'response_time'" in note.text for note in fits[0].notes)
    centre = laid_out([fit.sufficient_statistics() for fit in fits])[0].centres["response_time"]
    table = compare_fits(fits).table("estimates").query("roi == 0")
    amplitudes = table.pivot(index="participant_id", columns="condition", values="amplitude")
    truth = np.tile([1 + 2 * centre, 1 + 2 * centre, 1, 2], (3, 1))
    assert amplitudes.to_numpy() == pytest.approx(truth, rel=0.04)


def test_recency_and_missed_trials():
    events = pd.DataFrame({"onset": [12.0, 2, 4, 9], "trial_type": "a", "rt": [1, 0, 3, np.nan]})
    weights, summary, notes = covariate_weights([events], ["recency", "rt"])
    recency = np.array([np.exp(-1 / 3), 0, 1, np.exp(-1)])
    assert weights["recency"] == pytest.approx(recency - recency.mean())
    assert list(weights["rt"]) == [-1, 0, 1, 0] and summary.centres["rt"] == 2
    assert "2 of 4 trials" in notes[0].text


def test_covariates_that_cannot_work_are_refused_or_named(rng):
    events = trials(rng).assign(a=1.0, word="x", level=lambda e: e.side)
    for column, error, words in [
        ("nothing", InputError, "No events have the column"),
        ("word", InputError, "needs a number"),
        ("a", InputError, "both a condition"),
    ]:
        with pytest.raises(error, match=words):
            noise_fit(rng, events, trial_covariates=[column])
    with pytest.raises(UsageError, match="both --modulators and --trial-covariates"):
        noise_fit(rng, events, trial_covariates=["squared"], modulators=["squared"])
    fit = noise_fit(rng, events, trial_covariates=["level"])
    assert fit.conditions == ("a", "b") and "cannot be adjusted for" in str(fit.notes)


@pytest.mark.parametrize(
    ("column", "factor", "means"),
    [("RT", 1, "1."), ("ReactionTime", 1, "1."), ("key_resp.rt", 1, "1."), ("rt_ms", 1e3, "1")],
)
def test_other_spellings_of_response_time_warn_in_the_results(rng, column, factor, means):
    events = trials(rng, rt=(1.3, 0.6))
    events = events.assign(**{column: events.pop("response_time") * factor})
    fit = noise_fit(rng, events, contrast=["d=a-b"])
    (text,) = warnings_of(fit)
    assert f"mean {column} is {means}" in text and f"--trial-covariates {column}" in text
    results = analyse_regions(fit, [1, 2], single_trials=False).tables["results"]
    amplitudes = results[results.feature == "amplitude"]
    assert (amplitudes.note.fillna("") == text).tolist() == (amplitudes.contrast == "d").tolist()


def test_clean_studies_rarely_warn(rng):
    assert sum(map(confounds.false_warning, range(8))) <= 1
    assert not confounds.false_warning(0, one_order=True)
    events = trials(rng).assign(start=lambda e: e.side, effort=lambda e: e.side)
    assert not warnings_of(noise_fit(rng, events, contrast=["d=a-b"]))


def test_a_numeric_covariate_that_follows_response_time_warns(rng):
    ages = np.linspace(20, 80, 12)
    fits = [noise_fit(rng, trials(rng, rt=(age / 50,) * 2, names="a")) for age in ages]
    (text,) = warnings_of(compare_fits(fits, covariates={"age": ages}))
    assert "'a' by 'age'" in text and not warnings_of(compare_fits(fits))


def test_one_duration_unit_makes_longer_trials_equal(rng):
    events = trials(rng).assign(duration=lambda e: 0.8 - 0.4 * e.side)
    since = TIMES[:, None, None] - events.onset.to_numpy()[:, None] - np.arange(0.01, 0.8, 0.02)
    lasts = np.arange(0.01, 0.8, 0.02) < events.duration.to_numpy()[:, None]
    data = 0.02 * (hrf(since) * lasts).sum(axis=(1, 2))[:, None] + rng.normal(0, 0.01, (300, 2))
    own, common = (
        fit_hrf(data, events, TIMES, contrast=["d=a-b"], duration_unit=unit, **QUICK)
        for unit in (None, 2)
    )
    assert own.stats["amplitude"]["d"] == pytest.approx(0.4, abs=0.02)
    assert "from 0.4 to 0.8 s" in warnings_of(own)[0] and not warnings_of(common)
    assert common.stats["amplitude"]["d"] == pytest.approx(0, abs=0.04)
    assert common.stats["amplitude"]["a"] == pytest.approx(2, rel=0.03)
    assert list(build_design(events, TIMES).unit_durations) == pytest.approx([0.8, 0.4])
    mixed = compare_fits([own, own, own, common, common, common], covariates={"g": [*"xxxyyy"]})
    assert "--duration-unit" in warnings_of(mixed)[0]


@pytest.mark.parametrize("n_fits", [1, 12])
def test_the_choice_of_regions_is_independent_of_the_contrast(rng, n_fits):
    fits = []
    for events in (trials(rng, names="abbbc") for _ in range(n_fits)):
        signal = 0.3 / n_fits**0.5 * response(TIMES, events, hrf)[:, None]
        data = signal + rng.normal(size=(300, 3_000))
        fits.append(fit_hrf(data, events, TIMES, noise="white", contrast=["d=a-b"], **QUICK))
    model, rows = laid_out([fit.sufficient_statistics() for fit in fits])
    guide = blind_guide(model, [{"a": 1, "b": -1}], rows.__getitem__, 0.05)
    if n_fits == 1:
        z, omnibus = fits[0].stats["zsigned"]["d"], fits[0].stats["z"]["omnibus"]
        assert np.mean(z[np.argsort(omnibus)[-400:]] ** 2) > 1.2
    else:
        z = compare_fits(fits, contrast=["d=a-b"], sign_flips=20).stat("zsigned", "d")
    chosen = z[np.argsort(guide.z[0])[-400:]]
    assert abs(chosen.mean()) < 0.15 and chosen.std() == pytest.approx(1, abs=0.1)
    assert guide.active[0].mean() > 0.1
    assert blind_guide(model, [{"a": 1, "b": 1}], rows.__getitem__, 0.05) is None
