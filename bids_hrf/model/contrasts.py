"""Contrasts between two conditions, written ``NAME=A-B``."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_hrf.errors import UsageError
from bids_hrf.model.events import condition_name
from bids_hrf.notes import name_some

OMNIBUS = "omnibus"


@dataclass(frozen=True)
class Contrast:
    """The curve of ``plus`` less that of ``minus``."""

    name: str
    plus: str
    minus: str


def find_contrast(text: str, conditions: Sequence[str]) -> Contrast | None:
    """Read ``NAME=A-B``, where names may hold ``-``; None if A or B is not among the conditions.

    >>> find_contrast("d=go-left-stop", ["go-left", "stop"])
    Contrast(name='d', plus='go-left', minus='stop')
    """
    name, _, difference = (part.strip() for part in text.partition("="))
    if not name or "-" not in difference:
        raise UsageError(f"--contrast {text!r} is not of the form NAME=A-B.")
    if name in conditions or name == OMNIBUS:
        raise UsageError(f"--contrast {text!r}: the name {name!r} is taken. Choose another.")
    splits = {
        (condition_name(difference[:at].strip()), condition_name(difference[at + 1 :].strip()))
        for at, character in enumerate(difference)
        if character == "-"
    }
    found = [pair for pair in splits if pair[0] in conditions and pair[1] in conditions]
    if len(found) > 1 or (found and found[0][0] == found[0][1]):
        raise UsageError(
            f"--contrast {text!r} must name two different conditions, in one way only."
        )
    return Contrast(name, *found[0]) if found else None


def parse_contrasts(texts: Sequence[str], conditions: Sequence[str]) -> tuple[Contrast, ...]:
    """Read contrasts that must all apply."""
    contrasts: list[Contrast] = []
    for text in texts:
        contrast = find_contrast(text, conditions)
        if contrast is None:
            raise UsageError(
                f"--contrast {text!r} does not name two of the conditions "
                f"{name_some(conditions, 12)}."
            )
        if contrast.name in (earlier.name for earlier in contrasts):
            raise UsageError(f"Two contrasts are named {contrast.name!r}. Rename one.")
        contrasts.append(contrast)
    return tuple(contrasts)


def omnibus_name(conditions: Sequence[str]) -> str:
    """Return the key of the test of all conditions, clear of a condition with the same name."""
    name = OMNIBUS
    while name in conditions:
        name += "*"
    return name
