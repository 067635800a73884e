"""The entry point: parse, run a level, and turn every ending into a message and an exit code."""

import logging
import os
import shlex
import signal
import sys
from collections.abc import Sequence

from bids_hrf.cli.parser import build_parser
from bids_hrf.errors import EXIT_INTERNAL, EXIT_INTERRUPTED, BidsHrfError

LOGGER = logging.getLogger("bids_hrf")


class _Console(logging.Handler):
    """Writes to stderr, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        level = f"{record.levelname}: " if record.levelno >= logging.WARNING else ""
        tqdm.write(level + self.format(record), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the app, and return its exit code."""
    arguments = [str(item) for item in (sys.argv[1:] if arguments is None else arguments)]
    options = vars(build_parser().parse_args(arguments))
    # The work is spread over our own threads; BLAS's would only compete with them.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    handler, level = _Console(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from bids_hrf.cli import levels

        run = levels.participant if options["analysis_level"] == "participant" else levels.group
        return run(options, shlex.join(["bids_hrf", *arguments]))
    except BidsHrfError as error:
        LOGGER.error("%s", error)
        return error.exit_code
    except KeyboardInterrupt:
        LOGGER.error("Interrupted. The same command finishes the job, and reuses what is done.")
        return EXIT_INTERRUPTED
    except Exception as error:
        LOGGER.error(
            "A fault of bids_hrf: %r. Please report it, with the output of -v.",
            error,
            exc_info=options.get("verbose", False),
        )
        return EXIT_INTERNAL
    finally:
        signal.signal(signal.SIGTERM, terminate)
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)
