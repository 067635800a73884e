"""Combine the subjects, a block of voxels at a time: tests of each effect, and curves.

Means and differences are separate passes, each with its own patterns. A condition that rises in
one group and falls in the other is silent for the first, and responds for the second.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from typing import Self

import numpy as np

from bids_hrf.arrays import Array, orthonormal_basis
from bids_hrf.inference.group.covariates import Regression, Scores, chosen_scores, covariate_test
from bids_hrf.inference.group.curves import GroupCurves, group_curves
from bids_hrf.inference.group.differences import Term, delay_test, size_test
from bids_hrf.inference.group.flips import sign_flips
from bids_hrf.inference.group.mean import (
    Tested,
    blended,
    mean_test,
    weighted_scores,
)
from bids_hrf.inference.group.pooling import Pool
from bids_hrf.inference.group.questions import Questions
from bids_hrf.inference.group.subjects import Solved, Subjects, Values
from bids_hrf.inference.group.yardstick import Yardstick
from bids_hrf.inference.tails import fdr_discoveries
from bids_hrf.model.contrasts import omnibus_name, sides_of
from bids_hrf.model.priors import UNIMODAL
from bids_hrf.threads import map_threads

BLOCK_VALUES = 2**22  # fits x coefficients x voxels
MEAN = ""  # in place of a covariate's name
SIGNED, DELAY = "signed", "delay"

Key = tuple[str, ...]


@dataclass(frozen=True)
class Combined:
    """``tests[effect, column]`` of any difference, and ``tests[effect, column, SIGNED or DELAY]``.

    ``curves[effect, subset]`` has the curves. The column and the subset of everyone are ``MEAN``.
    """

    tests: dict[Key, Tested]
    curves: dict[Key, GroupCurves] = field(default_factory=dict)

    @classmethod
    def joined(cls, blocks: Sequence[Self], order: Array) -> Self:
        """Join blocks that hold the voxels in ``order``."""
        back, first = np.argsort(order), blocks[0]
        return cls(
            {key: Tested.joined([b.tests[key] for b in blocks], back) for key in first.tests},
            {
                key: GroupCurves.joined([b.curves[key] for b in blocks], back)
                for key in first.curves
            },
        )

    def stats(self, fdr_level: float) -> dict[Key, dict[str, Array]]:
        """Return all maps of each effect and column, by the ``stat-`` of their files."""
        found: dict[Key, dict[str, Array]] = {}
        for key, test in self.tests.items():
            found.setdefault(key[:2], {}).update(stats_of(key, test, fdr_level))
        return found


class Pass:
    """Voxels in ``order``, which sorts them by pattern, and in blocks of ``size``."""

    def __init__(self, pool: Pool, levels: Array, questions: Questions) -> None:
        patterns, which = pool.patterns(levels)
        self.pool, self.questions = pool, questions
        every = {**{name: {name: 1.0} for name in pool.conditions}, **questions.contrasts}
        asked = {n: pool.scaled(own) for n, own in every.items() if questions.only in (None, n)}
        self.effects = {name: weights for name, (weights, _) in asked.items()}
        self.units = {name: unit for name, (_, unit) in asked.items()}
        self.sides = {
            name: {(name, sign): side for sign, side in both}
            for name, weights in self.effects.items()
            if len(both := sides_of(weights)) == 2
        }
        sides = {key: side for own in self.sides.values() for key, side in own.items()}
        self.subjects = Subjects(pool, patterns, {**self.effects, **sides})
        self.sticks = {
            name: Yardstick(pool, [side for _, side in sides_of(weights)])
            for name, weights in self.effects.items()
        }
        self.order = np.argsort(which, kind="stable")
        self.which = which[self.order]
        self.size = int(np.clip(BLOCK_VALUES // (len(pool.subjects) * pool.size), 64, 4_096))
        self.signs = sign_flips(pool.n_subjects, questions.flips, questions.seed)

    @property
    def starts(self) -> range:
        """Where each block starts in ``order``."""
        return range(0, len(self.order), self.size)

    def __call__(self, rows: Array, start: int) -> Combined:
        """Combine the block at ``start``, given as (fits x voxels x CK + 1)."""
        raise NotImplementedError

    def _size_and_delay(
        self,
        solved: Solved,
        key: Key,
        model: Regression,
        parts: list[tuple[int, Array | None, Values]],
    ) -> dict[Key, Tested]:
        """Test size and delay. ``parts`` has the effect's sign, fits and values in each session."""
        name = key[0]
        terms = whole = [Term(sign, own.coefficients, own.variance[0]) for sign, _, own in parts]
        if name in self.sides:
            terms = [
                Term(
                    sign * side[1], (own := solved.values(side, fits)).coefficients, own.variance[0]
                )
                for sign, fits, _ in parts
                for side in self.sides[name]
            ]
        size = size_test(self.sticks[name], terms, whole, model, self.signs)
        compares = len(terms) > 1 or model.is_difference  # one mean response has no delay
        if not (compares and self.pool.unreliable.isdisjoint(self.effects[name])):
            return {(*key, SIGNED): size}
        delay = delay_test(self.sticks[name], terms, model, self.signs)
        return {(*key, SIGNED): size, (*key, DELAY): delay}


