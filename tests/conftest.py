import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from bids_hrf import simulate
from bids_hrf.cli.demo import main as run_demo
from bids_hrf.cli.main import main
from tests.datasets import Dataset

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    if "BIDS_HRF_TEST_DATA" not in os.environ:
        pytest.skip("BIDS_HRF_TEST_DATA is not set")
    return Path(os.environ["BIDS_HRF_TEST_DATA"]).absolute()


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """A folder with ``demo/data`` and ``demo/out``, as the manual assumes, and ``printed.txt``.

    The demo is coarser and has half the subjects, so it has less noise and a longer delay.
    """
    folder, small = tmp_path_factory.mktemp("manual"), {"voxel_size": 10, "noise_sd": 0.4}
    with pytest.MonkeyPatch.context() as patch, (folder / "printed.txt").open("w") as printed:
        patch.setattr(simulate, "simulate_study", partial(simulate.simulate_study, **small))
        patch.setattr(simulate, "GROUP_DELAY", 2.0)
        patch.setattr(sys, "stdout", printed)
        patch.setattr(sys, "stderr", printed)
        assert run_demo([str(folder / "demo"), "--subjects", "6"]) == 0
    return folder


@pytest.fixture
def dataset(tmp_path):
    return Dataset(tmp_path / "data")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def file(tmp_path):
    def save(content):
        path = tmp_path / "table.tsv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def app(capsys):
    """Run the command line in this process, check its exit code, and return what it printed."""

    def run(root, out, *flags, level="participant", code=0, report=False):
        flags = [*flags] + ["--no-report"] * (not report)
        flags += ["--nprocs", "1"] * ("--nprocs" not in flags and "--n_cpus" not in flags)
        ended = main([getattr(root, "folder", root), out, level, *flags])
        printed = capsys.readouterr()
        crashes = [path.read_text()[-2500:] for path in Path(out).glob(".work/*/crashes/*")]
        assert ended == code, (printed.err, *crashes)
        assert "Traceback" not in printed.err
        return printed.out + printed.err

    return run
