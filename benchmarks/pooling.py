"""What the learned prior does to voxels that are unlike the rest.

Two conditions of 80 events each, 400 scans at TR 2 s, noise sd half the peak. Of 2,000 active
voxels among 6,000, 2% peak at 8 s, 2% are negative and peak at 6 s, and 2% respond to one
condition.
"""

import numpy as np

from benchmarks.truth import hrf, noise, random_events, response, table
from bids_hrf import fit_hrf

# name: share of the active voxels, time to peak, height for each condition
REGIONS = {
    "usual": (0.94, 5.0, (1, 1)),
    "late": (0.02, 8.0, (1, 1)),
    "negative": (0.02, 6.0, (-1, -1)),
    "selective": (0.02, 5.0, (1, 0)),
}


def measure(seed, active=2_000, silent=4_000):
    """Return each region's latency error, coverage, and leak into its second condition."""
    rng = np.random.default_rng(seed)
    times, events = np.arange(400) * 2.0, random_events(rng, 800, "ab", 80)
    data, first, where = 0.5 * noise(rng, 400, active + silent), 0, {}
    for name, (share, peak, heights) in REGIONS.items():
        where[name] = slice(first, first := first + round(share * active))
        for condition, height in zip("ab", heights, strict=True):
            signal = response(times, events, lambda t, peak=peak: hrf(t, peak), condition)
            data[:, where[name]] += height * signal[:, None]
    fit, found = fit_hrf(data, events, times), {}
    window = (fit.lags >= 2) & (fit.lags <= 12)
    for name, (_, peak, heights) in REGIONS.items():
        curves, sd = fit.curves[..., where[name]], fit.sd[..., where[name]]
        truth = np.multiply.outer(heights, hrf(fit.lags, peak))[:, :, None]
        error = fit.stats["ttp"]["a"][where[name]] - peak
        found[name] = {
            "latency bias (s)": np.median(error),
            "latency error (s)": np.median(np.abs(error)),
            "band coverage": (np.abs(curves - truth) < 1.96 * sd)[:, window].mean(),
            "latency coverage": np.mean(
                np.abs(error) < 1.96 * fit.stats["ttpsd"]["a"][where[name]]
            ),
            "second / first": np.median(np.abs(curves[1]).max(0) / np.abs(curves[0]).max(0)),
        }
    return found


if __name__ == "__main__":
    runs = [measure(seed) for seed in range(5)]
    columns = list(runs[0]["usual"])
    rows = [[n, *(np.mean([run[n][c] for run in runs]) for c in columns)] for n in REGIONS]
    table(["region", *columns], rows)
