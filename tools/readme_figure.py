"""Draw the README's picture from the demo: ``python tools/readme_figure.py demo docs/demo.png``."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from bids_hrf import load_results, plotting
from bids_hrf.reports.view import View

demo, target = map(Path, sys.argv[1:])
(fit,) = load_results(demo / "out", group=True, task="demo")
view = View(fit.layout)
greys = view.background(fit.map("mean"), next(demo.glob("data/derivatives/*/sub-01/anat/*.nii.gz")))
latency = np.where(fit.stat("active", "tone") > 0, fit.stat("ttp", "tone"), np.nan)
shapes = fit.table("peakshapes").query("trial_type == 'tone' and z > 4").sort_values("ttp")
names = list(shapes["roi"].iloc[[0, len(shapes) // 2, -1]])
curves = fit.table("peakgroups").query("contrast == 'tone' and roi in @names")
figures = (
    plotting.plot_map(view, latency, "Time to peak (s)", background=greys, limits=(3, 8)),
    plotting.plot_group_curves(curves),
)
parts = []
for figure in figures:
    figure.savefig(target, dpi=100)
    parts.append(np.asarray(Image.open(target).convert("RGB")))
Image.fromarray(np.vstack([part[:, : min(p.shape[1] for p in parts)] for part in parts])).save(
    target, optimize=True
)
