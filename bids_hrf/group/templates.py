"""Tell from a space's name or its ``SpatialReference`` whether subjects share that space."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from bids_hrf.dataset.discovery import OWN_SPACES

# Templates of TemplateFlow that BIDS does not list. fMRIPrep gives them no SpatialReference.
_TEMPLATEFLOW = (
    *("MNIInfant", "MNIPediatricAsym", "NKI", "OASIS30ANTs", "PNC", "RESILIENT", "onavg"),
    *("dhcpAsym", "dhcpSym", "dhcpVol", "Fischer344", "MouseIn", "NMT31Sym", "VALiDATe29", "WHS"),
)
_NATIVE = (*OWN_SPACES, "ACPC", "native", "scanner", "ScanRAS", "session", "subject")
_STUDY = "study"  # BIDS's name for a study's own template


@cache
def _templates() -> set[str]:
    from bidsschematools.schema import load_schema

    enums = load_schema()["objects"]["enums"]
    listed = (enums[f"_StandardTemplate{kind}CoordSys"]["enum"] for kind in ("", "Deprecated"))
    return {name.lower() for names in (*listed, _TEMPLATEFLOW) for name in names}


def is_own(space: str) -> bool:
    """Return whether a space is a native one, which differs between subjects."""
    return space.lower() in map(str.lower, _NATIVE)


def is_shared(space: str, references: Sequence[Any]) -> bool:
    """Return whether a space is a template, given each run's ``SpatialReference`` or None."""
    if space.partition("+")[0].lower() in _templates():  # a cohort may follow the plus
        return True
    if is_own(space) or any(other != references[0] for other in references):
        return False
    parts = references[0].values() if isinstance(references[0], dict) else references[:1]
    return "orig" not in parts and (bool(references[0]) or space.lower() == _STUDY)
