import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_hrf import load_results
from bids_hrf.formats.images import BoldImage
from tests.datasets import AFFINE, SHAPE, image, table, write


@pytest.mark.parametrize("kind", ["int16", ">f4", "nifti2"])
def test_streaming_gives_nibabels_values(tmp_path, rng, kind):
    data, path = (
        rng.normal(500, 50, (3, 4, 5, 9)),
        tmp_path / ("a.nii" if kind == ">f4" else "a.nii.gz"),
    )
    header = nib.Nifti1Header(endianness=">") if kind == ">f4" else None
    saved = (nib.Nifti2Image if kind == "nifti2" else nib.Nifti1Image)(data, AFFINE, header)
    saved.set_data_dtype("f8" if kind == "nifti2" else kind)
    saved.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"some text"))
    saved.to_filename(path)
    expected = nib.load(path).get_fdata().reshape(-1, 9, order="F").T
    assert np.vstack(list(BoldImage.open(path).chunks())) == pytest.approx(expected)


def test_masks_given_derived_and_computed(dataset, out, app, tmp_path, rng):
    path = dataset.add()
    data = nib.load(path).get_fdata()
    data[5] = rng.rayleigh(10, data[5].shape)
    data[0, 0, 0, 50], data[0, 0, 1, 9], data[0, 0, 2] = np.nan, np.inf, 1000
    write(path, data)
    assert "3 of 120 voxels" in app(dataset, out)
    assert image(out, "desc-brain_mask").sum() == 117
    assert np.isfinite(image(out, "contrast-a_stat-effect_hrf")).all()
    coarse = nib.Nifti1Image(
        np.array([0, 1, 1], "u1")[:, None, None] * np.ones((3, 3, 2), "u1"),
        nib.affines.from_matvec(6 * np.eye(3), [1.5] * 3),
    )
    assert "resampled" in app(dataset, out, "--mask", write(tmp_path / "mask.nii", coarse))
    assert image(out, "desc-brain_mask").sum(axis=(1, 2)).tolist() == [0, 0, 24, 24, 24, 0]
    dataset.preprocess(mask=np.indices(SHAPE)[1] > 3)
    app(dataset, out)
    assert image(out, "desc-brain_mask").sum() == 40
    assert "No voxel" in app(
        dataset, out, "--mask", write(tmp_path / "mask.nii", np.zeros(SHAPE)), code=65
    )


def test_scaling(dataset, out, app):
    path = dataset.add(noise=0.1)

    def height(*flags):
        printed = app(dataset, out, *flags)
        return (
            np.median(image(out, "contrast-a_stat-height_statmap")[:3]),
            load_results(out)[0].record["Units"],
            printed,
        )

    assert height()[:2] == (pytest.approx(2, rel=0.04), "percent signal change")
    assert height("--scaling", "none")[:2] == (pytest.approx(20, rel=0.04), "arbitrary")
    data = nib.load(path).get_fdata()
    write(path, data - data.mean(axis=3, keepdims=True))
    found = height()
    assert (
        found[:2] == (pytest.approx(20, rel=0.04), "arbitrary")
        and "scaling is impossible" in found[2]
    )
    assert image(out, "desc-brain_mask").all()


def test_smoothing_is_nilearns(dataset, out, app, tmp_path):
    from nilearn.image import smooth_img

    path = dataset.add()
    write(path, nib.Nifti1Image(nib.load(path).get_fdata(), np.diag([2.0, 3, 4, 1])))
    app(dataset, out, "--smoothing-fwhm", "6", "--method", "ml", "--noise", "white")
    write(path, smooth_img(path, 6))
    app(dataset, tmp_path / "other", "--method", "ml", "--noise", "white")
    name = "contrast-a_stat-effect_hrf"
    assert image(out, name) == pytest.approx(image(tmp_path / "other", name), abs=1e-3)


def test_compcor_brings_its_cosines_in_place_of_the_high_pass(dataset, out, app, rng):
    from bids_hrf.interfaces import DriftBasis

    dataset.add()
    bold = dataset.preprocess()
    path = next(dataset.derived.rglob("*timeseries.tsv"))
    write(path, pd.DataFrame(rng.normal(size=(120, 2)), columns=["a_comp_cor_00", "cosine00"]))
    app(dataset, out, "--confounds", "acompcor")
    assert load_results(out)[0].record["Runs"][0]["Confounds"] == ["a_comp_cor_00", "cosine00"]
    made = DriftBasis(bold_files=bold, confounds_files=path, confounds="acompcor").run(cwd=str(out))
    assert pd.read_csv(made.outputs.drift_files[0], sep="\t").shape == (120, 1)


