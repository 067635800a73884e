"""Draw the README's picture from the demo: ``python tools/readme_figure.py demo docs/demo.png``."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from bids_hrf import load_results, plotting
from bids_hrf.reports.view import View

demo, target = map(Path, sys.argv[1:])
(fit,) = load_results(demo / "out", sub="01")
view = View(fit.layout)
greys = view.background(fit.map("mean"), next(demo.glob("data/derivatives/*/sub-01/anat/*.nii.gz")))
latency = np.where(fit.stat("active", "tone") > 0, fit.stat("ttp", "tone"), np.nan)
regions = fit.table("regions").set_index("name")
titles = {
    "auditory": (regions.y.between(-40, 0)),
    "frontal": regions.y > 5,
    "precuneus": regions.y.between(-70, -41) & (regions.z > 20),
}
names = {regions.index[inside][0]: title for title, inside in titles.items()}
curves = fit.table("rois").query("roi in @names").replace({"roi": names})
figures = (
    plotting.plot_map(view, latency, "Time to peak (s)", background=greys, limits=(3, 8)),
    plotting.plot_region_curves(curves),
)
parts = []
for figure in figures:
    figure.savefig(target, dpi=100)
    parts.append(np.asarray(Image.open(target).convert("RGB")))
Image.fromarray(np.vstack([part[:, : min(p.shape[1] for p in parts)] for part in parts])).save(
    target, optimize=True
)
