"""What is asked of a group: contrasts, covariates, and differences between sessions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import UsageError
from bids_hrf.inference.group.covariates import Regression
from bids_hrf.inference.group.flips import FLIPS
from bids_hrf.notes import name_some

MOST_GROUPS = 6  # of a covariate, for each to get its own curves and its own tests


@dataclass(frozen=True)
class Covariate:
    """Regressors (subjects x columns), NaN for a subject without a value.

    A column of groups has ``levels``, and one regressor for each but the first.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()

    @classmethod
    def of_groups(cls, name: str, cells: Sequence[object], levels: Sequence[str]) -> Self:
        """A cell that is none of the levels is missing."""
        rows = [[c == level if c in levels else np.nan for level in levels[1:]] for c in cells]
        return cls(name, np.array(rows, float), tuple(levels))

    def cells(self) -> list[object]:
        """Return each subject's value."""
        if not self.levels:
            return list(self.values[:, 0])
        codes = self.values @ np.arange(1, len(self.levels))
        return [self.levels[int(code)] if np.isfinite(code) else None for code in codes]


@dataclass(frozen=True)
class Questions:
    """What to test beside each condition's mean. ``only`` names the one effect that matters.

    ``sessions`` has for each difference the fits (2 x F) of its later and its earlier side.
    ``subsets`` has the fits of each group or session that gets its own curves. ``varying``
    (subjects x columns) spans what the covariates test, where some of them repeat the others.
    """

    contrasts: Mapping[str, dict[str, float]] = field(default_factory=dict)
    covariates: Mapping[str, Regression] = field(default_factory=dict)
    flips: int = FLIPS
    seed: int = 0
    only: str | None = None
    sessions: Mapping[str, Array] = field(default_factory=dict)
    subsets: Mapping[str, Array] = field(default_factory=dict)
    varying: Array | None = None

    @property
    def columns(self) -> list[str]:
        """The names of all that is tested or described beside the mean of everyone."""
        return [*self.covariates, *self.sessions, *self.subsets]

    def of_fits(self, fits: Array, subjects: Array) -> Self:
        """Return the questions for some fits, and the subjects that those are of."""
        return replace(
            self,
            covariates={
                name: model.of_subjects(subjects) for name, model in self.covariates.items()
            },
            varying=None if self.varying is None else self.varying[subjects],
            sessions={name: sides[:, fits] for name, sides in self.sessions.items()},
            subsets={name: own[fits] for name, own in self.subsets.items()},
        )


def ask(
    contrasts: Mapping[str, dict[str, float]],
    covariates: Sequence[Covariate],
    session_contrasts: Sequence[str],
    subjects: Array,
    sessions: Sequence[str],
    flips: int = FLIPS,
    seed: int = 0,
) -> Questions:
    """Put the questions together. ``subjects`` and ``sessions`` are those of each fit."""
    models, differences, subsets = dict[str, Regression](), dict[str, Array](), dict[str, Array]()
    for own in covariates:
        others = [np.ones((len(own.values), 1)), *(c.values for c in covariates if c is not own)]
        models[own.name] = Regression(own.values, np.hstack(others))
        levels = own.levels if len(own.levels) <= MOST_GROUPS else ()
        subsets |= {f"{own.name}: {k}": (np.array(own.cells()) == k)[subjects] for k in levels}
        for index, level in enumerate(levels[1:] if len(levels) > 2 else ()):
            nuisance = np.hstack([*others, np.delete(own.values, index, axis=1)])
            models[f"{own.name}: {level} - {levels[0]}"] = Regression(
                own.values[:, [index]], nuisance, own.values
            )
    for text in session_contrasts:
        name, *labels = read_session_contrast(text)
        if name in (*models, *differences):
            raise UsageError(f"--session-contrast {text!r}: the name is taken. Choose another.")
        differences[name] = np.array(labels)[:, None] == np.array(sessions)
        paired = np.all([np.isin(subjects, subjects[own]) for own in differences[name]], axis=0)
        for label, own in zip(labels, differences[name], strict=True):
            subsets[f"{name}: {label}"] = own & paired
    return Questions(contrasts, models, flips, seed, None, differences, subsets)


def read_session_contrast(text: str) -> tuple[str, str, str]:
    """Return the name and both sessions of ``NAME=B-A``.

    >>> read_session_contrast("drug=ses-on - ses-off")
    ('drug', 'on', 'off')
    """
    name, _, difference = text.partition("=")
    labels = [part.strip() for part in difference.split("-")]
    labels = [label for label in labels if label != "ses"] if len(labels) > 2 else labels
    if not name.strip() or len(set(labels)) != 2 or len(labels) != 2 or not all(labels):
        raise UsageError(f"--session-contrast {text!r} is not NAME=B-A with two session labels.")
    return name.strip(), labels[0], labels[1]


def check_sessions(texts: Sequence[str], sessions: Sequence[str]) -> None:
    """Refuse a session that no fit has."""
    known = sorted(set(sessions) - {""})
    for text in texts:
        if unknown := [label for label in read_session_contrast(text)[1:] if label not in known]:
            remedy = f"They have {name_some(known, 12)}." if known else "Use --fit-level session."
            raise UsageError(
                f"--session-contrast {text!r}: no fit is of the session {unknown[0]!r}. {remedy}"
            )
