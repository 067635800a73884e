import itertools

import nibabel as nib
import numpy as np
import pytest
from nilearn.reporting import get_clusters_table
from scipy import ndimage, stats

from benchmarks.clusters import null_study
from bids_hrf.inference.clusters import Clusters, face_graph, mass_p_values
from bids_hrf.inference.second_level.one_sample import one_sample_test
from bids_hrf.inference.second_level.permutation import sign_flips
from tests.datasets import table, write


def agrees_with_nilearn(folder, name):
    (path,) = folder.rglob(f"*contrast-{name}_stat-zsigned_statmap.nii.gz")
    ours = table(folder, "desc-clusters_hrf").query("contrast == @name")
    theirs = get_clusters_table(nib.load(path), ours.threshold.iloc[0], two_sided=True)
    theirs = theirs[theirs["Cluster Size (mm3)"] != ""].sort_values("Peak Stat", key=abs)[::-1]
    size = np.prod(nib.load(path).header.get_zooms())
    expected = theirs[["X", "Y", "Z", "Peak Stat", "Cluster Size (mm3)"]].to_numpy(float)
    found = ours.assign(voxels=ours.voxels * size)[["x", "y", "z", "peak", "voxels"]].to_numpy()
    assert found[:, :4] == pytest.approx(expected[:, :4], abs=1e-3)
    assert found[:, 4] == pytest.approx(expected[:, 4], abs=1)
    return ours


def test_the_table_is_nilearns_on_real_data(real_data, out, app):
    app(real_data / "haxby", out, "--run-id", "01", "02", "03", "--contrast", "d=house-face")
    for name in ("face", "d"):
        rows = agrees_with_nilearn(out, name)
        assert len(rows) > 3 and rows.peak.max() > 0
    assert table(out, "desc-clusters_hrf").peak.min() < -3.1


def test_the_groups_table_is_nilearns_and_holds_the_maps_values(dataset, out, app):
    for subject in range(8):
        path = dataset.add(f"sub-{subject}_task-a", shape=(6, 10, 10), height=0.5)
        values = nib.load(path).get_fdata()
        values[:, :5] = 2000 - values[:, :5]
        dataset.preprocess(f"sub-{subject}_task-a", data=values)
    app(dataset, out)
    app(dataset, out, level="group")
    rows = agrees_with_nilearn(out / "group", "a").nlargest(2, "voxels")
    assert sorted(np.sign(rows.peak)) == [-1, 1] and (rows.pfwe == 1 / 128).all()
    voxels = tuple((rows[list("xyz")].to_numpy().T / 3).astype(int))
    for stat in ("height", "ttp"):
        values = nib.load(next(out.glob(f"group/*-a_stat-{stat}_statmap.nii.gz"))).get_fdata()
        assert rows[stat].to_numpy() == pytest.approx(values[voxels], rel=1e-5)
    assert (table(out / "group", "desc-clusters_hrf").query("contrast == 'b'").pfwe > 0.05).all()


def test_nothing_beyond_the_threshold_leaves_the_header(dataset, out, app):
    write(dataset.add(), 1000 + dataset.rng.normal(size=(2, 2, 2, 120)))
    assert "could not be drawn" not in app(dataset, out, report=True)
    found = table(out, "desc-clusters_hrf")
    assert not len(found) and " ".join(found).startswith("contrast x y z peak voxels height ttp")


def test_the_p_of_a_mass_is_that_of_a_plain_loop(rng):
    scores = ndimage.gaussian_filter(rng.normal(size=(9, 30, 30)), (0, 1, 1)) + 0.2
    graph = face_graph(np.argwhere(np.ones((30, 30, 1))))

    def masses(values):
        t = stats.ttest_1samp(values, 0)
        z = np.sign(t.statistic) * stats.norm.isf(t.pvalue / 2)
        for side in (z, -z):
            labels, count = ndimage.label(side > 3.1)
            yield from ndimage.sum(side - 3.1, labels, range(1, count + 1))

    flips = (np.array([*own, 1])[:, None, None] for own in itertools.product((1, -1), repeat=8))
    heaviest = np.array([max(masses(own * scores), default=0) for own in flips])
    signs = sign_flips(9, 1000, 0)
    test = one_sample_test(scores.reshape(9, -1), np.ones((9, 900), bool))
    found = np.sort(Clusters.of(test.signed_z, graph).masses)
    assert len(found) > 3 and found == pytest.approx(sorted(masses(scores)))
    p = mass_p_values(found, test.null_maps.beyond(signs, 3.1), len(signs), graph)
    assert p == pytest.approx([np.mean(heaviest >= mass - 1e-9) for mass in found], abs=1 / 256)


def test_the_family_wise_error_of_clusters_holds():
    assert max(null_study("jittered", 12)[:3]) <= 0.17
