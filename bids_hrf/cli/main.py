"""Parse the command, run a level, and turn every outcome into a message and an exit code."""

import gc
import io
import logging
import os
import shlex
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bids_hrf.cli.allocator import reuse_memory
from bids_hrf.cli.defaults import import_nipype
from bids_hrf.cli.parser import build_parser
from bids_hrf.cli.signals import stopping_cleanly
from bids_hrf.errors import EXIT_INTERNAL, BidsHrfError

LOGGER = logging.getLogger("bids_hrf")


class _Console(logging.Handler):
    """This log handler writes to stderr, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        tqdm.write(level + self.format(record), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the app, and return its exit code."""
    arguments = [str(item) for item in (sys.argv[1:] if arguments is None else arguments)]
    options = vars(build_parser().parse_args(arguments))
    _set_up_process()
    handler, level = _Console(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        with stopping_cleanly():
            # Collecting garbage among the libraries' objects would take a good part of a short run.
            gc.disable()
            import_nipype()
            from bids_hrf.cli import levels

            gc.freeze()
            gc.enable()
            run = levels.group if options["analysis_level"] == "group" else levels.participant
            command = shlex.join(["bids_hrf", *arguments])
            return run(options, command.encode(errors="backslashreplace").decode())
    except BidsHrfError as error:
        LOGGER.error("%s", error)
        return error.exit_code
    except Exception as error:
        LOGGER.error(
            "A fault of bids_hrf: %r. Please report it, with the output of -v.",
            error,
            exc_info=options.get("verbose", False),
        )
        return EXIT_INTERNAL
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def _set_up_process() -> None:
    """Set the environment variables that the libraries read when they are imported."""
    # The work is spread over our own threads; BLAS's would only compete with them.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    reuse_memory()
    if not os.access(os.environ.get("HOME", "/"), os.W_OK):  # as in a container, under any uid
        cache = Path(tempfile.gettempdir()) / f"bids_hrf-{os.getuid()}"
        os.environ.setdefault("MPLCONFIGDIR", str(cache))
        os.environ.setdefault("XDG_CACHE_HOME", str(cache))
    if isinstance(sys.stdout, io.TextIOWrapper):  # any name prints, in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
