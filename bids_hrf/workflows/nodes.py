"""Make nodes that declare what they need."""

from collections.abc import Mapping
from typing import Any

from nipype import Node

SMALL_GB = 0.3
REPORT_GB = 0.8


def make_node(
    interface: Any,
    name: str,
    settings: Mapping[str, Any] | None = None,
    mem_gb: float | None = None,
    threads: int = 1,
) -> Node:
    """Give the interface those ``settings`` that it has an input for and that are not empty.

    A node without ``mem_gb`` is trivial, and is not submitted as a job.
    """
    for key, value in (settings or {}).items():
        if key in interface.inputs.trait_names() and value is not None and value != []:
            setattr(interface.inputs, key, value)
    node = Node(
        interface,
        name=name,
        mem_gb=mem_gb or SMALL_GB,
        n_procs=threads,
        run_without_submitting=mem_gb is None,
    )
    node.config = {"execution": {"remove_unnecessary_outputs": False}}
    return node
