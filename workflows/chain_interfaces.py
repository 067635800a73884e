"""Chain the single interfaces by hand, from the drift basis to the regions' trials.

python workflows/chain_interfaces.py BOLD EVENTS TR OUTPUT_DIR
"""

import os
import sys
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"  # Nipype otherwise looks for a newer version online

from nipype import DataSink, Node, Workflow

from bids_hrf.interfaces import BuildDesign, DevianceMap, DriftBasis, EstimateEpsMAP, FitROIGaussian


def main(bold: Path, events: Path, repetition_time: float, output_dir: Path) -> None:
    run = {"bold_files": str(bold), "events_files": str(events), "repetition_time": repetition_time}
    drift = Node(DriftBasis(drift="polynomial", drift_order=3, **run), name="drift")
    design = Node(BuildDesign(hrf_length=24, **run), name="design")
    estimate = Node(EstimateEpsMAP(noise="ar1", **run), name="estimate")
    deviance = Node(DevianceMap(), name="deviance")
    regions = Node(FitROIGaussian(), name="regions")
    sink = Node(DataSink(base_directory=str(output_dir)), name="sink")

    pipeline = Workflow("by_hand", base_dir=str(output_dir / "work"))
    pipeline.connect(
        [
            (drift, design, [("drift_files", "drift_files")]),
            (design, estimate, [("design_file", "design_file")]),
            (estimate, deviance, [("fit_dir", "fit_dir")]),
            (estimate, regions, [("fit_dir", "fit_dir")]),
            (estimate, sink, [("out_files", "curves")]),
            (deviance, sink, [("out_files", "deviance")]),
            (regions, sink, [("out_files", "regions")]),
        ]
    )
    pipeline.run()


if __name__ == "__main__":
    main(
        Path(sys.argv[1]).absolute(),
        Path(sys.argv[2]).absolute(),
        float(sys.argv[3]),
        Path(sys.argv[4]).absolute(),
    )
