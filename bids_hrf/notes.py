"""What was assumed, dropped or repaired. Notes travel with the results into log and report."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """A remark for the user; a warning is one that may change how results should be read."""

    text: str
    warning: bool = True
    source: str = ""

    def __str__(self) -> str:
        return f"{self.source}: {self.text}" if self.source else self.text


def merged(notes: Iterable[Note]) -> list[Note]:
    """Say each thing once, naming the files that it is about.

    >>> [str(note) for note in merged([Note("Odd.", source="a"), Note("Odd.", source="b")])]
    ['a and 1 more: Odd.']
    """
    sources: dict[tuple[str, bool], list[str]] = {}
    for note in dict.fromkeys(notes):
        sources.setdefault((note.text, note.warning), []).append(note.source)
    return [
        Note(text, warning, names[0] + (f" and {len(names) - 1} more" if names[1:] else ""))
        for (text, warning), names in sources.items()
    ]


def name_some(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names for a message.

    >>> name_some("abc", most=2)
    "'a', 'b' and 1 more"
    """
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
