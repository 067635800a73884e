"""Describe the parser for Boutiques or the manual: ``python -m bids_hrf.cli.describe json|md``."""

import argparse
import json
import sys
from typing import Any

from bids_hrf._version import __version__
from bids_hrf.cli.parser import EXIT_CODES, build_parser

_NOT_INPUTS = ("help", "version")
_MADE_BY_THE_APP = ("output_dir", "work_dir")


def _input(action: argparse.Action) -> dict[str, Any]:
    kinds: dict[Any, str] = {int: "Number", float: "Number", str: "String", None: "String"}
    kind = "Flag" if action.nargs == 0 else kinds.get(action.type, "File")
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "type": "String" if action.dest in _MADE_BY_THE_APP else kind,
        "optional": bool(action.option_strings),
        "value-key": f"[{action.dest.upper()}]",
    }
    details = {
        "command-line-flag": action.option_strings and action.option_strings[0],
        "list": action.nargs == "+",
        "integer": action.type is int,
        "value-choices": list(action.choices or ()),
    }
    return entry | {key: value for key, value in details.items() if value}


def descriptor() -> str:
    """Return the Boutiques descriptor."""
    parser = build_parser()
    inputs = [_input(action) for action in parser._actions if action.dest not in _NOT_INPUTS]
    content = {
        "name": "bids_hrf",
        "description": parser.description,
        "author": "The bids_hrf developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["bids_hrf", *(entry["value-key"] for entry in inputs)]),
        "container-image": {"type": "docker", "image": "bids_hrf", "entrypoint": True},
        "inputs": inputs,
        "output-files": [
            {"id": "derivative", "name": "BIDS derivative", "path-template": "[OUTPUT_DIR]"}
        ],
        "error-codes": [{"code": code, "description": text} for code, text in EXIT_CODES.items()],
        "tags": {"domain": ["neuroinformatics", "fmri"], "bids": True},
    }
    return json.dumps(content, indent=2, ensure_ascii=False) + "\n"


def manual_page() -> str:
    """Return the manual's table of flags."""
    lines = ["# Flags", "", "Generated from the parser by `make generated`. Times are seconds."]
    for group in build_parser()._action_groups[2:]:
        lines += [
            "",
            f"## {str(group.title).capitalize()}",
            "",
            "| flag | meaning |",
            "| --- | --- |",
        ]
        for action in group._group_actions:
            value = (
                "{" + ",".join(action.choices) + "}"
                if action.choices
                else action.metavar or action.dest.upper()
            )
            usage = ", ".join(action.option_strings) + (f" {value}" if action.nargs != 0 else "")
            meaning = str(action.help).replace("%%", "%").replace("*", "\\*")
            lines.append(f"| `{usage}{' ...' * (action.nargs == '+')}` | {meaning} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    sys.stdout.write({"json": descriptor, "md": manual_page}[sys.argv[1]]())
