"""What ``whole_brain`` compares with: ``python -m benchmarks.peers {nilearn,floor} DATA OUT``."""

import sys
from pathlib import Path


def nilearn(root, out):
    """An AR(1) FIR with 15 delays: effect and variance of each, and an F map for each condition."""
    import numpy as np
    import pandas as pd
    from nilearn.glm.first_level import FirstLevelModel
    from nilearn.image import concat_imgs

    events = pd.read_csv(root / "task-a_events.tsv", sep="\t").assign(duration=2.0)
    mask = root / "sourcedata/mask.nii.gz"
    model = FirstLevelModel(
        2.0, hrf_model="fir", fir_delays=range(15), high_pass=1 / 128, mask_img=mask
    )
    columns = model.fit(root / "sourcedata/bold.nii.gz", events).design_matrices_[0].columns
    for name in "abcd":
        rows = np.eye(len(columns))[columns.str.startswith(f"{name}_")]
        delays = [model.compute_contrast(row, output_type="all") for row in rows]
        for kind in ("effect_size", "effect_variance"):
            concat_imgs([maps[kind] for maps in delays]).to_filename(out / f"{name}_{kind}.nii.gz")
        model.compute_contrast(rows, stat_type="F").to_filename(out / f"{name}_z.nii.gz")


def floor(root, out):
    """Start up, decompress the run, and compress as many volumes as the app writes, on one core."""
    import bids.layout  # noqa: F401
    import nibabel as nib
    from isal import igzip

    import bids_hrf.cli.levels  # noqa: F401

    image = root / "sourcedata/bold.nii.gz"
    proxy = nib.load(image).dataobj
    size = 4 * proxy.shape[0] * proxy.shape[1] * proxy.shape[2]
    written = 4 * (2 * 31 + 3 + 10) + 7
    with igzip.open(image) as source, igzip.open(out / "copy.gz", "wb", 1) as copy:
        source.read(proxy.offset)
        volumes = (source.read(size) for _ in range(proxy.shape[3]))
        volume = b""
        for _ in range(max(written, proxy.shape[3])):
            copy.write(volume := next(volumes, volume))


if __name__ == "__main__":
    Path(sys.argv[3]).mkdir(parents=True, exist_ok=True)
    {"nilearn": nilearn, "floor": floor}[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
