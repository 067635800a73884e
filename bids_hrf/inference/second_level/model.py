"""Fit the second-level model: test each term of a design, and estimate each cell's mean curve.

The input is ``rows`` (fits x voxels x CK + 1), laid out by ``JointModel.rows``. The mean and the
other terms are fitted in separate passes, each with its own priors: a condition that rises in one
group and falls in the other is silent on average, but must be free to differ between the groups.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FeatureBasis
from bids_hrf.inference.features import AMPLITUDE, ANY, FEATURES, Feature
from bids_hrf.inference.joint_model import JointModel, Weights
from bids_hrf.inference.results import MEAN, TestKey, TestResult
from bids_hrf.inference.second_level.any_difference import Scores, omnibus_scores
from bids_hrf.inference.second_level.comparisons import Comparison, Response
from bids_hrf.inference.second_level.curves import GroupCurves, group_curves
from bids_hrf.inference.second_level.design import SecondLevelDesign, build_design
from bids_hrf.inference.second_level.one_sample import blended, one_sample_test, weighted_scores
from bids_hrf.inference.second_level.permutation import sign_flips
from bids_hrf.inference.second_level.subjects import BlockSolution, SubjectEstimates, pool_sessions
from bids_hrf.model.contrasts import omnibus_name, sides_of
from bids_hrf.model.priors import UNIMODAL
from bids_hrf.settings import GroupSettings
from bids_hrf.threads import map_threads

BLOCK_VALUES = 2**22  # A block holds about this many fits x coefficients x voxels.

Part = tuple[int, Array, SubjectEstimates]  # a sign, the fits that it pools, and their estimates


class CurveKey(NamedTuple):
    """Names the mean curve of a first-level contrast in one cell of the design."""

    contrast: str
    cell: str = MEAN


@dataclass(frozen=True)
class GroupFit:
    """Holds the tests and the mean curves of some voxels."""

    tests: dict[TestKey, TestResult] = field(default_factory=dict)
    curves: dict[CurveKey, GroupCurves] = field(default_factory=dict)

    def maps(self, contrast: str, term: str, fdr_level: float) -> dict[str, Array]:
        """Return the maps of all features of one contrast and term, by their ``stat-``."""
        keys = (key for key in self.tests if (key.contrast, key.term) == (contrast, term))
        return {s: v for k in keys for s, v in maps_of(k, self.tests[k], fdr_level).items()}


class Pass:
    """Fits the mean, or else all other terms, one block of voxels at a time.

    ``order`` sorts the voxels by their pattern of priors, and each block begins at one of
    ``starts`` in that order. ``signs`` (permutations x subjects) are the sign flips.
    """

    def __init__(
        self, model: JointModel, design: SecondLevelDesign, levels: Array, signs: Array, mean: bool
    ) -> None:
        self.model, self.design, self.signs = model, design, signs
        self.terms = {
            name: term.between.take(design.first_fits)
            for name, term in design.terms.items()
            if mean == (name == MEAN)
        }
        self.cells = [name for name in design.cells if mean == (name == MEAN)]
        self.weights = {name: model.scaled(w)[0] for name, w in design.contrasts.items()}
        self.sides = {name: sides_of(weights) for name, weights in self.weights.items()}
        self.bases = {n: FeatureBasis(model, [w for _, w in s]) for n, s in self.sides.items()}
        sums: dict[Any, Weights] = dict(self.weights)
        sums |= {(n, sign): w for n, s in self.sides.items() if len(s) == 2 for sign, w in s}
        patterns, which = model.patterns(levels)
        self.filters = lru_cache(2)(lambda pattern: model.filters(patterns[pattern], sums))
        self.order = np.argsort(which, kind="stable")
        self.which = which[self.order]
        self.size = int(np.clip(BLOCK_VALUES // (len(model.subjects) * model.size), 64, 4_096))
        self.starts = range(0, len(which), self.size)

    def fit(self, rows: Array, start: int) -> GroupFit:
        """Fit the block of rows that begins at ``start``."""
        fit, model, cells = GroupFit(), self.model, self.design.cells
        solution = BlockSolution(
            rows, self.which[start:][: self.size], self.filters, model.subjects
        )
        of_conditions: dict[str, list[Scores]] = {term: [] for term in self.terms}
        for name, contrast in self.design.contrasts.items():
            everyone = solution.estimates(name)
            for term in self.terms:
                parts = [
                    (sign, fits, everyone if fits.all() else solution.estimates(name, fits))
                    for sign, fits in zip((1, -1), self.design.terms[term].within, strict=False)
                ]
                scores, fit.tests[TestKey(name, term)] = self._any_effect(term, parts)
                for feature, test in self._features(solution, name, term, parts):
                    fit.tests[TestKey(name, term, feature)] = test
                # A condition that some subjects lack would pass for a difference between them.
                if name in model.conditions and (term == MEAN or model.measuring(contrast).all()):
                    of_conditions[term].append(scores)
            for cell in self.cells:
                estimates = everyone if cell == MEAN else solution.estimates(name, cells[cell])
                fit.curves[CurveKey(name, cell)] = group_curves(model, contrast, estimates)
        for term, conditions in of_conditions.items():
            if conditions and self.weights.keys() >= set(model.conditions):
                key = TestKey(omnibus_name(model.conditions), term)
                fit.tests[key] = self._omnibus(term, conditions, rows)
        by_term = sorted(fit.tests, key=lambda key: list(self.terms).index(key.term))
        return GroupFit({key: fit.tests[key] for key in by_term}, fit.curves)

    def _any_effect(self, term: str, parts: list[Part]) -> tuple[Scores, TestResult]:
        """Test for an effect of any shape."""
        odds, first = self.model.log_odds, parts[0][2]
        if term == MEAN:
            values = weighted_scores(first.matched, first.variance[0], odds)
            scores = Scores(values[None], first.variance[:1].copy(), first.present)
            return scores, one_sample_test(values, first.present, self.signs)
        scores = Scores(
            np.sum([sign * estimates.comparable for sign, _, estimates in parts], axis=0),
            np.sum([estimates.variance[1:] for _, _, estimates in parts], axis=0),
            np.all([estimates.present for _, _, estimates in parts], axis=0),
        ).chosen(odds, self.terms[term])
        return scores, scores.test(self.terms[term], self.signs)

    def _features(
        self, solution: BlockSolution, name: str, term: str, parts: list[Part]
    ) -> Iterator[tuple[Feature, TestResult]]:
        """Yield the test of each feature that a term can have. A joint test of levels has none."""
        design, two_sided = self.terms[term], len(self.sides[name]) == 2
        if term == MEAN and not two_sided:
            estimates, odds = parts[0][2], self.model.log_odds[:UNIMODAL]
            scores = weighted_scores(estimates.matched[:UNIMODAL], estimates.variance[0], odds)
            yield AMPLITUDE, one_sample_test(scores, estimates.present, self.signs)
        elif design.tested.shape[1] == 1:
            responses = whole = [Response(s, e.coefficients, e.variance[0]) for s, _, e in parts]
            if two_sided:
                sides = (
                    (sign * side, solution.estimates((name, side), fits))
                    for sign, fits, _ in parts
                    for side in (1, -1)
                )
                responses = [Response(s, e.coefficients, e.variance[0]) for s, e in sides]
            comparison = Comparison(self.bases[name], responses, design, self.signs)
            yield AMPLITUDE, comparison.amplitude(whole)
            compares = len(responses) > 1 or design.is_difference  # One mean has no delay.
            if compares and self.model.unreliable.isdisjoint(self.weights[name]):
                yield from ((f, comparison.ratio(f)) for f in FEATURES if f.ratio)

    def _omnibus(self, term: str, conditions: list[Scores], rows: Array) -> TestResult:
        """Test all conditions together. The mean also tries one response to all of them."""
        if term != MEAN:
            return omnibus_scores(conditions, self.terms[term]).test(self.terms[term], self.signs)
        mapping, variance = self.model.common_response
        matched, (variance,) = pool_sessions(
            (mapping @ rows[:, :, :-1].mT).swapaxes(0, 1),
            variance[:, None] * rows[None, ..., -1],
            self.model.subjects,
        )
        common = weighted_scores(matched, variance, self.model.log_odds)
        scores = np.array([*(condition.values[0] for condition in conditions), common])
        present = np.array([*(condition.present for condition in conditions), variance > 0])
        return one_sample_test(*blended(scores, present), self.signs)


def passes(
    model: JointModel,
    design: SecondLevelDesign,
    rows_of: Callable[[int], Array],
    n_permutations: int = GroupSettings.sign_flips,
    seed: int = 0,
) -> Iterator[Pass]:
    """Yield the passes that a design needs. ``rows_of`` gives one fit's rows in every voxel."""
    signs = sign_flips(model.n_subjects, n_permutations, seed)
    levels = model.levels(rows_of, np.ones(len(model.subjects)))
    yield Pass(model, design, levels, signs, mean=True)
    if design.names:
        levels = np.max([levels, *(model.levels(rows_of, w) for w in design.directions())], axis=0)
        yield Pass(model, design, levels, signs, mean=False)


