"""Small BIDS datasets with a known response, written without the package's code."""

import json

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.truth import hrf, random_events, response

SHAPE = (6, 6, 4)
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
MNI = "MNI152NLin2009cAsym"


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content.to_csv(path, sep="\t", index=False, na_rep="n/a")
    elif isinstance(content, dict):
        path.write_text(json.dumps(content))
    elif isinstance(content, np.ndarray):
        image = nib.Nifti1Image(content.astype(np.float32), AFFINE)
        image.header["pixdim"][4] = 2.0
        image.to_filename(path)
    elif isinstance(content, str):
        path.write_text(content)
    else:
        content.to_filename(path)
    return path


def series(rng, events, times, delays=0.0, peak=5.0, height=2.0, noise=0.5, shape=SHAPE):
    """Voxels with x < 3 respond to the first condition in name order; the others are silent."""
    data = noise * rng.standard_normal((*shape, len(times)))
    delays, first = np.broadcast_to(delays, shape), min(events.trial_type)
    for delay in np.unique(delays):
        course = response(times + delay, events, lambda t: hrf(t, peak), first)
        data[:3][delays[:3] == delay] += height * course
    return 1000 + 10 * data


class Dataset:
    def __init__(self, folder):
        self.folder, self.derived = folder, folder / "derivatives" / "fmriprep"
        self.rng = np.random.default_rng(1)
        write(folder / "dataset_description.json", {"Name": "test", "BIDSVersion": "1.10.0"})

    def path(self, name, root=None):
        parts = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        return (root or self.folder).joinpath(*parts, "func", name)

    def add(self, stem="sub-01_task-a", events=None, times=None, sidecar=None, **signal):
        """Add a raw run, and return its image."""
        times = np.arange(120) * 2.0 if times is None else times
        events = random_events(self.rng, times[-1], "ab", 18) if events is None else events
        write(self.path(f"{stem}_events.tsv"), events)
        write(
            self.path(f"{stem}_bold.json"), {"RepetitionTime": 2.0} if sidecar is None else sidecar
        )
        return write(self.path(f"{stem}_bold.nii.gz"), series(self.rng, events, times, **signal))

    def preprocess(self, stem="sub-01_task-a", space=MNI, sidecar=None, mask=None, data=None):
        """Copy a raw run into an fMRIPrep folder, and return its image."""
        write(self.derived / "dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep"}]})
        if data is None:
            data = nib.load(self.path(f"{stem}_bold.nii.gz")).get_fdata()
        if sidecar is None:
            sidecar = {"RepetitionTime": 2.0, "SliceTimingCorrected": True, "StartTime": 0.0}
        motion = self.rng.normal(0, 0.1, (data.shape[3], 7))
        names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
        confounds = pd.DataFrame(np.abs(motion), columns=[*names, "framewise_displacement"])
        write(self.path(f"{stem}_desc-confounds_timeseries.tsv", self.derived), confounds)
        stem = f"{stem}_space-{space}"
        mask = np.ones(data.shape[:3]) if mask is None else mask
        write(self.path(f"{stem}_desc-brain_mask.nii.gz", self.derived), mask)
        write(self.path(f"{stem}_desc-preproc_bold.json", self.derived), sidecar)
        return write(self.path(f"{stem}_desc-preproc_bold.nii.gz", self.derived), data)


def image(out, ending):
    """Return the values of the one output whose name ends so."""
    (path,) = out.rglob(f"*{ending}.nii.gz")
    return nib.load(path).get_fdata()


def table(out, ending):
    (path,) = out.rglob(f"*{ending}.tsv")
    return pd.read_csv(path, sep="\t", keep_default_na=False, na_values=["n/a"])


def contents(out):
    """Return the bytes of every result; records hold the command, which names the folder."""
    files = (path for path in out.glob("[sg]*/**/*") if path.is_file())
    return {p.relative_to(out): p.read_bytes() for p in files if "desc-fit" not in p.name}
