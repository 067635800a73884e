"""Use ``init_hrf_wf`` inside a larger pipeline: preprocessing, then the fit, then a DataSink.

python workflows/embed_hrf_wf.py BOLD EVENTS TR OUTPUT_DIR
"""

import os
import sys
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"  # Nipype otherwise looks for a newer version online

from nipype import DataSink, Function, Node, Workflow

from bids_hrf.workflows import init_hrf_wf


def smooth(in_file: str, fwhm: float) -> str:
    """Put your own preprocessing here."""
    from pathlib import Path

    from nilearn.image import smooth_img

    out_file = Path("smoothed.nii.gz").absolute()
    smooth_img(in_file, fwhm).to_filename(out_file)
    return str(out_file)


def main(bold: Path, events: Path, repetition_time: float, output_dir: Path) -> None:
    preprocess = Node(Function(["in_file", "fwhm"], ["out_file"], smooth), name="smooth")
    preprocess.inputs.trait_set(in_file=str(bold), fwhm=4.0)
    # Give start_time too, if your preprocessing corrected slice timing to later in the TR.
    hrf_wf = init_hrf_wf(repetition_time=repetition_time, hrf_length=24)
    hrf_wf.inputs.inputnode.events_files = str(events)
    sink = Node(DataSink(base_directory=str(output_dir)), name="sink")

    pipeline = Workflow("pipeline", base_dir=str(output_dir / "work"))
    pipeline.connect(preprocess, "out_file", hrf_wf, "inputnode.bold_files")
    pipeline.connect(hrf_wf, "outputnode.out_files", sink, "hrf")
    pipeline.run()


if __name__ == "__main__":
    main(
        Path(sys.argv[1]).absolute(),
        Path(sys.argv[2]).absolute(),
        float(sys.argv[3]),
        Path(sys.argv[4]).absolute(),
    )
