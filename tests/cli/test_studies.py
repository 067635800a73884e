"""The flags for studies with modulators, crossed columns, several tasks and tables of their own."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from benchmarks.truth import random_events
from bids_hrf import load_results, read_events
from bids_hrf.cli.parser import build_parser
from bids_hrf.settings import InputSettings
from tests.datasets import image, table, write


def test_modulators_reach_maps_tables_and_the_report(dataset, out, app):
    events = random_events(dataset.rng, 238, "ab", 18).assign(
        modulation=np.arange(36) % 3, note="x"
    )
    events.loc[0, "modulation"] = np.nan
    dataset.add(events=events)
    said = app(dataset, out, "--dry-run")
    assert "'modulation' is not used" in said and "columns 'modulation', 'note'" in said
    flags = ("--modulators", "modulation", "--contrast", "d=a:modulation-b:modulation")
    said = app(dataset, out, "--dry-run", *flags)
    assert "'a:modulation', 'b:modulation'" in said and "'d' = +1 'a:modulation' -1" in said
    assert "columns 'note'" in said and "is not used" not in said
    assert "1 of 36 events have no 'modulation'" in app(dataset, out, *flags, report=True)
    (sidecar,) = out.rglob("*amodulation_stat-effect_hrf.json")
    assert json.loads(sidecar.read_text())["Condition"] == "a:modulation"
    assert table(out, "desc-trials_hrf").query("roi == 'roi1'").shape[0] == 36
    assert "a:modulation" in (out / "sub-01.html").read_text()
    assert "matches nothing" in app(dataset, out, "--modulators", "gian", code=2)
    assert "line 2: note is 'x'" in app(dataset, out, "--modulators", "note", code=65)
    assert "spm-map" in app(dataset, out, *flags, "--method", "spm-map", code=2)
    assert load_results(out)[0].information.scales.keys() == {"a:modulation", "b:modulation"}


def test_several_columns_give_their_combinations(file):
    rows = ["1\t0\tface\tleft", "2\t0\tface\tright", "3\t0\tface\tn/a", "4\t0\trest\tn/a"]
    path = file("\n".join(["onset\tduration\ttrial_type\tside", *rows]))
    events, notes = read_events(path, InputSettings(condition_column=["trial_type", "side"]))
    assert list(events.trial_type) == ["face_left", "face_right", "rest"]
    assert "1 of 4 events have no onset or no condition" in notes[0].text


def test_one_condition_column_may_still_stand_before_the_folders():
    parse = build_parser().parse_args
    options = vars(parse(["--condition-column", "kind", "in", "out", "participant"]))
    assert InputSettings.pick(options).condition_column == "kind"
    options = vars(parse(["in", "out", "participant", "--condition-column", "kind", "side"]))
    assert InputSettings.pick(options).condition_column == ("kind", "side")


def test_tasks_are_pooled_at_both_levels(dataset, out, app):
    for subject in "123":
        for task, height in (("loud", 2), ("soft", 0.5), ("other", 0)):
            events = random_events(dataset.rng, 238, "a", 25)
            dataset.add(f"sub-{subject}_task-{task}", events, height=height)
    flags = ("--task-id", "loud", "soft", "--pool-tasks", "both", "--assume-aligned")
    assert "one curve for all" in app(dataset, out, *flags, "--dry-run")
    assert "another task" in app(dataset, out, *flags, "--pool-tasks", "other", code=2)
    assert "contradicts" in app(dataset, out, *flags, "--fit-level", "run", code=2)
    flags += ("--condition-column", "task", "--contrast", "d=loud-soft")
    app(dataset, out, *flags)
    app(dataset, out, *flags, level="group")
    curve = image(out / "group", "task-both_contrast-d_stat-effect_hrf")
    assert curve[:3, ..., 5].mean() == pytest.approx(1.5, rel=0.1)
    assert "group's results 'task-both' will be removed" in app(dataset, out, "--dry-run")


def test_confounds_come_from_a_runs_other_tables(dataset, out, app):
    pulse = dataset.rng.standard_normal(120)
    dataset.preprocess(data=nib.load(dataset.add()).get_fdata() + 50 * pulse)
    own = dataset.path("sub-01_task-a_desc-physio_timeseries.tsv", dataset.derived)
    write(own, pd.DataFrame({"cardiac": pulse}))
    write(own.with_name("sub-01_task-b_desc-physio_timeseries.tsv"), pd.DataFrame({"cardiac": [1]}))
    assert "--confounds can name its columns" in app(dataset, out, "--dry-run")
    app(dataset, out, "--confounds", "motion", "card*")
    assert np.median(image(out, "desc-noisevar_statmap")) == pytest.approx(0.25, rel=0.2)
    assert own.name in app(dataset, out, "--confounds", "breath", code=65)
    second = write(dataset.path("sub-01_task-a_recording-b_timeseries.tsv"), own.read_text())
    assert "Rename one" in app(dataset, out, "--confounds", "cardiac", code=65)
    second.unlink()
    write(own, pd.DataFrame({"cardiac": pulse[1:]}))
    assert "119 rows" in app(dataset, out, "--confounds", "cardiac", code=65)
