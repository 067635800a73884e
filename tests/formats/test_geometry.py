"""Units, orientation, hemisphere, structure and format come from the file."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis, ScalarAxis, SeriesAxis

from bids_hrf import InputError
from bids_hrf.formats.grids import Grid, Layout, open_image, read_maps, read_onto
from bids_hrf.formats.images import BoldImage
from bids_hrf.formats.surfaces import OtherHemisphereError
from bids_hrf.reports.view import View
from tests.datasets import write

AFFINE = nib.affines.from_matvec(np.diag([2.0, 3, 4]), [-5, 7, 11])
LABELS = (np.arange(60) % 7).reshape(3, 4, 5).astype("i2")
FLAT, GRID = LABELS.ravel("F").tolist(), Grid(LABELS.shape, AFFINE)


def volume(values=LABELS, per_mm=1.0, unit="mm"):
    image = nib.Nifti1Image(values, np.diag([per_mm] * 3 + [1]) @ AFFINE)
    image.header.set_xyzt_units(unit)
    return image


def gifti(values, structure=None, on_array=False):
    meta = {"AnatomicalStructurePrimary": structure} if structure else {}
    rows = np.atleast_2d(values).astype("f4")
    arrays = [nib.gifti.GiftiDataArray(row, meta=meta if on_array else {}) for row in rows]
    return nib.GiftiImage(darrays=arrays, meta=nib.gifti.GiftiMetaData({} if on_array else meta))


def cifti(values, axis):
    return nib.Cifti2Image(np.array([values], "f4"), (ScalarAxis(["x"]), axis))


def parcels(names):
    vertices = [BrainModelAxis.from_surface([ord(name)], 200, "CortexLeft") for name in names]
    return ParcelsAxis.from_brain_models(list(zip(names, vertices, strict=True)))


@pytest.mark.parametrize(
    ("per_mm", "unit", "warned"),
    [
        (1e3, "micron", False),
        (1e-3, "meter", False),
        (1, "unknown", False),
        (1e3, "unknown", True),
        (1, "meter", True),
        (1, "micron", True),
    ],
)
def test_every_unit_gives_millimetres(tmp_path, per_mm, unit, warned):
    path = write(tmp_path / "a.nii", volume(LABELS, per_mm, unit))
    assert open_image(path)[1].affine == pytest.approx(AFFINE, abs=1e-5)
    values, notes = read_onto(path, GRID)
    assert values.tolist() == FLAT and len(notes) == warned


def test_the_anatomy_may_have_another_unit_but_needs_an_orientation(tmp_path):
    view, mean = View(Layout(GRID, np.arange(60))), np.ones(60)
    expected = view.background(mean, write(tmp_path / "a.nii", volume()))
    other = write(tmp_path / "b.nii", volume(LABELS, 1e-3, "meter"))
    assert expected.std() > 0.2 and np.allclose(view.background(mean, other), expected, atol=1e-5)
    lost = write(tmp_path / "c.nii", nib.Nifti1Image(np.tile(LABELS, (9, 9, 9)), None))
    assert (view.background(mean, lost) == 1).all()


@pytest.mark.parametrize(
    ("unit", "step", "seconds"), [("msec", 1500, 1.5), ("usec", 8e5, 0.8), ("hz", 2, None)]
)
def test_the_unit_of_time(tmp_path, unit, step, seconds):
    image = volume(np.ones((2, 2, 2, 9), "f4"))
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = step
    assert BoldImage.open(write(tmp_path / "a.nii", image)).header_step == seconds


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.hdr", nib.Nifti1Pair),
        ("a.img", nib.Nifti2Pair),
        ("a.img.gz", nib.Nifti1Pair),
        ("a.img", nib.Spm2AnalyzeImage),
        ("a.mgz", nib.MGHImage),
        ("a.mgh", nib.MGHImage),
        ("a.nii.bz2", nib.Nifti1Image),
        ("A.NII.GZ", nib.Nifti1Image),
    ],
)
def test_other_containers_give_the_same_values(tmp_path, name, kind):
    values, notes = read_onto(write(tmp_path / name, kind(LABELS, AFFINE)), GRID)
    assert values.tolist() == FLAT and not notes
    series = LABELS[..., None] + np.arange(9, dtype="i2")
    bold = BoldImage.open(write(tmp_path / name, kind(series, AFFINE)))
    assert np.array_equal(np.vstack(list(bold.chunks())), np.add.outer(np.arange(9), FLAT))


@pytest.mark.parametrize("dtype", [">i2", "u1"])
def test_labels_stored_as_scaled_integers_are_whole_again(tmp_path, dtype):
    image = nib.Nifti1Image(LABELS - 1.0, AFFINE, nib.Nifti1Header(endianness=">"))
    image.set_data_dtype(dtype)
    path = write(tmp_path / "a.nii", image)
    assert (nib.load(path).get_fdata() != LABELS - 1).any()
    assert (read_onto(path, GRID)[0] + 1).tolist() == FLAT


def test_what_cannot_be_read_is_named(tmp_path):
    write(tmp_path / "half.hdr", nib.Nifti1Pair(LABELS, AFFINE)).with_suffix(".img").unlink()
    mesh = nib.gifti.GiftiDataArray(np.ones((5, 3), "f4"), "NIFTI_INTENT_POINTSET")
    turned = nib.Cifti2Image(np.ones((2, 9), "f4"), (parcels("ab"), SeriesAxis(0, 1, 9)))
    for words, path in {
        "half.img cannot be read": tmp_path / "half.hdr",
        "AFNI format": write(tmp_path / "a+tlrc.HEAD", "type = string-attribute"),
        "complex": write(tmp_path / "c.nii", volume(LABELS.astype("c8"))),
        "a mesh": write(tmp_path / "a.surf.gii", nib.GiftiImage(darrays=[mesh])),
        "transposed": write(tmp_path / "a.ptseries.nii", turned),
    }.items():
        with pytest.raises(InputError, match=words):
            read_onto(path, GRID)


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.AnalyzeImage])
def test_a_mask_without_orientation_is_not_mirrored(tmp_path, kind):
    values, notes = read_onto(write(tmp_path / "a.img", kind(LABELS, None)), GRID)
    assert values.tolist() == FLAT and "no orientation" in notes[0].text


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        (np.diag([-1, 1, 1, 1]), 1, "left and right"),
        (nib.affines.from_matvec(np.eye(3), [9, 0, 0]), 2, "where the voxels lie"),
        (nib.affines.from_matvec(np.eye(3), [9, 0, 0]), 1, None),
        (np.eye(4), 2, None),
    ],
)
def test_the_sform_wins_and_a_conflict_is_named(tmp_path, change, code, words):
    image = volume(np.ones((3, 4, 5, 9), "f4"))
    image.header.set_qform(change @ AFFINE, code)
    bold = BoldImage.open(write(tmp_path / "a.nii", image))
    assert np.array_equal(bold.grid.affine, AFFINE)
    assert [words in note.text for note in bold.notes] == [True] * bool(words)


def test_an_empty_sform_gives_way_to_the_qform(tmp_path):
    image = nib.Nifti1Image(LABELS, None)
    image.header.set_qform(AFFINE, 1)
    image.header["sform_code"] = 1
    assert open_image(write(tmp_path / "a.nii", image))[1].affine == pytest.approx(AFFINE)


def test_a_long_axis_is_written_as_nifti_2(tmp_path):
    layout = Layout(Grid((2, 40_000, 1), AFFINE), np.array([3, 79_999]))
    path = layout.save(np.array([[1.0, 2], [3, 4]]), tmp_path / "a", np.array([0.0, 1]))
    assert nib.load(path).dataobj[1, 39_999, 0].tolist() == [2, 4]
    assert read_maps(path, layout.indices)[0].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("name", "structure", "on_array"),
    [
        ("a.func.gii", "CortexLeft", False),
        ("a.func.gii", "CortexLeft", True),
        ("lh.a.func.gii", None, False),
        ("a.L.32k.func.gii", "Invalid", False),
        ("task-rh_hemi-L_mask.func.gii", None, False),
    ],
)
def test_a_hemisphere_serves_only_itself(tmp_path, name, structure, on_array):
    path = write(tmp_path / name, gifti([1, 0, 2], structure, on_array))
    left, right = (
        open_image(write(tmp_path / f"hemi-{side}_bold.func.gii", gifti([1, 1, 1])))[1]
        for side in "LR"
    )
    values, notes = read_onto(path, left)
    assert values.tolist() == [1, 0, 2] and not notes
    with pytest.raises(OtherHemisphereError, match="of the left hemisphere"):
        read_onto(path, right)


def test_an_unknown_or_contradicted_hemisphere_is_named(tmp_path):
    left = Grid.of(gifti([1, 1, 1], "CortexLeft"))
    notes = read_onto(write(tmp_path / "a.func.gii", gifti([1, 0, 2])), left)[1]
    assert "names no hemisphere" in notes[0].text
    with pytest.raises(InputError, match="metadata say CortexLeft"):
        read_onto(write(tmp_path / "rh.func.gii", gifti([1, 0, 2], "CortexLeft")), left)


def test_cifti_is_matched_by_structure_vertex_and_voxel(tmp_path):
    def surface(side, vertices, size=4):
        return BrainModelAxis.from_surface(vertices, size, f"Cortex{side}")

    def thalamus(affine):
        return BrainModelAxis.from_mask(np.ones((2, 1, 1)), "ThalamusLeft", affine)

    def onto(name, image, grid=None):
        return read_onto(write(tmp_path / name, image), grid or data)[0].tolist()

    axis = surface("Left", [0, 2, 3]) + surface("Right", [1, 3]) + thalamus(np.eye(4))
    data = Grid((7,), brain_models=axis)
    mirrored = nib.affines.from_matvec(np.diag([-1.0, 1, 1]), [1, 0, 0])
    other = thalamus(mirrored) + surface("Right", [0, 1, 2, 3]) + surface("Left", [3, 0])
    atlas = cifti(np.arange(1, 9), other)
    assert onto("a.dscalar.nii", atlas) == [8, 0, 7, 4, 6, 2, 1]
    assert onto("a.dscalar.nii", atlas, Grid((4,), side="right")) == [3, 4, 5, 6]
    assert onto("rh.func.gii", gifti([1, 2, 3, 4])) == [0, 0, 0, 2, 4, 0, 0]
    with pytest.raises(InputError, match="mesh has 5 vertices"):
        onto("a.dscalar.nii", cifti([1, 2, 3], surface("Left", [0, 2, 3], 5)))
    with pytest.raises(InputError, match="names no hemisphere"):
        onto("a.func.gii", gifti([1, 2, 3, 4]))
    named = Grid((3,), brain_models=parcels("abc"))
    assert onto("a.pscalar.nii", cifti([1, 2], parcels("ca")), named) == [2, 0, 1]
    with pytest.raises(InputError, match="parcellated"):
        onto("a.dscalar.nii", atlas, named)
