"""Generate the command-line parser from the settings."""

import argparse
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from bids_hrf._version import __version__
from bids_hrf.errors import (
    EXIT_INTERNAL,
    EXIT_INTERRUPTED,
    InputError,
    NothingToProcessError,
    OutputError,
    UsageError,
)
from bids_hrf.settings import ALL_SETTINGS, Option, flag_of

LEVELS = ("participant", "group")
EXIT_CODES = {
    UsageError.exit_code: "usage",
    InputError.exit_code: "some input could not be used (the rest was processed)",
    NothingToProcessError.exit_code: "nothing to process",
    EXIT_INTERNAL: "a fault of ours",
    OutputError.exit_code: "cannot write",
    EXIT_INTERRUPTED: "interrupted",
}


def help_of(option: Option, default: Any) -> str:
    """Return an option's help with its default."""
    if option.kind is bool:
        shown = "off"
    elif option.unset:
        shown = option.unset
    else:
        shown = (
            " ".join(default)
            if isinstance(default, tuple)
            else f"{default:g}"
            if option.kind is float
            else default
        )
    return f"{option.help} (default: {shown})"


class _Parser(argparse.ArgumentParser):
    """Before the level, ``--condition-column`` takes one value, so that BIDS_DIR may follow it."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        tokens, flag = list(sys.argv[1:] if args is None else args), flag_of("condition_column")
        while flag in tokens[:-1] and not set(LEVELS) & set(tokens[: (at := tokens.index(flag))]):
            tokens[at : at + 2] = [f"{flag}={tokens[at + 1]}"]
        return super().parse_known_args(tokens, namespace)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Flags that are not given are absent from its result."""
    parser = _Parser(
        prog="bids_hrf",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [flags]",
        description="Measure the haemodynamic response in task fMRI instead of assuming it.",
        epilog="Exit codes: 0 done; " + "; ".join(f"{n} {text}" for n, text in EXIT_CODES.items()),
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="root of the BIDS dataset")
    parser.add_argument(
        "output_dir", type=Path, metavar="OUTPUT_DIR", help="folder for the results"
    )
    parser.add_argument(
        "analysis_level", choices=LEVELS, help="fit each participant, or combine those fits"
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    for title, settings in ALL_SETTINGS.items():
        group = parser.add_argument_group(title)
        for item in fields(settings):
            option: Option = item.metadata["option"]
            details: dict[str, Any] = {"action": "store_true"}
            if option.kind is not bool:
                details = {
                    "type": option.kind,
                    "metavar": option.metavar,
                    "choices": option.choices or None,
                }
                details |= {"nargs": "+"} if option.many else {}
                details |= {"action": "extend"} if option.many and not option.bare else {}
            text = help_of(option, item.default).replace("%", "%%")
            group.add_argument(flag_of(item.name), *option.aliases, help=text, **details)
    return parser
