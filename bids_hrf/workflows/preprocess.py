"""Put the stages that prepare a fit's raw runs before its workflow."""

from typing import Any

from nipype import Node, Workflow

from bids_hrf.dataset.plan import FitPlan
from bids_hrf.interfaces import AlignToTemplate, CorrectMotion, MaskBrain, MoveFromTemplate
from bids_hrf.workflows.nodes import make_node

_ALIGN_GB = 0.6


def connect_runs(
    branch: Workflow, hrf_wf: Workflow, fit: FitPlan, inputs: dict[str, Any], threads: int
) -> list[Node]:
    """Connect ``inputs`` to ``hrf_wf`` through any preprocessing stages, and return those."""
    made: dict[str, tuple[Node, str]] = {}  # where an input comes from, once a stage has made it
    inputs, stages = inputs | {"reference_file": inputs["bold_files"][0]}, []

    def stage(interface: Any, name: str, takes: list[str], gives: list[str], gb: float) -> Node:
        stages.append(node := make_node(interface, name, None, gb, threads))
        branch.add_nodes([node])
        for field in takes:
            if field in made:
                branch.connect(*made[field], node, field)
            else:
                setattr(node.inputs, field, inputs[field])
        made.update({field: (node, field) for field in gives})
        return node

    runs = ["bold_files", "run_details"]
    if fit.steps.motion:
        echoes = [list(map(str, run.echoes)) for run in fit.runs]
        motion = CorrectMotion(echo_files=echoes, keep_going=True, publish=fit.trials)
        stage(motion, "motion", runs, [*runs, "confounds_files", "reference_file"], fit.load_gb)
    if fit.steps.align:
        align = AlignToTemplate(**({"t1w_file": str(fit.t1w)} if fit.t1w else {}))
        stage(align, "align", ["reference_file"], ["transform_file"], _ALIGN_GB)
    if fit.steps.mask:
        stage(MaskBrain(), "mask", [*runs, "transform_file"], ["run_details"], _ALIGN_GB)
    for flag, path in fit.from_template.items():
        move = MoveFromTemplate(in_file=str(path))
        takes = ["reference_file", "transform_file"]
        made[f"{flag}_file"] = stage(move, f"move_{flag}", takes, [], _ALIGN_GB), "out_file"
    target = hrf_wf.get_node("inputnode").inputs
    for field in (*inputs, *(field for field in made if field not in inputs)):
        if field in target.trait_names() and field in made:
            branch.connect(*made[field], hrf_wf, f"inputnode.{field}")
        elif field in target.trait_names():
            setattr(target, field, inputs[field])
    return stages
