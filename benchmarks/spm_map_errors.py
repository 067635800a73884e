"""SPM-MAP's error rate at the SNRs of Afonso et al., Table 1.

Two block stimuli of 5 epochs each, 200 scans at TR 3 s. A quarter of the voxels respond to each of
neither, the first, the second and both. The paper's SNR (7.3 dB at noise 0.2) fixes the signal's
power; it is read here with the mean included, the harder reading, and the mean is fitted.
"""

import numpy as np
import pandas as pd

from benchmarks.truth import hrf, noise, response, table
from bids_hrf import fit_hrf

PUBLISHED = {0.2: 0.0427, 0.5: 0.0916, 0.7: 0.168, 1.0: 4.27}


def errors(noise_sd, n_voxels=128 * 128, peak=6.0, centred=False):
    """Return the percentage of wrong β, and the median error of the time to peak."""
    rng = np.random.default_rng(0)
    times = np.arange(200) * 3.0
    onsets = np.r_[12 + 120 * np.arange(5), 72 + 114 * np.arange(5)]
    events = pd.DataFrame({"onset": onsets, "duration": 30.0, "trial_type": list("aaaaabbbbb")})
    signals = np.column_stack([response(times, events, lambda t: hrf(t, peak), c) for c in "ab"])
    power = signals.var(axis=0) if centred else (signals**2).mean(axis=0)
    signals *= np.sqrt(0.2**2 * 10**0.73 / power)
    truth = rng.random((2, n_voxels)) < 0.5
    data = signals @ truth + noise_sd * noise(rng, 200, n_voxels)
    fit = fit_hrf(data, events, times, method="spm-map", drift="none")
    found = np.array([fit.stats["active"][name] for name in "ab"])
    return 100 * float(np.mean(found != truth)), float(np.nanmedian(fit.stats["ttp"]["a"]) - peak)


if __name__ == "__main__":
    table(
        ["noise sd", "paper (%)", "ours (%)", "latency bias (s)", "ours, SNR without the mean (%)"],
        [[sd, paper, *errors(sd), errors(sd, centred=True)[0]] for sd, paper in PUBLISHED.items()],
    )
