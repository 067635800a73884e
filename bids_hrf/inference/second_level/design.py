"""The second-level design, which has a row for each first-level fit and says what is tested.

Flags, model files and ``compare_fits`` all arrive at it through ``build_design``.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.errors import UsageError
from bids_hrf.inference.joint_model import Weights
from bids_hrf.inference.results import MEAN
from bids_hrf.inference.second_level.regression import Regression
from bids_hrf.model.events import sorted_conditions
from bids_hrf.notes import name_some

MOST_GROUPS = 6  # A covariate with more levels gets only their joint test, to bound the files.


@dataclass(frozen=True)
class Term:
    """One second-level effect: a contrast within each subject, then a regression over subjects.

    ``within`` (1 or 2 x fits) marks the fits that are pooled within each subject. Of two rows, the
    second is subtracted from the first, as in a session contrast. ``between`` has a row for each
    fit. A group-by-session interaction is a term that uses both. ``covariate`` names the column
    that the term tests, if it tests one, and ``levels`` says which two levels it compares.
    """

    within: Array
    between: Regression
    covariate: str | None = None
    levels: str | None = None

    def take(self, fits: Array) -> Self:
        """Return the term for some of the fits."""
        return replace(self, within=self.within[:, fits], between=self.between.take(fits))


@dataclass(frozen=True)
class SecondLevelDesign:
    """Every term is tested for every first-level contrast, and every cell gets its mean curves.

    ``subjects`` numbers each fit's subject from 0, in rising order. ``contrasts`` includes the
    single conditions. A cell marks the fits of one group or session. ``covariates`` and ``fits``,
    which names the participant and session, have a row for each fit. The first term and the first
    cell are ``MEAN``.
    """

    subjects: Array
    contrasts: Mapping[str, Weights]
    terms: Mapping[str, Term]
    cells: Mapping[str, Array]
    covariates: pd.DataFrame
    fits: pd.DataFrame

    @property
    def names(self) -> list[str]:
        """These terms and cells have outputs beside those of the mean."""
        return [name for name in (*self.terms, *self.cells) if name != MEAN]

    @property
    def first_fits(self) -> Array:
        """These rows hold each subject's first fit."""
        return np.unique(self.subjects, return_index=True)[1]

    def take(self, fits: Array) -> Self:
        """Return the design of some of the fits."""
        return replace(
            self,
            subjects=np.unique(self.subjects[fits], return_inverse=True)[1],
            terms={name: term.take(fits) for name, term in self.terms.items()},
            cells={name: cell[fits] for name, cell in self.cells.items()},
            covariates=self.covariates.iloc[fits],
            fits=self.fits.iloc[fits],
        )

    def directions(self) -> list[Array]:
        """Return weights over fits that span the differences which the terms test.

        A condition's prior must be weak wherever it responds along one of these directions.
        """
        terms = [term for name, term in self.terms.items() if name != MEAN]
        shares = (t.within / t.within.sum(axis=1, keepdims=True).clip(1) for t in terms)
        directions = [share[0] - share[1] for share in shares if len(share) == 2]
        terms = [t for t in terms if t.covariate] or [t for t in terms if len(t.within) == 1]
        if not terms:
            return directions
        columns = pd.DataFrame(np.hstack([t.between.tested[self.first_fits] for t in terms]))
        centred = (columns - columns.mean()).fillna(0).to_numpy()
        return directions + list(orthonormal_basis(centred)[self.subjects].T)


def categorical(cells: Sequence[str]) -> pd.Series:
    """Return a covariate of groups, with the first level as reference. Empty cells are missing."""
    levels = sorted_conditions(filter(None, cells))
    return pd.Series(pd.Categorical([cell or None for cell in cells], levels))


def indicators(column: pd.Series) -> Array:
    """Return a covariate's regressors: its centred numbers, or each level's but the first."""
    if column.dtype != "category":
        return (column - column.mean()).to_numpy(float)[:, None]
    dummies = pd.get_dummies(column, drop_first=True).to_numpy(float)
    return np.where(column.isna().to_numpy()[:, None], np.nan, dummies)


def build_design(
    subjects: Array,
    conditions: Sequence[str],
    contrasts: Mapping[str, Weights] | None = None,
    covariates: Mapping[str, pd.Series] | None = None,
    session_contrasts: Sequence[str] = (),
    sessions: Sequence[str] = (),
    tests: Mapping[str, Regression] | None = None,
    participants: Sequence[Hashable] | None = None,
) -> SecondLevelDesign:
    """Build the design of fits that belong to ``subjects`` and ``sessions``.

    ``covariates`` has numeric or categorical columns, each of which is tested beside the others.
    ``tests`` are a model file's contrasts. Both have a row for each subject, in order, as do the
    names in ``participants``.
    """
    table = pd.DataFrame(covariates, range(subjects[-1] + 1)).iloc[subjects]
    mean, pooled = Regression.of_mean(len(subjects)), np.ones((1, len(subjects)), bool)
    terms, cells = {MEAN: Term(pooled, mean)}, {MEAN: pooled[0]}
    regressors = {name: indicators(table[name]) for name in table.columns}
    for name, tested in regressors.items():
        others = np.hstack([mean.tested, *(x for key, x in regressors.items() if key != name)])
        levels = list(table[name].cat.categories) if table[name].dtype == "category" else []
        compared = f"{levels[1]} - {levels[0]}" if len(levels) == 2 else None
        terms[name] = Term(pooled, Regression(tested, others), name, compared)
        levels = levels if len(levels) <= MOST_GROUPS else []
        cells |= {f"{name}: {level}": (table[name] == level).to_numpy() for level in levels}
        for index, level in enumerate(levels[1:] if len(levels) > 2 else ()):
            nuisance = np.hstack([others, np.delete(tested, index, axis=1)])
            pair = Regression(tested[:, [index]], nuisance, tested)
            compared = f"{level} - {levels[0]}"
            terms[f"{name}: {compared}"] = Term(pooled, pair, name, compared)
    for name, regression in (tests or {}).items():
        if name in (*terms, *cells):
            raise UsageError(f"The name {name!r} of a contrast in --model is taken. Rename it.")
        terms[name] = Term(pooled, regression.take(subjects))
    for text in session_contrasts:
        name, *labels = read_session_contrast(text)
        if name in terms:
            raise UsageError(f"--session-contrast {text!r}: the name is taken. Choose another.")
        sides = np.array(labels)[:, None] == np.array(sessions)
        terms[name] = Term(sides, mean, None, " - ".join(labels))
        paired = np.all([np.isin(subjects, subjects[fits]) for fits in sides], axis=0)
        cells |= {f"{name}: {label}": sides[at] & paired for at, label in enumerate(labels)}
    every = {**{name: {name: 1.0} for name in conditions}, **(contrasts or {})}
    people = subjects if participants is None else [participants[index] for index in subjects]
    visits = [session or None for session in sessions] or None
    fits = pd.DataFrame({"participant_id": people, "session": visits})
    return SecondLevelDesign(subjects, every, terms, cells, table, fits)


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
