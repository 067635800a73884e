"""``bids_hrf-demo``: simulate a small study, and run both levels on it."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bids_hrf.cli.main import main as run_app
from bids_hrf.errors import BidsHrfError, UsageError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the demo, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="bids_hrf-demo",
        description="Simulate a small study with known responses, and run both levels on it.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="gets the folders data and out")
    parser.add_argument(
        "--subjects", type=int, default=12, metavar="N", help="how many (default: 12)"
    )
    options = parser.parse_args(arguments)
    if options.subjects < 1:
        parser.error("--subjects must be at least 1")
    data, out = options.folder.absolute() / "data", options.folder.absolute() / "out"
    try:
        _simulate(data, options.subjects)
    except BidsHrfError as error:
        print(f"ERROR: {error}", file=sys.stderr)
        return error.exit_code
    labels = [f"{index + 1:02}" for index in range(options.subjects)]
    for level in ("participant", "group"):
        flags = ["--contrast", "pictureVsTone=picture-tone", "--participant-label", *labels]
        flags += ["--covariates", "group"] * (level == "group" and options.subjects >= 4)
        if code := run_app([str(data), str(out), level, *flags]):
            return code
    print(f"The truth: {data / 'sourcedata' / 'truth.json'}")
    print(
        f"A participant's report: {out / 'sub-01.html'}\nThe group's report: {out / 'group.html'}"
    )
    return 0


def _simulate(data: Path, n_subjects: int) -> None:
    from bids_hrf.derivatives.store import writing
    from bids_hrf.simulate import simulate_study

    with writing(data):
        marker = data / ".simulated"
        if data.is_dir() and any(data.iterdir()) and not marker.exists():
            raise UsageError(f"{data} holds other data. Choose an empty folder for the demo.")
        if any(path.is_symlink() for path in data.rglob("*")):
            raise UsageError(
                f"{data} holds links, as if saved. Choose an empty folder for the demo."
            )
        print(f"Simulating {n_subjects} subjects in {data}", file=sys.stderr)
        data.mkdir(parents=True, exist_ok=True)
        marker.touch()
        simulate_study(data, n_subjects, slow_task=True)
