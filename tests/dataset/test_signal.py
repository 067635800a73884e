"""Voxels and volumes without signal, and copies of a scan, must not change a known response."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, signal

from benchmarks.truth import hrf, random_events, response
from bids_hrf import InputError
from bids_hrf.dataset.discovery import find_runs
from bids_hrf.dataset.loading import load_runs
from bids_hrf.dataset.runs import RunFiles, check_run
from bids_hrf.dataset.volumes import censored
from bids_hrf.interfaces import EstimateEpsMAP
from bids_hrf.settings import InputSettings, Selection
from tests.datasets import SHAPE, image, series, table, write

TIMES = np.arange(120) * 2.0


@pytest.fixture
def events(rng):
    return random_events(rng, 238, "ab", 18)


@pytest.fixture
def load(tmp_path, events):
    """Load arrays or images as the runs of one fit."""

    def run(*images, ending="nii", confounds=None, **options):
        settings, onsets = InputSettings(**options), write(tmp_path / "events.tsv", events)
        confounds = None if confounds is None else write(tmp_path / "confounds.tsv", confounds)
        timing = {"RepetitionTime": 2.0, "StartTime": 0}
        paths = [write(tmp_path / f"scan{i}.{ending}", data) for i, data in enumerate(images)]
        files = [RunFiles(path, onsets, confounds, metadata=timing) for path in paths]
        return load_runs([check_run(f, settings) for f in files], settings, tmp_path / "loaded")

    return run


def warned(loaded):
    return " ".join(str(note) for note in loaded.notes if note.warning)


def flat(data):
    return data.reshape(-1, data.shape[3], order="F").T


COPIES = {
    "same": lambda data, rng: data,
    "rescaled": lambda data, rng: np.round(0.7 * data + 300),
    "denoised otherwise": lambda data, rng: data + rng.normal(0, 10, data.shape),
    "smoothed": lambda data, rng: ndimage.gaussian_filter(data, (1.3, 1.3, 1.3, 0)),
    "low-passed": lambda data, rng: signal.filtfilt(*signal.butter(5, 0.35), data),
    "trimmed": lambda data, rng: data[..., 5:],
}


@pytest.mark.parametrize("kind", COPIES)
def test_a_copy_is_used_once(load, rng, events, kind):
    first, second = (series(rng, events, TIMES) for _ in range(2))
    loaded = load(first, second, COPIES[kind](first, rng))
    assert [run.image.path.name for run in loaded.runs] == ["scan0.nii", "scan1.nii"]
    assert "scan2.nii holds the same scan as scan0.nii" in warned(loaded)


@pytest.mark.parametrize("shape", [SHAPE, (2, 1, 1)])
def test_independent_runs_with_much_in_common_are_pooled(load, rng, events, shape):
    size = int(np.prod(shape))
    shared = [
        response(TIMES + rng.uniform(0, 2), events, lambda t, p=peak: hrf(t, p), name)
        for peak, name in zip(rng.uniform(3, 8, 24), "ab" * 12, strict=True)
    ]
    shared = rng.uniform(0, 4, (size, 24)) @ shared
    shared += rng.normal(0, 30, (size, 4)) @ np.cos(np.outer(np.arange(1, 5), TIMES / 50))
    runs = [1000 + (shared + rng.normal(0, 0.3, shared.shape)).reshape(*shape, -1) for _ in "abc"]
    loaded = load(*runs)
    assert len(loaded.runs) == 3 and len(loaded.mean) == size and not warned(loaded)


def test_a_copy_of_a_few_voxels(load, rng, events):
    data = series(rng, events, TIMES, height=0.5, shape=(2, 2, 2))
    assert len(load(data, data + rng.normal(0, 1, data.shape)).runs) == 1


def test_one_file_given_twice_to_an_interface(dataset, tmp_path):
    bold, onsets = dataset.add(), dataset.path("sub-01_task-a_events.tsv")
    z = []
    for count in (1, 2):
        (folder := tmp_path / str(count)).mkdir()
        made = EstimateEpsMAP(bold_files=[bold] * count, events_files=onsets).run(cwd=str(folder))
        z.append(nib.load(made.outputs.z_files[0]).get_fdata())
    assert np.array_equal(*z)


@pytest.mark.parametrize("name", ["haxby", "localizer"])
def test_real_runs_lose_nothing(real_data, tmp_path, name):
    files = find_runs(real_data / name, Selection()).runs
    runs = [check_run(item, InputSettings()) for item in files]
    loaded = load_runs(runs, InputSettings(), tmp_path)
    assert len(loaded.runs) == len(runs)
    assert list(loaded.notes) == [note for run in runs for note in run.notes]


@pytest.mark.parametrize("ending", ["nii", "func.gii"])
def test_residue_goes_and_dim_brain_stays(load, rng, events, tmp_path, ending):
    data = series(rng, events, TIMES)
    data *= np.geomspace(1, 0.02, 6)[:, None, None]  # a surface coil
    data[3, 0] = rng.normal(60, 8, data[3, 0].shape)  # beside a sinus
    data[4, 0, 0] = rng.rayleigh(30, 120)
    data[4, 0, 1] = rng.normal(1e-3, 1e-4, 120)
    data[4, 0, 2] = rng.normal(3, 1, 120)
    data[4, 0, 3, 100:] = 0
    data[5, 0, 0] *= np.linspace(1, 0.1, 120)
    gone = np.zeros(SHAPE, bool)
    gone[4, 0] = gone[5, 0, 0] = True
    if ending == "nii":
        loaded = load(data, mask=write(tmp_path / "mask.nii", np.ones(SHAPE)))
    else:
        arrays = [nib.gifti.GiftiDataArray(row.astype("f4")) for row in flat(data)]
        loaded = load(nib.GiftiImage(darrays=arrays), ending=ending)
    assert np.array_equal(loaded.layout.indices, np.flatnonzero(~gone.ravel("F")))
    assert any("5 of 144 voxels" in note.text for note in loaded.notes)


@pytest.mark.parametrize(
    ("where", "factor", "named"),
    [
        (np.s_[..., :6], 0.0, "1-6"),
        (np.s_[..., :5], None, "1-5"),
        (np.s_[..., 50:], None, "51-120"),
        (np.s_[..., [1, 60]], np.nan, "2, 61"),
        (np.s_[..., 70], 0.6, "71"),
        (np.s_[..., 30:32], 40.0, "31-32"),
        (np.s_[:, :, 3, 119], 0.0, "120"),
    ],
)
def test_blank_volumes_leave_mask_and_scale_alone(load, rng, events, where, factor, named):
    data = series(rng, events, TIMES)
    data[5] = rng.rayleigh(10, data[5].shape)
    clean, hit = flat(data.copy()), np.zeros(data.shape, bool)
    hit[where] = True
    data[hit] = rng.rayleigh(10, hit.sum()) if factor is None else factor * data[hit]
    loaded, kept = load(data), ~hit.any(axis=(0, 1, 2))
    assert np.array_equal(censored(loaded.runs[0].confounds), ~kept)
    assert f": {named} (" in warned(loaded) and len(loaded.mean) == 120
    assert ("(58%)" in warned(loaded)) == (named == "51-120")
    clean = clean[kept][:, loaded.layout.indices]
    expected = 100 * (clean / clean.mean(axis=0) - 1)
    assert np.abs(loaded.series().runs[0][kept] - expected).max() < 1e-3


def test_blank_volumes_in_zero_mean_data(load, rng, events):
    data = series(rng, events, TIMES)
    data -= data.mean(axis=3, keepdims=True)
    assert not censored(load(data).runs[0].confounds).any()
    data[..., 7], data[..., 40], data[..., 90] = 0, np.nan, -1000
    loaded = load(data)
    assert np.flatnonzero(censored(loaded.runs[0].confounds)).tolist() == [7, 40, 90]
    assert len(loaded.mean) == 144


def test_censoring_is_counted_once(load, rng, events):
    data = series(rng, events, TIMES)
    data[..., 20:40] = 0
    loaded = load(data, confounds=pd.DataFrame(np.eye(120, 22, -8)).add_prefix("scrub"))
    assert len(loaded.runs[0].confounds.names) == 32 and "32 of the 120" in warned(loaded)
    data[..., 8:] = np.nan
    with pytest.raises(InputError, match=r"scan0\.nii"):
        load(data)


def test_a_regions_height_survives_all_of_it(dataset, out, app, rng, tmp_path):
    data = nib.load(dataset.add(noise=0.2)).get_fdata()
    data[0, 0], data[1, 0, :, 80:] = rng.normal(0.05, 1, (4, 120)), 0
    data[..., [0, 55, 56, 119]] = rng.rayleigh(5, (*SHAPE, 4))
    dataset.preprocess(data=data)
    app(dataset, out, "--rois", write(tmp_path / "rois.nii", np.indices(SHAPE)[0] < 3))
    row = table(out, "desc-shapes_hrf").iloc[0]
    assert (row.height, row.ttp) == (pytest.approx(2, abs=0.1), pytest.approx(5, abs=0.2))
    assert image(out, "desc-brain_mask").sum() == 136
