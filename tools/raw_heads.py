"""Write three raw subjects with moving heads, made from the template: ``raw_heads.py FOLDER``."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import from_matvec

from bids_hrf.preprocess.template import template
from bids_hrf.preprocess.volume import Volume, shift

root, rng = Path(sys.argv[1]), np.random.default_rng(0)
box = Volume(np.zeros((60, 66, 50)), from_matvec(3.2 * np.eye(3), [-85, -110, -50]))
for label in "123":
    (folder := root / f"sub-{label}/func").mkdir(parents=True)
    path = np.array([10, 12, 20]) + rng.normal(0, 0.1, (30, 3)).cumsum(axis=0)
    data = np.stack([template().epi.moved(shift(at)).onto(box).values for at in path], -1)
    image = nib.Nifti1Image(np.abs(rng.normal(1e3 * data, 10)).astype("f4"), box.affine)
    image.to_filename(folder / f"sub-{label}_task-t_bold.nii.gz")
(root / "task-t_events.tsv").write_text("onset\tduration\n3\t0\n16\t0\n25\t0\n41\t0\n")
(root / "task-t_bold.json").write_text('{"RepetitionTime": 2}')
