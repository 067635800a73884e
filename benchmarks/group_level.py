"""Ten subjects whose amplitude (sd 25%) and latency (sd 0.5 s) vary.

Each has 150 scans and 25 events a condition, in AR(1) noise whose sd equals the peak.
"""

import numpy as np

from benchmarks.calibration import rates
from benchmarks.truth import FINE, hrf, noise, random_events, response, table
from bids_hrf import curve_shape, fit_hrf, random_effects


def study(seed, n_voxels=4_000):
    """Half of the voxels respond to the first of two conditions."""
    rng, times = np.random.default_rng(seed), np.arange(150) * 2.0
    fits, truth, half = [], 0, n_voxels // 2
    for height, peak in zip(rng.normal(1, 0.25, 10), rng.normal(5.5, 0.5, 10), strict=True):
        events, data = random_events(rng, 300, "ab", 25), noise(rng, 150, n_voxels, 0.3)
        data[:, :half] += (
            height * response(times, events, lambda t, p=peak: hrf(t, p), "a")[:, None]
        )
        fits.append(fit_hrf(data, events, times))
        truth = truth + height * hrf(FINE, peak)
    active, silent = random_effects(fits, "a"), random_effects(fits, "b")
    peak = curve_shape(active.mean[:, :half].mean(axis=1), fits[0].lags)["ttp"]
    return {
        "peak error (s)": float(peak - FINE[truth.argmax()]),
        "power at 0.001": rates(active.z[:half])[1],
        "silent voxels at 0.05": rates(np.r_[active.z[half:], silent.z[half:]])[0],
        "silent condition at 0.05": rates(silent.z[:half])[0],
        "any family-wise error": float(silent.p_fwe.min() <= 0.05),
    }


if __name__ == "__main__":
    studies = [study(seed, 1_000) for seed in range(100)]
    table(
        ["measure", "mean of 100 studies", "lowest", "highest"],
        [
            [name, *(f([s[name] for s in studies]) for f in (np.mean, min, max))]
            for name in studies[0]
        ],
    )
