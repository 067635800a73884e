"""Faults that a user can mend. A message names the file, the cause and the remedy."""

EXIT_INTERNAL = 70
EXIT_INTERRUPTED = 130


class BidsHrfError(Exception):
    """Base of every error that is shown without a traceback."""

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
    """A run has nothing to model. In a study it is skipped, which is no failure."""
