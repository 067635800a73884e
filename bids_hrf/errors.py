"""These are the errors that a user can fix. A message names the file, the cause and the remedy."""

EXIT_INTERNAL = 70
EXIT_INTERRUPTED = 130


class BidsHrfError(Exception):
    """This is the base class of every error that is shown without a traceback."""

    exit_code = EXIT_INTERNAL


class UsageError(BidsHrfError, ValueError):
    """A setting is out of range, or settings contradict each other."""

    exit_code = 2


class InputError(BidsHrfError, ValueError):
    """Some input cannot be used."""

    exit_code = 65


class NothingToProcessError(BidsHrfError):
    """The selection holds nothing that can be analysed."""

    exit_code = 66


class OutputError(BidsHrfError):
    """A result cannot be written."""

    exit_code = 73


class NoEventsError(InputError):
    """A run has no events to model. In a study it is skipped, and does not count as a failure."""
