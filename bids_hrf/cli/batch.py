"""Adapt Nipype's scheduler plugins to paths that contain special characters.

The plugins put paths unquoted into a shell command, a Python script, a glob and a ConfigParser.
"""

import glob
import math
import shlex
from contextlib import chdir
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import SGELikeBatchManagerBase

_START = "from bids_hrf.cli.defaults import import_nipype\nimport_nipype()\n"


class _AnyPath(SGELikeBatchManagerBase):
    def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
        for section in node.config.values():  # the node is the job's own copy
            section |= {k: v.replace("%", "%%") for k, v in section.items() if isinstance(v, str)}
        task = super()._submit_job(node, updatehash)
        if task in self._pending:
            self._pending[task] = glob.escape(self._pending[task])
        return task


def batch_plugin(name: str, arguments: dict[str, Any]) -> Any:
    """Return the plugin of this name if it submits to a scheduler, else None."""
    original = getattr(plugins, f"{name}Plugin")
    if not issubclass(original, SGELikeBatchManagerBase):
        return None

    def submit(self: Any, script: str, node: Any) -> Any:
        _mend_python(Path(script))
        if name == "OAR" and script != shlex.quote(script):  # this plugin also opens the script
            with chdir(Path(script).parent):
                return original._submit_batchtask(self, f"./{Path(script).name}", node)
        # Quoted letter by letter, the path can still be taken apart.
        return original._submit_batchtask(self, "".join(map(shlex.quote, script)), node)

    kind = type(original.__name__, (_AnyPath, original), {"_submit_batchtask": submit})
    return kind(plugin_args=arguments)


def _mend_python(script: Path) -> None:
    """Quote the folder in the Python file that a batch script runs."""
    path = script.with_name(script.name.removeprefix("batchscript_")).with_suffix(".py")
    folder = str(path.parent)
    text = path.read_bytes().decode(errors="surrogateescape")
    text = _START + text.replace(f" = '{folder}", f" = {folder!a} '")
    path.write_bytes(text.encode(errors="surrogateescape"))


def request_declared(workflow: Workflow, given: str, logs: Path) -> None:
    """Ask Slurm for each node's memory and cores, which Nipype does not do.

    The user's sbatch arguments, ``given``, take precedence.
    """
    # Slurm expands % in the name of a log, and drops backslashes.
    log = shlex.quote(
        "/dev/null" if "\\" in str(logs) else f"{str(logs).replace('%', '%%')}/slurm-%j.out"
    )
    for node in map(workflow.get_node, workflow.list_node_names()):
        memory = "" if "--mem" in given else f"--mem={math.ceil(node.mem_gb * 1.5 + 0.5)}G"
        wanted = f"{memory} --cpus-per-task={node.n_procs} -o {log} -e {log} {given}"
        node.plugin_args = {"sbatch_args": wanted, "overwrite": True}
