"""Fit the second-level model: test each term of a design, and estimate each cell's mean curve.

The input is ``rows`` (fits x voxels x CK + 1), laid out by ``JointModel.rows``. The mean and the
other terms are fitted in separate passes, each with its own priors: a condition that rises in one
group and falls in the other is silent on average, but must be free to differ between the groups.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.combination import with_shape
from bids_hrf.inference.feature_basis import FeatureBasis
from bids_hrf.inference.features import (
    AMPLITUDE,
    ANY,
    FEATURES,
    RATIOS,
    Feature,
    measurable_features,
)
from bids_hrf.inference.joint_model import JointModel
from bids_hrf.inference.results import MEAN, Missing, TestKey, TestResult
from bids_hrf.inference.second_level.any_difference import Scores, omnibus_scores
from bids_hrf.inference.second_level.comparisons import Comparison, Response
from bids_hrf.inference.second_level.curves import GroupCurves, group_curves
from bids_hrf.inference.second_level.design import SecondLevelDesign
from bids_hrf.inference.second_level.one_sample import blended, one_sample_test, weighted_scores
from bids_hrf.inference.second_level.permutation import sign_flips
from bids_hrf.inference.second_level.regression import Regression
from bids_hrf.inference.second_level.subjects import BlockSolution, SubjectEstimates, pool_sessions
from bids_hrf.model.contrasts import omnibus_name
from bids_hrf.settings import GroupSettings
from bids_hrf.threads import map_threads

BLOCK_VALUES = 2**22  # A block holds about this many fits x coefficients x voxels.


class Part(NamedTuple):
    """Holds one side of a term: its sign, and the subjects' estimates from that side's fits."""

    sign: int
    estimates: SubjectEstimates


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
        self,
        model: JointModel,
        design: SecondLevelDesign,
        levels: Array,
        signs: Array,
        mean: bool,
        features: Sequence[Feature],
    ) -> None:
        self.model, self.design, self.signs = model, design, signs
        self.features = (ANY, *features)
        self.terms = {
            name: term.between.take(design.first_fits)
            for name, term in design.terms.items()
            if mean == (name == MEAN)
        }
        self.cells = [name for name in design.cells if mean == (name == MEAN)]
        self.weights = {name: model.scaled(w)[0] for name, w in design.contrasts.items()}
        self.basis = FeatureBasis(model)
        self.measurable = measurable_features(self.basis, self.weights)
        patterns, pattern = model.patterns(levels)
        self.filters = lru_cache(2)(lambda index: model.filters(patterns[index], self.weights))
        self.order = np.argsort(pattern, kind="stable")
        self.pattern = pattern[self.order]
        self.size = int(np.clip(BLOCK_VALUES // (len(model.subjects) * model.size), 64, 4_096))
        self.starts = range(0, len(pattern), self.size)

    def fit(self, rows: Array, start: int) -> GroupFit:
        """Fit the block of rows that begins at ``start``."""
        fit, model, cells = GroupFit(), self.model, self.design.cells
        solution = BlockSolution(
            rows, self.pattern[start:][: self.size], self.filters, model.subjects
        )
        of_conditions: dict[str, list[Scores]] = {term: [] for term in self.terms}
        for name, contrast in self.design.contrasts.items():
            everyone = solution.estimates(name)
            for term in self.terms:
                parts = [
                    Part(sign, everyone if fits.all() else solution.estimates(name, fits))
                    for sign, fits in zip((1, -1), self.design.terms[term].within, strict=False)
                ]
                scores, any_effect = self._any_effect(term, parts)
                tests = with_shape({ANY: any_effect} | self._features(name, term, parts))
                if self.terms[term].tested.shape[1] > 1:  # A joint test of levels has no sign.
                    tests = {feature: t for feature, t in tests.items() if not feature.signed}
                fit.tests.update(
                    {TestKey(name, term, f): t for f, t in tests.items() if f in self.features}
                )
                # A covariate's omnibus test leaves out a condition that some subjects lack.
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
        return GroupFit({key: permuted(fit.tests[key], self.signs) for key in by_term}, fit.curves)

    def _any_effect(self, term: str, parts: list[Part]) -> tuple[Scores, TestResult]:
        """Test for an effect of any shape."""
        odds, first = self.model.log_odds, parts[0].estimates
        if term == MEAN:
            values = weighted_scores(first.matched, first.variance[0], odds)
            scores = Scores(values[None], first.variance[:1].copy(), first.present)
            return scores, one_sample_test(values, first.present)
        scores = Scores(
            np.sum([sign * estimates.comparable for sign, estimates in parts], axis=0),
            np.sum([estimates.comparable_variance for _, estimates in parts], axis=0),
            np.all([estimates.present for _, estimates in parts], axis=0),
        ).chosen(odds, self.terms[term])
        return scores, scores.test(self.terms[term])

    def _features(self, name: str, term: str, parts: list[Part]) -> dict[Feature, TestResult]:
        """Test the amplitude, and the ratio features if there are responses to compare."""
        design, first = self.terms[term], parts[0].estimates
        responses = whole = [Response(sign, e.curves[0], e.variance[0]) for sign, e in parts]
        if len(first.curves) > 1:
            responses = [
                Response(sign * side, e.curves[at], e.variance[at])
                for sign, e in parts
                for at, side in ((1, 1), (2, -1))
            ]
        metrics = first.metric(), first.metric("side_metric")
        comparison = Comparison(self.basis, responses, design, *metrics, first.pattern)
        unit = self.model.scaled(self.design.contrasts[name])[1]
        tests = {AMPLITUDE: comparison.amplitude(whole).scaled(unit)}
        if comparison.compares and self.model.unreliable.isdisjoint(self.weights[name]):
            tests |= comparison.ratios(self.measurable[name])
        elif comparison.compares:
            n = tests[AMPLITUDE].n
            tests |= dict.fromkeys(RATIOS, TestResult.missing(0 * n + Missing.OLD_FORMAT, n))
        return tests

    def _omnibus(self, term: str, conditions: list[Scores], rows: Array) -> TestResult:
        """Test all conditions together. The mean also tries one response to all of them."""
        if term != MEAN:
            return omnibus_scores(conditions, self.terms[term]).test(self.terms[term])
        mapping, variance = self.model.common_response
        matched, (variance,) = pool_sessions(
            (mapping @ rows[:, :, :-1].mT).swapaxes(0, 1),
            variance[:, None] * rows[None, ..., -1],
            self.model.subjects,
        )
        common = weighted_scores(matched, variance, self.model.log_odds)
        scores = np.array([*(condition.values[0] for condition in conditions), common])
        present = np.array([*(condition.present for condition in conditions), variance > 0])
        return one_sample_test(*blended(scores, present))


def permuted(test: TestResult, signs: Array) -> TestResult:
    """Return the test with each permutation's least log p."""
    null = test.null_maps.least_log_p(signs) if test.null_maps else np.zeros(len(signs))
    return replace(test, null_log_p=null)