class Means(Pass):
    """Tests the mean of each effect and of all conditions together, and finds the curves."""

    def __call__(self, rows: Array, start: int) -> Combined:
        solved = self.subjects.solved(rows, self.which[start : start + self.size])
        found, each, odds = Combined({}), [], self.pool.log_odds
        for name, weights in self.effects.items():
            values = solved.values(name)
            scores = weighted_scores(values.matched, values.variance[0], odds)
            found.tests[name, MEAN] = mean_test(scores, values.present, self.signs)
            found.curves[name, MEAN] = group_curves(self.pool, weights, values).times(
                self.units[name]
            )
            each += [(scores, values.present)] * (name in self.pool.conditions)
            if name in self.sides:
                model = Regression.of_mean(self.pool.n_subjects)
                found.tests.update(
                    self._size_and_delay(solved, (name, MEAN), model, [(1, None, values)])
                )
            else:
                sizes = weighted_scores(
                    values.matched[:UNIMODAL], values.variance[0], odds[:UNIMODAL]
                )
                found.tests[name, MEAN, SIGNED] = mean_test(sizes, values.present, self.signs)
        if self.questions.only is None:
            scores, present = map(np.array, zip(*each, self._together(rows), strict=True))
            every = omnibus_name(self.pool.conditions)
            found.tests[every, MEAN] = mean_test(*blended(scores, present), self.signs)
        return found

    def _together(self, rows: Array) -> tuple[Array, Array]:
        """Return the scores of one response to all conditions, and who has them."""
        mapping, spread = self.pool.together
        matched = (mapping @ rows[:, :, :-1].mT).transpose(1, 0, 2)
        matched, (variance,) = self.subjects.pooled(matched, spread[:, None] * rows[None, ..., -1])
        return weighted_scores(matched, variance, self.pool.log_odds), variance > 0


class Differences(Pass):
    """Tests each covariate and each difference of sessions, and finds the subsets' curves."""

    def __call__(self, rows: Array, start: int) -> Combined:
        solved = self.subjects.solved(rows, self.which[start : start + self.size])
        found, asked = Combined({}), self.questions
        paired = dict.fromkeys(asked.sessions, Regression.of_mean(self.pool.n_subjects))
        for column, model in {**asked.covariates, **paired}.items():
            sessions = list(zip((1, -1), asked.sessions.get(column, [None]), strict=False))
            shared = []
            for name, weights in self.effects.items():
                parts = [(sign, fits, solved.values(name, fits)) for sign, fits in sessions]
                chosen = chosen_scores(_scores(parts), self.pool.log_odds, model)
                found.tests[name, column] = covariate_test(chosen, model, self.signs)
                if model.tested.shape[1] == 1:
                    found.tests.update(self._size_and_delay(solved, (name, column), model, parts))
                # A condition that some subjects lack would pass for a difference between them.
                if name in self.pool.conditions and self.pool.measuring(weights).all():
                    shared.append(chosen)
            if shared and asked.only is None:
                test = covariate_test(_any_of(shared, model), model, self.signs)
                found.tests[omnibus_name(self.pool.conditions), column] = test
        for (name, weights), (subset, fits) in product(self.effects.items(), asked.subsets.items()):
            curves = group_curves(self.pool, weights, solved.values(name, fits))
            found.curves[name, subset] = curves.times(self.units[name])
        return found


