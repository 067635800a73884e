"""Surface datasets with a patch that responds, written without the package's code."""

import nibabel as nib
import numpy as np
from scipy.spatial import ConvexHull

from benchmarks.truth import random_events, response
from tests.datasets import write

TIMES = np.arange(100) * 2.0


def ball(count, x):
    """Return the vertices and triangles of an egg of 40 x 60 x 40 mm around this x."""
    turns, heights = np.arange(count) * 2.39996, np.linspace(-0.999, 0.999, count)
    points = np.c_[np.sqrt(1 - heights**2)[:, None] * np.c_[np.cos(turns), np.sin(turns)], heights]
    return points * [20, 30, 20] + [x, 0, 0], ConvexHull(points).simplices


def write_surface(path, points, faces):
    parts = ((points.astype("f4"), "pointset"), (faces.astype("i4"), "triangle"))
    return write(path, nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*own) for own in parts]))


def add_run(dataset, stem, ending, heights, axis=None):
    """Add a preprocessed run whose places respond to a with these heights; CIFTI, given an axis."""
    events = random_events(dataset.rng, 198, "ab", 15)
    data = np.outer(response(TIMES, events, condition="a"), heights)
    data = (1000 + 10 * data + 6 * dataset.rng.normal(size=data.shape)).astype("f4")
    write(dataset.path(f"{stem}_events.tsv"), events)
    write(dataset.derived / "dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep"}]})
    timing = {"RepetitionTime": 2.0, "SliceTimingCorrected": True, "StartTime": 0.0}
    write(dataset.path(f"{stem}_{ending}_bold.json", dataset.derived), timing)
    if axis is None:
        image, kind = nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, data))), "func.gii"
    else:
        series = nib.cifti2.SeriesAxis(0, 2, len(TIMES))
        image, kind = nib.Cifti2Image(data, (series, axis)), "dtseries.nii"
    write(dataset.path(f"{stem}_{ending}_bold.{kind}", dataset.derived), image)
