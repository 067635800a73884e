"""The interfaces under MapNode, Nipype's settings and DataLad's links."""

import os
from pathlib import Path

import nibabel as nib
import pytest
from nipype import MapNode, Workflow, config

from bids_hrf import InputError, interfaces
from bids_hrf.workflows import init_hrf_wf
from tests import annex
from tests.datasets import write


def curve_of(path):
    return nib.load(path).get_fdata()[:3].mean(axis=(0, 1, 2))


def run_of(dataset, stem="sub-01_task-a", **signal):
    bold = dataset.add(stem, **signal)
    return {"bold_files": str(bold), "events_files": str(dataset.path(f"{stem}_events.tsv"))}


def test_a_chain_of_map_nodes_sees_changed_events(dataset, tmp_path):
    runs = [run_of(dataset, f"sub-0{i}_task-a", height=2.0 * i) for i in (1, 2)]

    def heights():
        load = MapNode(interfaces.LoadRuns(), [*runs[0], "confounds_files"], "load")
        load.inputs.trait_set(confounds_files=[None, None])
        load.inputs.trait_set(**{name: [run[name] for run in runs] for name in runs[0]})
        fit = MapNode(interfaces.EstimateML(), ["runs_dir", "noise"], "fit")
        fit.inputs.noise = ["white", "ar1"]
        workflow = Workflow("flow", str(tmp_path))
        workflow.config["execution"]["remove_unnecessary_outputs"] = False
        workflow.connect(load, "runs_dir", fit, "runs_dir")
        workflow.connect(
            fit, "fit_dir", MapNode(interfaces.DevianceMap(), "fit_dir", "q"), "fit_dir"
        )
        made = next(node for node in workflow.run().nodes if node.name == "fit").result.outputs
        return [curve_of(files[0]).max() for files in made.effect_files]

    assert heights() == pytest.approx([2, 4], abs=0.4)
    events = Path(runs[1]["events_files"])
    old = events.stat()
    events.write_text(events.read_text().replace("\ta\n", "\tc\n"))
    os.utime(events, ns=(old.st_atime_ns, old.st_mtime_ns))
    assert heights() == pytest.approx([2, 0], abs=0.4)


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_input_can_be_mapped(name, tmp_path):
    kind, file = getattr(interfaces, name), str(write(tmp_path / "file.tsv", "x"))
    samples = (file, str(tmp_path), 2, 2.5, True, {"a": "b"}, [{"a": "b"}], [file], [[file]])
    for field, trait in kind.input_spec().items():
        inner = trait.inner_traits[0] if trait.inner_traits else trait
        choices = getattr(inner.trait_type, "values", None)
        value = next(v for v in (*samples, *(choices or ())) if accepts(kind, field, v))
        keys = []
        for count in (2, 3):
            node = MapNode(kind(), field, "mapped", base_dir=str(tmp_path))
            node.config = config._sections
            setattr(node.inputs, field, [value] * count)
            assert len(node.get_subnodes()) == count
            keys.append(node._get_hashval()[1])
        assert keys[0] != keys[1] or trait.nohash, field


def accepts(kind, field, value):
    try:
        kind(**{field: value})
    except Exception:
        return False
    return True


def test_links_keep_their_sidecars_and_their_content(dataset, tmp_path, monkeypatch):
    timing = {"RepetitionTime": 2.0, "SliceTimingCorrected": True, "StartTime": 1.0}
    files = run_of(dataset, sidecar=timing, delays=1.0)
    dataset.path("sub-01_task-a_bold.json").rename(dataset.folder / "task-a_bold.json")
    annex.save(dataset.folder)
    monkeypatch.chdir(write(tmp_path / "made/notes.txt", "").parent)
    files["bold_files"] = os.path.relpath(files["bold_files"])
    made = interfaces.EstimateEpsMAP(**files).run().outputs
    assert curve_of(made.effect_files[0]).argmax() == 5
    saved = annex.save(tmp_path / "made")
    again = interfaces.EstimateEpsMAP(**files, hrf_length=20, conditions="a").run().outputs
    assert len(curve_of(again.effect_files[0])) == 21 and annex.objects(tmp_path / "made") == saved
    assert Path(made.effect_files[1]).is_symlink()
    Path(files["events_files"]).resolve().unlink()
    with pytest.raises(InputError, match="datalad get"):
        interfaces.EstimateEpsMAP(**files)


def test_an_embedded_workflow_under_other_settings_and_foreign_files(dataset, tmp_path):
    files = run_of(dataset)

    def run(plugin, **settings):
        inner, outer = init_hrf_wf(method="ml"), Workflow("outer", str(tmp_path))
        inner.inputs.inputnode.trait_set(**files)
        outer.add_nodes([inner])
        outer.config["execution"] |= settings | {"poll_sleep_duration": 0.02}
        return {node.name: node for node in outer.run(plugin, {"n_procs": 1}).nodes}

    run("Linear", use_relative_paths="true", hash_method="other")
    for path in tmp_path.rglob("result_estimate.pklz"):
        path.write_bytes(b"not a result")
        path.chmod(0o666)
    made = run("Linear", stop_on_first_rerun="true")["estimate"].result.outputs
    assert curve_of(made.effect_files[0]).max() == pytest.approx(2, abs=0.3)
    files = run_of(dataset, height=3.0)
    assert not Path(run("MultiProc", remove_node_directories="true")["load"].output_dir()).exists()