def _scores(parts: list[tuple[int, Array | None, Values]]) -> Scores:
    present = np.all([values.present for _, _, values in parts], axis=0)
    return Scores(
        reduce(np.add, (sign * values.comparable for sign, _, values in parts)),
        reduce(np.add, (values.variance[1:] for _, _, values in parts)),
        np.asarray(present),
    )


def _any_of(conditions: list[Scores], model: Regression) -> Scores:
    """Choose between the conditions' mean size and each one's chosen shape."""
    if len(conditions) == 1:
        return conditions[0]
    values = np.array([scores.values for scores in conditions])
    variance = np.array([scores.variance for scores in conditions])
    candidates = Scores(
        np.concatenate([values[:, :1].mean(axis=0), values[:, 1]]),
        np.concatenate([variance[:, :1].mean(axis=0) / len(values), variance[:, 1]]),
        np.all([scores.present for scores in conditions], axis=0),
    )
    return chosen_scores(candidates, np.r_[np.log(len(values)), np.zeros(len(values))], model)


def passes(pool: Pool, rows_of: Callable[[int], Array], questions: Questions) -> Iterable[Pass]:
    """Yield the passes that the questions need. ``rows_of`` gives a fit's rows in every voxel."""
    levels = pool.levels(rows_of, np.ones(len(pool.subjects)))
    yield Means(pool, levels, questions)
    directions = [
        later / max(later.sum(), 1) - earlier / max(earlier.sum(), 1)
        for later, earlier in questions.sessions.values()
    ]
    if questions.covariates:
        columns = np.hstack([model.tested for model in questions.covariates.values()])
        columns = columns if questions.varying is None else questions.varying
        centred = np.nan_to_num(
            columns - np.nansum(columns, 0) / np.maximum(np.isfinite(columns).sum(0), 1)
        )
        directions += list(orthonormal_basis(centred)[pool.subjects].T)
    for weights in directions:
        levels = np.maximum(levels, pool.levels(rows_of, weights))
    if questions.columns:
        yield Differences(pool, levels, questions)


def stats_of(key: Key, test: Tested, fdr_level: float) -> dict[str, Array]:
    """Return a test's maps by the ``stat-`` of their files; none where it could not be made."""
    kind, maps = "".join(key[2:]), {"count": test.count} if key[1:] == (MEAN,) else {}
    if not (np.isfinite(test.z).any() or kind == DELAY):
        return maps
    maps |= {f"z{kind}": test.signed if kind else test.z, f"pfwe{kind}": test.p_fwe}
    maps[f"active{kind}"] = fdr_discoveries(test.z, fdr_level)
    if kind == DELAY:
        return maps | dict(zip(("delay", "delaysd"), test.rows()[3:], strict=True))
    correlation = test.rows()[2]
    return maps | ({"r": correlation} if not kind and np.isfinite(correlation).any() else {})


def combine(pool: Pool, rows: Array, questions: Questions, threads: int = 1) -> Combined:
    """Combine all voxels of (fits x voxels x CK + 1), which ``Pool.rows`` laid out."""
    found = Combined({})
    for own in passes(pool, rows.__getitem__, questions):

        def block(start: int, own: Pass = own) -> Combined:
            part = own(rows[:, own.order[start : start + own.size]], start)
            return replace(part, tests={k: replace(t, flipped=None) for k, t in part.tests.items()})

        joined = Combined.joined(map_threads(block, own.starts, threads), own.order)
        found = Combined(found.tests | joined.tests, found.curves | joined.curves)
    return found


def delays_between(pool: Pool, rows: Array, condition: str, pairs: Array) -> Tested:
    """Test how much later the first "voxel" of each pair (count x 2) peaks than the second."""
    levels = pool.levels(rows.__getitem__, np.ones(len(rows)))
    own = Pass(pool, levels, Questions(only=condition, flips=2))
    values, back = (
        own.subjects.solved(rows[:, own.order], own.which).values(condition),
        np.argsort(own.order),
    )
    terms = [
        Term(sign, values.coefficients[..., voxels], values.variance[0][:, voxels])
        for sign, voxels in zip((1, -1), back[pairs.T], strict=True)
    ]
    return delay_test(own.sticks[condition], terms, Regression.of_mean(pool.n_subjects), own.signs)