def passes(
    model: JointModel,
    design: SecondLevelDesign,
    rows_of: Callable[[int], Array],
    n_permutations: int = GroupSettings.sign_flips,
    seed: int = 0,
    features: Sequence[Feature] = FEATURES,
) -> Iterator[Pass]:
    """Yield the passes that a design needs. ``rows_of`` gives one fit's rows in every voxel."""
    signs = sign_flips(model.n_subjects, n_permutations, seed)
    levels = model.levels(rows_of, np.ones(len(model.subjects)))
    yield Pass(model, design, levels, signs, True, features)
    if design.names:
        levels = np.max([levels, *(model.levels(rows_of, w) for w in design.directions())], axis=0)
        yield Pass(model, design, levels, signs, False, features)


def fit_group(
    model: JointModel,
    design: SecondLevelDesign,
    rows: Array,
    n_permutations: int = GroupSettings.sign_flips,
    seed: int = 0,
    threads: int = 1,
) -> GroupFit:
    """Test every feature of voxels in memory. ``group.maps`` streams the same passes from disk."""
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
    """Return a group test's maps by their ``stat-``.

    A term that fails everywhere has none, but maps of shapes are kept even if no voxel is clear.
    """
    maps = {"count": test.n} if key == TestKey(key.contrast) else {}
    expected = key.feature not in (ANY, AMPLITUDE) and np.all(test.reason != Missing.OLD_FORMAT)
    if np.isfinite(test.log_p).any() or expected:
        maps |= test.maps(key.feature, fdr_level)
    has_correlation = key.feature == ANY and np.isfinite(test.correlation).any()
    return maps | ({"r": test.correlation} if has_correlation else {})


def between_regions(
    model: JointModel, rows: Array, condition: str, pairs: Array
) -> dict[Feature, TestResult]:
    """Test the shape of each pair's first region against its second, within subjects.

    All regions get the same priors, the weakest that any of them needs.
    """
    levels = model.levels(rows.__getitem__, np.ones(len(rows))).max(axis=0)
    filters = model.filters(levels, contrasts := {condition: {condition: 1.0}})
    solution = BlockSolution(rows, np.zeros(rows.shape[1], int), lambda _: filters, model.subjects)
    estimates = solution.estimates(condition)
    each = Response(1, estimates.curves[0], estimates.variance[0])
    responses = [each.take(pairs[:, 0]), replace(each.take(pairs[:, 1]), sign=-1)]
    design, pattern = Regression.of_mean(model.n_subjects), np.zeros(len(pairs), int)
    metric, basis = estimates.metric(), FeatureBasis(model)
    features = measurable_features(basis, contrasts)[condition]
    return with_shape(
        Comparison(basis, responses, design, metric, metric, pattern).ratios(features)
    )
