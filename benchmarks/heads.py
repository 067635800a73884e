"""Raw runs made from the real volumes in ``epi/``, with known motion and a known response.

Nothing here uses the package's code. Poses are 4 x 4 matrices in the scanner's millimetres.
"""

import json
from functools import cache

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from benchmarks.truth import data_folder, hrf, response

SLABS = ("axial", "axial_other_slab", "sagittal")
PLACE = np.array([35.0, 5.0, 0.0])  # in the right hemisphere of each slab
STEP = 2.0
_FINER = 3


@cache
def head(name):
    """Return a series' first volume and its affine; in the second the head was moved."""
    image = nib.load(data_folder() / "epi" / f"{name}.nii.gz")
    return np.asarray(image.dataobj[..., 0], np.float32), image.affine


@cache
def _fine(name):
    """Interpolate by Fourier series, unlike the package; beyond the edge, repeat the last slice."""
    values = np.pad(head(name)[0], 4, "edge")
    for axis in range(3):
        values = signal.resample(values, _FINER * values.shape[axis], axis=axis)
    return values


def rigid(parameters, name="axial"):
    """Shift (mm) and turn (degrees) about a slab's centre, on its own axes nearest to x, y, z."""
    values, affine = head(name)
    axes = affine[:3, :3] / voxel_sizes(affine)
    order, signs = nib.io_orientation(affine).T
    frame = from_matvec(
        (axes * signs)[:, np.argsort(order)], apply_affine(affine, (np.array(values.shape) - 1) / 2)
    )
    turn = Rotation.from_euler("xyz", parameters[3:], degrees=True).as_matrix()
    return frame @ from_matvec(turn, parameters[:3]) @ np.linalg.inv(frame)


def random_pose(rng, name="axial"):
    return rigid(np.r_[rng.uniform(-30, 30, 3), rng.uniform(-15, 15, 3)], name)


def wandering(rng, count, most=3.0):
    """Return (volumes x 6) of drift, tremor and a few jerks; each column reaches ``most``."""
    steps = rng.standard_normal((count, 6)) * np.where(rng.random((count, 1)) < 0.03, 12, 1)
    walk = np.cumsum(steps, axis=0) - steps[0]
    return most * walk / np.abs(walk).max(axis=0)


def slice_times(count):
    """Interleaved, so that a shift by one slice changes a voxel's time most."""
    order = np.r_[0:count:2, 1:count:2]
    return np.argsort(order) * STEP / count


def distance(points, place=PLACE):
    """Return how far points are from the centre of the response."""
    return np.linalg.norm(points - place, axis=-1)


def scan(rng, name, motion, events, height=1.0, peak=5.0, noise=1.2, radius=12, place=PLACE):
    """Return (x, y, z, volumes). ``height`` and ``noise`` are percent of the brain's signal."""
    values, affine = head(name)
    voxels = np.indices(values.shape, np.float32).reshape(3, -1).T
    delays = slice_times(values.shape[2])
    times = (STEP * np.arange(len(motion))[:, None] + delays).ravel()
    course = response(times, events, lambda t: hrf(t, peak)).reshape(len(motion), -1)
    sd = noise / 100 * np.median(values[values > 2 * values.mean()])
    data, slow, last = np.empty((*values.shape, len(motion)), np.int16, "F"), 0, None
    for index, parameters in enumerate(motion):
        if last is None or (parameters != last).any():
            back = np.linalg.inv(rigid(last := parameters, name) @ affine) @ affine
            at = apply_affine(back, voxels)
            seen = ndimage.map_coordinates(
                _fine(name), _FINER * (at.T + 4), order=1, mode="nearest"
            )
            inside = np.clip((radius - distance(apply_affine(affine, at), place)) / 3 + 0.5, 0, 1)
            seen, inside = seen.reshape(values.shape), inside.reshape(values.shape)
        slow = 0.3 * slow + 0.95 * rng.standard_normal(values.shape, np.float32)
        data[..., index] = np.abs(seen * (1 + height / 100 * inside * course[index]) + sd * slow)
    return data


def write_run(root, stem, data, affine, events, **sidecar):
    """Add a run to a BIDS dataset, and return its image."""
    folder = root.joinpath(*(p for p in stem.split("_") if p[:4] in ("sub-", "ses-")), "func")
    folder.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text('{"Name": "raw", "BIDSVersion": "1.10.0"}')
    timing = slice_times(data.shape[2]).tolist()
    about = {"RepetitionTime": STEP, "SliceTiming": timing} | sidecar
    (folder / f"{stem}_bold.json").write_text(json.dumps(about))
    events.to_csv(folder / f"{stem}_events.tsv", sep="\t", index=False)
    image = nib.Nifti1Image(data, affine)
    image.set_sform(affine, 1)
    image.header["pixdim"][4] = STEP
    image.to_filename(path := folder / f"{stem}_bold.nii.gz")
    return path