def damage(path, fault):
    whole = path.read_bytes()
    if fault == "annex":
        path.unlink()
        path.symlink_to("../../.git/annex/objects/absent.nii.gz")
    elif fault == "zeros":
        write(path, np.zeros((*SHAPE, 120)))
    elif fault == "3-D":
        write(path, np.ones(SHAPE))
    elif fault == "huge":
        header = nib.Nifti1Header()
        header.set_data_shape((2000, 2000, 2000, 100))
        path.write_bytes(gzip.compress(header.binaryblock + bytes(4)))
    else:
        flipped = whole[:-900] + bytes(100) + whole[-800:]
        path.write_bytes(
            {
                "cut": whole[: len(whole) // 2],
                "empty": b"",
                "text": b"hello" * 200,
                "flipped": flipped,
            }[fault]
        )


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("annex", "datalad get"),
        ("3-D", "3-D image"),
        ("zeros", "is constant"),
        ("huge", "the limit is"),
        ("cut", "cut short"),
        ("empty", "is empty"),
        ("text", "not an image"),
        ("flipped", "damaged"),
    ],
)
def test_a_bad_image_is_named_and_the_other_runs_go_on(dataset, out, app, fault, words):
    paths = [dataset.add(f"sub-01_task-a_run-{run}") for run in (1, 2, 3)]
    damage(paths[1], fault)
    closing = app(dataset, out, code=65).split("Not processed:")[1]
    assert words in closing and paths[1].name in closing
    (fit,) = load_results(out)
    assert [run["Source"].split("/")[-1] for run in fit.record["Runs"]] == [
        paths[0].name,
        paths[2].name,
    ]
    assert any("left out" in note.text and paths[1].name in note.text for note in fit.notes)
    assert sorted(path.name.split("_")[2] for path in out.rglob("*desc-trials*.tsv")) == [
        "run-1",
        "run-3",
    ]


def test_nifti_cifti_and_gifti_give_the_same_curves(dataset, tmp_path, app):
    for subject in ("01", "02", "03"):
        stem = f"sub-{subject}_task-a"
        data = nib.load(dataset.add(stem)).get_fdata(dtype="f4")
        data[5, 5] = 0  # the medial wall
        dataset.preprocess(stem, data=data)
        flat = data.reshape(-1, 120, order="F").T.copy()
        vertices = nib.cifti2.BrainModelAxis.from_surface(np.arange(144), 150, "CortexLeft")
        cifti = nib.Cifti2Image(flat, (nib.cifti2.SeriesAxis(0, 2.0, 120), vertices))
        write(dataset.path(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", dataset.derived), cifti)
        gifti = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row) for row in flat])
        write(dataset.path(f"{stem}_hemi-L_space-fsaverage5_bold.func.gii", dataset.derived), gifti)
    app(dataset, tmp_path / "volume")
    app(dataset, tmp_path / "volume", level="group")
    for space, ending in (("fsLR", "dtseries.nii"), ("fsaverage5", "func.gii")):
        out = tmp_path / space
        app(dataset, out, "--space", space, report=space == "fsLR")
        app(dataset, out, level="group", report=True)
        for folder in ("sub-01", "group"):
            saved = nib.load(next((out / folder).rglob(f"*contrast-a_stat-effect_hrf.{ending}")))
            curves = saved.get_fdata().T if space == "fsLR" else saved.agg_data()
            expected = image(tmp_path / "volume" / folder, "contrast-a_stat-effect_hrf")
            assert curves == pytest.approx(expected.reshape(144, 31, order="F"), abs=1e-5)
        assert len(load_results(out)[0].layout.indices) == 140
        assert table(out / "sub-01", "desc-rois_dseg").n_voxels[0] == 20
        assert all("could not be drawn" not in page.read_text() for page in out.glob("*.html"))
        regions = next(out.rglob("sub-01*desc-rois_dseg.*ii"))
        app(
            dataset,
            tmp_path / "again",
            "--space",
            space,
            "--participant-label",
            "02",
            "--rois",
            regions,
        )


def test_a_runs_bad_mask_or_confounds_cost_only_that_run(dataset, out, app):
    for run in (1, 2, 3):
        dataset.add(f"sub-01_task-a_run-{run}")
        dataset.preprocess(f"sub-01_task-a_run-{run}")
    damage(next(dataset.derived.rglob("*run-1*mask.nii.gz")), "annex")
    path = next(dataset.derived.rglob("*run-2*timeseries.tsv"))
    write(path, pd.DataFrame(np.eye(120, 115)).add_prefix("motion_outlier"))
    printed = app(dataset, out, code=65)
    assert "datalad get" in printed and "115 confounds" in printed
    assert len(load_results(out)[0].record["Runs"]) == 1
