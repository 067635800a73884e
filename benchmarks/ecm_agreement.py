"""The fast ECM path beside the plain iteration run to convergence; coverage of error bars."""

import numpy as np

from benchmarks.solver_speed import brain
from benchmarks.truth import hrf, noise, random_events, response, table
from bids_hrf import ModelSettings, fit_hrf
from bids_hrf.estimators.ecm_plain import plain_ecm
from bids_hrf.model.design import build_design


def agreement(n_voxels, **options):
    """Return the worst curve error, the share of likelihoods no lower, and the worst fall."""
    data, events, times = brain(n_voxels, seed=1)
    fast = fit_hrf(data, events, times, method="ecm", noise="white", curves_only=True, **options)
    design = build_design(events, times)
    plain = [plain_ecm([y], design, ModelSettings(**options), max_steps=3_000) for y in data.T]
    errors = [
        np.abs(fit.curves - fast.curves[:, :, v]).max() / np.abs(fit.curves).max()
        for v, fit in list(enumerate(plain))[::10]
    ]
    gain = fast.maps["loglik"] - [fit.log_likelihoods[-1] for fit in plain]
    fall = max(-np.diff(fit.log_likelihoods).min() for fit in plain)
    return [max(errors), float(np.mean(np.delete(gain, np.s_[::10]) > -1e-4)), max(fall, 0.0)]


def coverage(n_voxels, **options):
    """Return the share of true values inside the 95% band, with 30 confounds."""
    rng = np.random.default_rng(2)
    times, events = np.arange(200) * 2.0, random_events(rng, 400, "ab", 40)
    confounds = noise(rng, 200, 30, ar=0.8)
    data = 0.7 * noise(rng, 200, n_voxels) + confounds @ rng.normal(size=(30, n_voxels))
    data += response(times, events)[:, None]
    fit = fit_hrf(data, events, times, confounds, noise="white", curves_only=True, **options)
    return float((np.abs(fit.curves - hrf(fit.lags)[:, None]) < 1.96 * fit.sd)[:, 1:-1].mean())


if __name__ == "__main__":
    table(
        ["drift", "worst curve error / peak", "noise voxels no lower", "largest fall of plain"],
        [
            [drift, *agreement(n, ecm_drift=drift)]
            for drift, n in (("marginalize", 230), ("estimate", 50))
        ],
    )
    cases = {
        "ecm --ecm-drift marginalize": {"method": "ecm"},
        "ecm --ecm-drift estimate": {"method": "ecm", "ecm_drift": "estimate"},
        "gibbs": {"method": "gibbs"},
        "eps-map": {"method": "eps-map"},
        "learned": {},
    }
    table(["method", "coverage"], [[name, coverage(500, **o)] for name, o in cases.items()])
