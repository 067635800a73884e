import shutil
from collections import Counter

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from benchmarks import group_level, studies
from benchmarks.truth import random_events
from bids_hrf import load_results, random_effects
from bids_hrf.cli.main import main
from bids_hrf.formats import nifti_stream
from bids_hrf.inference.second_level import model
from tests.datasets import AFFINE, MNI, SHAPE, Dataset, contents, image, table, write

pytestmark = pytest.mark.xdist_group("group")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Eight subjects. 01 has three sessions, 02 lacks b, 03 a smaller mask, 04 a larger grid."""
    folder = tmp_path_factory.mktemp("group")
    dataset = Dataset(folder / "data")
    for index in range(1, 9):
        for session in range(1, 4 if index == 1 else 2):
            stem = f"sub-0{index}_ses-{session}_task-a"
            events = random_events(dataset.rng, 238, "a" if index == 2 else "ab", 18)
            dataset.add(
                stem, events, height=1 + index % 2, shape=(6, 6, 5) if index == 4 else SHAPE
            )
            dataset.preprocess(stem, mask=np.indices(SHAPE)[1] > 0 if index == 3 else None)
    people = {"participant_id": [f"sub-0{i}" for i in range(1, 9)], "side": ["odd", "even"] * 4}
    write(
        dataset.folder / "participants.tsv",
        pd.DataFrame(people | {"age": [30, 41, 25, 37, 52, 28, np.nan, 33]}),
    )
    rois = write(folder / "rois.nii.gz", np.where(np.indices(SHAPE)[0] < 3, 1, 2))
    assert main([dataset.folder, folder / "out", "participant", "--no-report", "--rois", rois]) == 0
    return dataset, folder / "out"


@pytest.fixture
def study(fitted, out):
    shutil.copytree(fitted[1], out)
    return fitted[0]


def test_maps_count_each_subject_once_where_it_has_data(study, out, app, tmp_path):
    shutil.copy(study.folder / "participants.tsv", write(tmp_path / "only/x", "").parent)
    flags = ["--contrast", "d=a-b", "--covariates", "side", "age", "--sign-flips", "500"]
    printed = app(tmp_path / "only", out, *flags, level="group", report=True)
    assert all(words in printed for words in ("'b' is absent", "resampled", "'07' lack"))
    group = out / "group"
    assert image(group, "contrast-a_stat-count_statmap")[0, :2, 0].tolist() == [7, 8]
    assert image(group, "contrast-d_stat-count_statmap")[0, :2, 0].tolist() == [6, 7]
    curves = [
        np.mean(
            [
                nib.load(path).get_fdata()[1, 2, 3]
                for path in folder.rglob("*a_stat-effect_hrf.nii.gz")
            ],
            axis=0,
        )
        for folder in sorted(out.glob("sub-*"))
    ]
    spread = np.std(curves, axis=0, ddof=1)
    for stat, expected in (
        ("effect", np.mean(curves, axis=0)),
        ("spread", spread),
        ("sd", spread / 8**0.5),
    ):
        assert image(group, f"contrast-a_stat-{stat}_hrf")[1, 2, 3] == pytest.approx(
            expected, abs=1e-5
        )
    assert np.median(image(group, "contrast-a_stat-ttp_statmap")[:3]) == pytest.approx(5, abs=0.2)
    for name in (
        "a_stat-active",
        "d_stat-active",
        "omnibus_stat-active",
        "a_stat-active_desc-side",
    ):
        active = image(group, f"contrast-{name}_statmap")
        assert active[:3].mean() > 0.8 and active[3:].mean() < 0.15
    assert image(group, "contrast-a_stat-active_desc-age_statmap").mean() < 0.05
    assert np.median(image(group, "contrast-a_stat-r_desc-side_statmap")[:3]) > 0.9
    assert np.median(image(group, "contrast-a_stat-pfwe_statmap")[:3]) < 0.05
    assert image(group, "contrast-b_stat-active_statmap").mean() < 0.05
    means = table(group, "desc-roimeans_hrf").query("lag == 5 and trial_type == 'a'")
    assert means.n_subjects.tolist() == [8, 8] and means.effect.tolist() == pytest.approx(
        [1.5, 0], abs=0.1
    )
    assert image(group, "contrast-omnibus_stat-active_desc-age_statmap").mean() < 0.05
    assert "could not be drawn" not in (out / "group.html").read_text()
    assert load_results(out, group=True)[0].result().stats["z_side"]["a"].shape == (144,)


def test_the_stored_route_equals_the_array_route(study, out, app):
    labels = ["05", "06", "07", "08"]
    app(study, out, "--participant-label", *labels, level="group")
    direct = random_effects([load_results(out, sub=label)[0].result() for label in labels], "a")
    (stored,) = load_results(out, group=True)
    assert stored.stat("z", "a") == pytest.approx(direct.z, abs=1e-3)
    assert stored.curve("a", "debiased") == pytest.approx(direct.mean, abs=1e-5)


def test_other_settings_are_refused_by_name(study, out, app):
    app(study, out, "--participant-label", "05", "--hrf-step", "2")
    app(study, out, "--participant-label", "06", "--method", "eps-map")
    next(out.glob("sub-07/*/func/*modes.nii.gz")).unlink()
    closing = app(study, out, level="group", code=65).split("Not processed")[1]
    assert all(
        w in closing for w in ("sub-05", "steps of 2 s", "sub-06", "method eps-map", "sub-07")
    )
    assert image(out / "group", "desc-count_statmap").max() == 5
    assert "subjects:   5" in app(study, out, "--dry-run", level="group", code=65)
    assert "no column 'iq'" in app(study, out, "--covariates", "iq", level="group", code=2)


@pytest.mark.parametrize("labels", [["05"], ["05", "06"]])
def test_one_or_two_subjects_are_described(study, out, app, labels):
    assert "descriptive only" in app(
        study, out, "--participant-label", *labels, level="group", report=True
    )
    assert image(out / "group", "contrast-a_stat-effect_hrf").max() > 1
    assert (
        not any(out.glob("group/*stat-z*"))
        and "could not be drawn" not in (out / "group.html").read_text()
    )


def test_without_a_common_space_there_are_curves_but_no_maps(dataset, out, app):
    for index in (1, 2, 3):
        dataset.add(f"sub-0{index}_task-a", peak=3.0 + index)
    app(dataset, out)
    assert "own space" in app(dataset, out, level="group", report=True)
    shapes = table(out / "group", "desc-subjectshapes_hrf").query("trial_type == 'a'")
    assert shapes.ttp.tolist() == pytest.approx([4, 5, 6], abs=0.2) and not any(
        out.glob("group/*.nii.gz")
    )
    assert "could not be drawn" not in (out / "group.html").read_text()
    app(dataset, out, "--assume-aligned", level="group")
    assert np.array_equal(nib.load(next(out.glob("group/*stat-z*"))).affine, AFFINE)


def test_the_group_says_what_it_ignores_or_cannot_do(study, out, app, tmp_path):
    for label in ("05", "06", "99"):
        (tmp_path / f"other/sub-{label}").mkdir(parents=True)
    shutil.copy(study.folder / "participants.tsv", tmp_path / "other")
    mask = write(tmp_path / "mask.nii.gz", np.indices(SHAPE)[0] < 2)
    flags = ["--method", "ml", "--noise", "auto", "--mask", mask, "--session-label", "1"]
    printed = app(tmp_path / "other", out, *flags, "--space", MNI, level="group")
    assert all(words in printed for words in ("--method: no effect", "not in BIDS_DIR", "'99' of"))
    assert image(out / "group", f"ses-1_task-a_space-{MNI}_desc-brain_mask").sum() == 48
    few = ["--participant-label", "05", "06", "08", "--covariates", "age"]
    assert "'age' cannot be tested" in app(study, out, *few, level="group")
    assert len(load_results(out, group=True)) == 2


def test_subjects_with_other_units_are_named(dataset, out, app):
    for label, duration in (("01", 0.0), ("02", 4.0)):
        dataset.add(f"sub-{label}_task-a", random_events(dataset.rng, 238, "a", 18, duration))
    app(dataset, out)
    assert "heights do not compare" in app(dataset, out, level="group")


def test_a_covariate_that_is_constant_in_one_task_costs_only_that_test(dataset, out, app):
    for index in range(1, 8):
        for task in "ab" if index <= 5 else "a":
            dataset.add(f"sub-{index}_task-{task}", shape=(4, 2, 2))
    people = {"participant_id": [f"sub-{i}" for i in range(1, 8)], "site": list("xxxxxyy")}
    write(
        dataset.folder / "participants.tsv", pd.DataFrame(people | {"age": [3, 1, 4, 1, 5, 9, 2]})
    )
    app(dataset, out)
    flags = ["--assume-aligned", "--covariates", "site", "age"]
    assert "'site' does not vary" in app(dataset, out, *flags, level="group", report=True)
    tested = {path.name for path in out.glob("group/*contrast-a_stat-z_desc*")}
    assert tested == {
        f"task-{task}_contrast-a_stat-z_desc-{column}_statmap.nii.gz"
        for task, column in (("a", "site"), ("a", "age"), ("b", "age"))
    }
    assert "could not be drawn" not in (out / "group.html").read_text()


def test_threads_change_nothing_and_each_image_is_read_once(study, out, app, monkeypatch):
    monkeypatch.setattr(model, "BLOCK_VALUES", 1)
    app(study, out, "--covariates", "age", level="group")
    alone, read, original = contents(out), [], nifti_stream.read
    monkeypatch.setattr(nifti_stream, "read", lambda p, *a: read.append(p.name) or original(p, *a))
    app(study, out, "--covariates", "age", "--nprocs", "2", level="group")
    assert contents(out) == alone
    images = Counter(name for name in read if "brain_mask" not in name)
    assert len(images) > 50 and set(images.values()) == {1}


def test_a_group_that_exceeds_the_memory_is_refused(study, out, app):
    assert "Raise --mem-gb" in app(study, out, "--mem-gb", "0.2", level="group", code=65)
    assert not (out / "group").exists()


def test_a_block_study_through_the_command_line():
    name = "blocks, 20 s on and off"
    power, _, voxels, regions = group_level.mean_study(name, 100, route=studies.on_command_line)
    assert all(ours > 0.85 * canonical > 0.3 for ours, canonical in power.values())
    for found in (*voxels.values(), *regions.values()):
        assert 0.8 < found["height"] < 1.2 and min(found["bands"], found["latency"]) >= 0.85


def test_a_fast_species_is_right_with_the_flag_that_the_warning_gives(dataset, out, app):
    for index in range(1, 5):
        dataset.add(f"sub-{index}_task-a", peak=1.5, shape=(6, 3, 2))
    assert "--hrf-peak 1.5" in app(dataset, out, "--participant-label", "1")
    assert "Timing" not in app(dataset, out, "--hrf-peak", "1.5")
    app(dataset, out, "--assume-aligned", level="group")
    for stat, expected in (("ttp", 1.5), ("height", 2)):
        found = np.median(image(out / "group", f"contrast-a_stat-{stat}_statmap")[:3])
        assert found == pytest.approx(expected, rel=0.1)
