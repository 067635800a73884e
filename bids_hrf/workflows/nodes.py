"""Make Nipype nodes that declare the memory and cores that they need."""

import os
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from bids_hrf.errors import OutputError

SMALL_GB = 0.3
REPORT_GB = 0.8
# What the stages rely on, whatever a nipype.cfg says. They read each other's folders.
_EXECUTION = {
    "hash_method": "timestamp",
    "remove_node_directories": False,
    "remove_unnecessary_outputs": False,
    "stop_on_first_rerun": False,
    "use_relative_paths": False,
}


def is_own(folder: Path, writable: int = stat.S_IWGRP | stat.S_IWOTH) -> bool:
    """Return whether everything in a folder belongs to this user, and nothing is a link.

    A file also fails if it has one of the ``writable`` bits that the umask would not give it.
    """
    os.umask(umask := os.umask(0o077))
    try:
        return all(
            status.st_uid == os.geteuid()
            and not stat.S_ISLNK(status.st_mode)
            and not status.st_mode & writable & umask
            for status in (path.lstat() for path in (folder, *folder.rglob("*")))
        )
    except OSError:
        return False


class OwnNode(Node):
    """This node trusts a cache only if its user owns the files, as loading a pickle runs code."""

    _barred = False

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Return whether there is a result, and whether it is up to date."""
        folder = Path(self.output_dir())
        if is_own(folder):
            return super().is_cached(rm_outdated)
        try:
            (folder / f"result_{self.name}.pklz").unlink(missing_ok=True)
        except OSError:
            self._barred = True
        return False, False

    @property
    def result(self) -> Any:
        """Return the stored result, or raise ``OutputError`` if it is another user's.

        Nipype loads the result even to report that it cannot be replaced.
        """
        if self._barred:
            raise OutputError(f"{self.output_dir()} is another user's. Choose another base_dir.")
        return super().result


def make_workflow(name: str) -> Workflow:
    """Return an empty workflow with the settings that the stages need."""
    workflow = Workflow(name=name)
    workflow.config["execution"] |= _EXECUTION
    return workflow


def make_node(
    interface: Any,
    name: str,
    settings: Mapping[str, Any] | None = None,
    mem_gb: float | None = None,
    threads: int = 1,
) -> Node:
    """Return a node whose interface has the non-empty ``settings`` that it has inputs for.

    A node without ``mem_gb`` is trivial, and is not submitted as a job.
    """
    for key, value in (settings or {}).items():
        if key in interface.inputs.trait_names() and value is not None and value != []:
            setattr(interface.inputs, key, value)
    node = OwnNode(
        interface,
        name=name,
        mem_gb=mem_gb or SMALL_GB,
        n_procs=threads,
        run_without_submitting=mem_gb is None,
    )
    node.config = {"execution": dict(_EXECUTION)}
    return node
