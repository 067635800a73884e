"""What the app is compared with: ``python -m benchmarks.peers {canonical,fir,floor} DATA OUT``."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def _inputs(root):
    """Return the runs' images and their mask, from fMRIPrep's folder if there is one."""
    images = sorted(root.glob("derivatives/*/sub-01/func/*_bold.nii.gz"))
    if not images:
        return [root / "sourcedata/bold.nii.gz"], root / "sourcedata/mask.nii.gz"
    return images, next(images[0].parent.glob("*_mask.nii.gz"))


def _fitted(root, duration, **options):
    import pandas as pd
    from nilearn.glm.first_level import FirstLevelModel

    images, mask = _inputs(root)
    tables = sorted(root.glob("**/*_events.tsv"))
    events = [pd.read_csv(path, sep="\t").assign(duration=duration) for path in tables]
    tables = sorted(images[0].parent.glob("*_timeseries.tsv"))
    confounds = [pd.read_csv(path, sep="\t").filter(regex="trans|rot") for path in tables]
    model = FirstLevelModel(2.0, high_pass=1 / 128, mask_img=mask, **options)
    return model.fit(images, events, confounds or None), sorted(set(events[0].trial_type))


def canonical(root, out):
    """nilearn's AR(1) GLM with SPM's HRF: effect, variance and z of each condition. No report."""
    model, names = _fitted(root, 0.1, hrf_model="spm")
    for name in names:
        maps = model.compute_contrast([name] * len(model.design_matrices_), output_type="all")
        for kind in ("effect_size", "effect_variance", "z_score"):
            maps[kind].to_filename(out / f"{name}_{kind}.nii.gz")


def fir(root, out):
    """An AR(1) FIR with 15 delays: effect and variance of each, and an F map for each condition."""
    import numpy as np
    from nilearn.image import concat_imgs

    model, names = _fitted(root, 2.0, hrf_model="fir", fir_delays=range(15))
    columns, runs = model.design_matrices_[0].columns, len(model.design_matrices_)
    for name in names:
        rows = np.eye(len(columns))[columns.str.startswith(f"{name}_")]
        delays = [model.compute_contrast([row] * runs, output_type="all") for row in rows]
        for kind in ("effect_size", "effect_variance"):
            concat_imgs([maps[kind] for maps in delays]).to_filename(out / f"{name}_{kind}.nii.gz")
        model.compute_contrast([rows] * runs, stat_type="F").to_filename(out / f"{name}_z.nii.gz")


def floor(root, out):
    """Start up, inflate the runs, and deflate as many masked volumes as the app writes.

    Runs are inflated side by side, and two threads write. Nothing is computed.
    """
    import nibabel as nib
    import numpy as np
    from isal import igzip

    import bids_hrf.cli.levels  # noqa: F401

    images, mask = _inputs(root)
    inside = np.asarray(nib.load(mask).dataobj).ravel("F") > 0
    table = next(root.glob("**/*_events.tsv")).read_text().splitlines()[1:]
    written = len({line.split("\t")[2] for line in table}) * (2 * 31 + 10 + 13) + 11

    def read(image):
        with igzip.open(image) as source:
            source.read(nib.load(image).dataobj.offset)
            for _ in range(nib.load(image).shape[3]):
                volume = source.read(4 * len(inside))
        return np.frombuffer(volume, np.float32) * inside

    def write(name):
        with igzip.open(out / name, "wb", 1) as copy:
            for _ in range(written // 2):
                copy.write(volume.data)

    with ThreadPoolExecutor(2) as threads:
        volume = [*threads.map(read, images)].pop()
        list(threads.map(write, ("a.gz", "b.gz")))


if __name__ == "__main__":
    Path(sys.argv[3]).mkdir(parents=True, exist_ok=True)
    peers = {peer.__name__: peer for peer in (canonical, fir, floor)}
    peers[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
