"""Learn the response on one run, and detect with it in another run's nilearn GLM.

python workflows/improved_detection.py BOLD1 EVENTS1 BOLD2 EVENTS2 TR CONDITION OUTPUT_DIR

Volumes count as sampled at their start, in both tools.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

from bids_hrf import nilearn_hrf_model
from bids_hrf.interfaces import EstimateLearned


def main(learn: list[str], test: list[str], tr: float, condition: str, output_dir: Path) -> None:
    (output_dir / "learned").mkdir(parents=True, exist_ok=True)
    estimate = EstimateLearned(
        bold_files=learn[0], events_files=learn[1], repetition_time=tr, start_time=0
    )
    fit = estimate.run(cwd=str(output_dir / "learned")).outputs
    index = fit.conditions.index(condition)
    z, curves = (nib.load(files[index]).get_fdata() for files in (fit.z_files, fit.effect_files))
    curve = curves[z >= np.sort(z, axis=None)[-20]].mean(axis=0)

    events = pd.read_csv(test[1], sep="\t")[["onset", "duration", "trial_type"]]
    mask = nib.Nifti1Image((z != 0).astype("u1"), nib.load(learn[0]).affine)
    for name, hrf_model, regressor in (
        ("canonical", "spm", condition),
        ("estimated", nilearn_hrf_model(fit.lags, curve), f"{condition}_estimated"),
    ):
        model = FirstLevelModel(tr, hrf_model=hrf_model, mask_img=mask).fit(test[0], events)
        found = model.compute_contrast(1.0 * (model.design_matrices_[0].columns == regressor))
        found.to_filename(output_dir / f"{name}_z.nii.gz")
        print(f"{name} HRF: highest z {found.get_fdata().max():.1f}")


if __name__ == "__main__":
    files = [str(Path(name).absolute()) for name in sys.argv[1:5]]
    main(files[:2], files[2:], float(sys.argv[5]), sys.argv[6], Path(sys.argv[7]).absolute())
