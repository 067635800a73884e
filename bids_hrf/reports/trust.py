"""Make the checks at the top of a report. Each is a flag for doubt and a sentence."""

import numpy as np

from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.derivatives.quality import LIMITS, quality_of
from bids_hrf.notes import name_some

FEW_SUBJECTS = 12
_NAMED = 6
_REASONS = {
    "motion": "motion",
    "censored": "censored volumes",
    "coverage": "coverage",
    "alignment": "alignment",
    "responding": "the number of responding voxels",
    "latency": "latency",
    "curve": "an unusual curve",
}

Check = tuple[bool, str]


def _warnings(fit: StoredFit) -> Check:
    count = sum(note.warning for note in fit.notes)
    return count > 0, f"{count or 'No'} warning{'s' * (count != 1)}{': see below' * (count > 0)}."


def subject_checks(fit: StoredFit) -> list[Check]:
    """Return the checks of a participant's fit: warnings, motion, censoring and alignment."""
    quality, checks = quality_of(fit), [_warnings(fit)]
    if np.isnan(quality["motion"]):
        checks.append((True, "Head motion is not known."))
    else:
        text = f"The head moved {quality['motion']:.2f} mm a scan."
        checks.append((quality["motion"] > LIMITS["motion"], text))
    text = f"{quality['censored']:.0f}% of the volumes are censored."
    checks.append((quality["censored"] > LIMITS["censored"], text))
    if "Alignment" in fit.record:
        failed = bool(quality["misaligned"])
        checks.append((failed, f"The alignment {'FAILED' if failed else 'passed'} its check."))
    return checks


def group_checks(fit: StoredFit) -> list[Check]:
    """Return the checks of a group: warnings, its size, and unaligned or outlying subjects."""
    count, checks = len(fit.record["Participants"]), [_warnings(fit)]
    if count < FEW_SUBJECTS:
        checks.append((True, "So few subjects show only strong effects, and inflate those."))
    if lost := fit.record.get("NotInMaps"):
        text = f"The subjects {name_some(lost, 20)} could not be aligned, and are not in the maps."
        checks.append((True, text))
    if (table := fit.table("screening")) is None:
        return checks
    odd = table.dropna(subset="outlying")
    for subject, marks in odd[["participant_id", "outlying"]].head(_NAMED).to_numpy():
        reasons = ", ".join(_REASONS[mark] for mark in marks.split())
        checks.append((True, f"{subject} stands out for {reasons}."))
    checks += [(True, f"{len(odd) - _NAMED} more subjects stand out.")] * (len(odd) > _NAMED)
    return checks + [(False, "No subject stands out.")] * (not len(odd))
