"""What was assumed, dropped or repaired. Notes travel with the results into log and report."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """A remark for the user; a warning is one that may change how results should be read."""

    text: str
    warning: bool = True


def name_some(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names for a message.

    >>> name_some("abc", most=2)
    "'a', 'b' and 1 more"
    """
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