def fit_group(
    model: JointModel,
    design: SecondLevelDesign,
    rows: Array,
    n_permutations: int = GroupSettings.sign_flips,
    seed: int = 0,
    threads: int = 1,
) -> GroupFit:
    """Fit all voxels in memory. ``group.maps`` streams the same passes from disk."""
    fit = GroupFit()
    for step in passes(model, design, rows.__getitem__, n_permutations, seed):

        def block(start: int, step: Pass = step) -> GroupFit:
            part = step.fit(rows[:, step.order[start : start + step.size]], start)
            part.tests.update({key: replace(t, null_maps=None) for key, t in part.tests.items()})
            return part

        blocks, back = map_threads(block, step.starts, threads), np.argsort(step.order)
        for key in blocks[0].tests:
            joined = np.hstack([b.tests[key].rows() for b in blocks])[:, back]
            fit.tests[key] = TestResult.of_rows(joined, [b.tests[key].null_log_p for b in blocks])
        for name in blocks[0].curves:
            fit.curves[name] = GroupCurves.joined([b.curves[name] for b in blocks], back)
    return fit


def maps_of(key: TestKey, test: TestResult, fdr_level: float) -> dict[str, Array]:
    """Return a group test's maps by their ``stat-``. A test that fails everywhere has none."""
    maps = {"count": test.n} if key == TestKey(key.contrast) else {}
    if np.isfinite(test.log_p).any() or key.feature.ratio:
        maps |= test.maps(key.feature, fdr_level)
    has_correlation = key.feature == ANY and np.isfinite(test.correlation).any()
    return maps | ({"r": test.correlation} if has_correlation else {})


def between_regions(
    model: JointModel, rows: Array, condition: str, pairs: Array
) -> dict[Feature, TestResult]:
    """Test the ratio features of each pair's first region less its second, within subjects."""
    design = build_design(model.subjects, [condition])
    step = next(passes(model, design, rows.__getitem__, 2))
    solution = BlockSolution(rows[:, step.order], step.which, step.filters, model.subjects)
    estimates = solution.estimates(condition)
    responses = [
        Response(sign, estimates.coefficients[..., regions], estimates.variance[0][:, regions])
        for sign, regions in zip((1, -1), np.argsort(step.order)[pairs.T], strict=True)
    ]
    comparison = Comparison(step.bases[condition], responses, step.terms[MEAN], step.signs)
    return {feature: comparison.ratio(feature) for feature in FEATURES if feature.ratio}
