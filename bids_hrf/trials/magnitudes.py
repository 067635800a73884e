"""This module fits each trial's magnitude under a known curve (the lecture's trial variability).

A magnitude is its condition's mean, plus a linear trend over the repetitions in a run
(habituation), plus the trial's deviation. The deviations are random effects, so overlapping trials
share their signal as the data allow. Their sd is integrated out under a flat prior.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, field
from threading import Lock

import numpy as np

from bids_hrf.arrays import Array, softmax
from bids_hrf.model.design import Design
from bids_hrf.model.noise import NoiseFit, NoiseModel
from bids_hrf.model.whitening import Cleaner

MIN_TREND_TRIALS = 4  # in some run
MAX_TRIALS = 3_000  # in one run
ALONE_BYTES = 2**26  # larger fits take turns, so that threads do not multiply their memory
_TURN = Lock()
_RATIOS = np.geomspace(1e-2, 1e6, 33)  # the deviations' variance over that of a lone trial's fit


@dataclass(frozen=True)
class Magnitudes:
    """This holds each run's trial magnitudes and their standard errors.

    ``trend`` is each condition's change per repetition, or NaN. ``slopes`` gives for each predictor
    the number of trials, the slope, its standard error and its degrees of freedom.
    """

    values: list[Array]
    errors: list[Array]
    trend: Array
    trend_error: Array
    slopes: dict[str, tuple[int, float, float, int]] = field(default_factory=dict)


def magnitude_bytes(scans: Sequence[int], trials: Sequence[int], n_conditions: int) -> int:
    """Return the memory that one series' magnitudes take, given each run's scans and trials."""
    cells = [rows * columns for rows, columns in zip(scans, trials, strict=True)]
    rank = max(map(min, scans, trials))
    effects = 2 * n_conditions if n_conditions <= sum(scans) / 8 else 1
    of_ratios = len(_RATIOS) * (effects + 2) * (3 * sum(trials) + 4 * effects)
    return 8 * (3 * sum(cells) + 3 * max(cells) + 4 * rank**2 + of_ratios)


def trial_magnitudes(
    series: Sequence[Array],
    design: Design,
    shapes: Array,
    noise: NoiseFit,
    delays: Array,
    predictors: Mapping[str, Array],
) -> Magnitudes:
    """Fit the magnitudes of one series (each run's scans), as multiples of ``shapes``.

    ``shapes`` is (conditions x free lags). ``noise`` is the noise of this series alone, and
    ``delays`` its slice time in each run. ``predictors`` have a value for each trial of all runs.
    Each is tested as a fixed effect, because the magnitudes themselves are shrunken, and a
    regression on them would understate both the slope and its error.
    """
    scans, trials = [len(data) for data in series], [len(run.events.onset) for run in design.runs]
    large = magnitude_bytes(scans, trials, len(design.conditions)) > ALONE_BYTES
    with _TURN if large else nullcontext():
        return _fit_magnitudes(series, design, shapes, noise, delays, predictors)


def _fit_magnitudes(
    series: Sequence[Array],
    design: Design,
    shapes: Array,
    noise: NoiseFit,
    delays: Array,
    predictors: Mapping[str, Array],
) -> Magnitudes:
    fixed, trended = _fixed_effects(design)
    columns = [
        np.column_stack([data, design.trial_regressors(shapes, run, delays[run])]) / scale
        for run, (data, scale) in enumerate(zip(series, noise.run_scales, strict=True))
    ]
    # The curve's fit took the trials' variation for slow noise, so weaker models are tried too.
    full = noise.models[noise.labels[0]]
    weaker = (NoiseModel.ar1(full.autocorrelation * share) for share in (0, 0.5))
    fits = (_Fit(columns, fixed, design, model) for model in dict.fromkeys([*weaker, full]))
    fit = max(fits, key=lambda fit: np.logaddexp.reduce(fit.given()[0]))
    effects, errors = fit.effects()
    n_means = len(effects) - trended.sum()
    trend = np.full((2, len(design.conditions)), np.nan)
    trend[:, trended] = effects[n_means:], errors[n_means:]
    penalty = fit.noise_variance * _shrinkage(effects, errors, n_means)
    ends = np.cumsum([len(run.events.onset) for run in design.runs])[:-1]
    values, errors = fit.magnitudes(penalty)
    means = np.vstack(fixed)[:, :n_means]
    slopes = {term: slope for term, x in predictors.items() if (slope := _slope(fit, means, x))}
    return Magnitudes(np.split(values, ends), np.split(errors, ends), trend[0], trend[1], slopes)


def _slope(fit: "_Fit", means: Array, predictor: Array) -> tuple[int, float, float, int] | None:
    """Fit one predictor beside the conditions' means; a trial without a value counts as average."""
    present = np.isfinite(predictor)
    values = np.where(present, predictor, 0)
    centred = present * (values - means @ (values @ means / np.maximum(present @ means, 1)))
    dof = int(present.sum() - (present @ means > 0).sum() - 1)
    if dof < 3 or centred @ centred <= 1e-18 * (values @ values):
        return None
    scale = np.abs(centred).max()
    effects, errors = fit.with_effects(np.column_stack([means, centred / scale])).effects()
    return int(present.sum()), effects[-1] / scale, errors[-1] / scale, dof


def _shrinkage(effects: Array, errors: Array, n_means: int) -> Array:
    """Return a prior precision for the trends and for the differences between the means.

    Those that the data do not support would only add their noise to every magnitude.
    """

    def precision(square: Array, variance: Array) -> Array:
        return 1 / np.maximum(square - 3 * variance, 1e-3 * variance)

    matrix = np.diag(precision(effects**2, errors**2))
    centring = np.eye(n_means) - 1 / n_means
    spread = ((centring @ effects[:n_means]) ** 2).sum() / max(n_means - 1, 1)
    matrix[:n_means, :n_means] = centring * precision(spread, np.median(errors[:n_means] ** 2))
    return matrix


def _fixed_effects(design: Design) -> tuple[list[Array], Array]:
    """Return each run's means and trends (trials x effects), and which conditions have a trend."""
    members = [np.eye(len(design.conditions))[design.columns(r)] for r in range(len(design.runs))]
    few = len(design.conditions) <= design.dof / 8  # else the trials share one mean
    trended = few & (np.max([m.sum(axis=0) for m in members], axis=0) >= MIN_TREND_TRIALS)
    fixed = []
    for run, member in zip(design.runs, members, strict=True):
        order, repetition = np.argsort(run.events.onset, kind="stable"), np.empty_like(member)
        repetition[order] = member[order].cumsum(axis=0)
        slope = member * (repetition - (member.sum(axis=0) + 1) / 2)
        fixed.append(np.hstack([member if few else np.ones((len(member), 1)), slope[:, trended]]))
    return fixed, trended


def _spectrum(regressors: Array) -> tuple[Array, Array]:
    """Return Λ and V of ``ZᵗZ = V Λ Vᵗ``. With more trials than scans, omit the null space."""
    if regressors.shape[1] <= len(regressors):
        strength, vectors = np.linalg.eigh(regressors.T @ regressors)
        return np.maximum(strength, 0), vectors
    strength, left = np.linalg.eigh(regressors @ regressors.T)
    seen = strength > 1e-13 * strength[-1]
    return strength[seen], regressors.T @ (left[:, seen] / np.sqrt(strength[seen]))


class _Fit:
    """This is the mixed model under one noise model, in the eigenbasis of each run's regressors.

    With Z the cleaned trial regressors, ``y = Z (F β + u) + noise`` and ``u ~ N(0, r σ² I)``. In
    the basis of ``ZᵗZ = V Λ Vᵗ``, ``values`` are Λ, ``scores`` VᵗZᵗy and ``fixed`` VᵗF (trials x
    effects). ``kept = 1 / (1 + r Λ)`` is (ratios r x trials), and β has the precision
    ``fixedᵗ Λ kept fixed``. Directions outside V have Λ = 0, and keep their prior.
    """

    def __init__(
        self, columns: list[Array], fixed: list[Array], design: Design, noise: NoiseModel
    ) -> None:
        self.vectors, values, scores = [], [], []
        self.total = self.offset = 0.0
        for run, both in zip(design.runs, columns, strict=True):
            clean = Cleaner(noise.whiten, run.nuisance)
            both = clean(both)
            strength, vectors = _spectrum(both[:, 1:])
            self.vectors.append(vectors)
            values.append(strength)
            scores.append(both[:, 0] @ both[:, 1:] @ vectors)
            self.total += both[:, 0] @ both[:, 0]
            self.offset -= clean.log_determinant + noise.log_determinant(len(both)) / 2
        self.values, self.scores = np.concatenate(values), np.concatenate(scores)
        self.fixed = np.vstack([v.T @ part for v, part in zip(self.vectors, fixed, strict=True)])
        self.of_trials = fixed
        self.dof = max(design.dof - self.fixed.shape[1], 3)
        self.ratios = _RATIOS[:, None] / (self.values.sum() / sum(map(len, fixed)) or 1.0)
        self.kept = 1 / (1 + self.ratios * self.values)
        density, _, _, residual = self.given()
        self.noise_variance = softmax(density) @ residual / self.dof

    def given(self, penalty: Array | float = 0.0) -> tuple[Array, Array, Array, Array]:
        """Return for each r the log posterior, the effects, their covariance and the residual."""
        information = (self.fixed.T * (self.values * self.kept)[:, None]) @ self.fixed
        np.einsum("gkk->gk", information)[:] += 1e-12 * information.max() + 1e-100
        information += penalty
        covariance, product = np.linalg.inv(information), (self.scores * self.kept) @ self.fixed
        effects = (covariance @ product[:, :, None])[:, :, 0]
        explained = (self.ratios * self.kept) @ self.scores**2 + (product * effects).sum(axis=1)
        residual = np.maximum(self.total - explained, 1e-13 * self.total)
        density = np.log(self.kept).sum(axis=1) - np.linalg.slogdet(information)[1]
        density += np.log(_RATIOS) - self.dof * np.log(residual)
        return density / 2 + self.offset, effects, covariance, residual

    def with_effects(self, fixed: Array) -> "_Fit":
        """Return the model with other fixed effects (trials of all runs x effects)."""
        parts = np.split(fixed, np.cumsum([len(vectors) for vectors in self.vectors])[:-1])
        other = copy(self)
        other.of_trials = parts
        other.fixed = np.vstack([v.T @ part for v, part in zip(self.vectors, parts, strict=True)])
        other.dof = max(self.dof + self.fixed.shape[1] - fixed.shape[1], 3)
        return other

    def _mixed(
        self, density: Array, residual: Array, means: Array, variances: Array
    ) -> tuple[Array, Array]:
        share, noise = softmax(density), residual[:, None] / (self.dof - 2)
        mean = share @ means
        return mean, np.sqrt(share @ (noise * np.abs(variances) + (means - mean) ** 2))

    def effects(self) -> tuple[Array, Array]:
        """Return the posterior mean and sd of the fixed effects."""
        density, effects, covariance, residual = self.given()
        return self._mixed(density, residual, effects, np.einsum("gkk->gk", covariance))

    def magnitudes(self, penalty: Array) -> tuple[Array, Array]:
        """Return the magnitudes' posterior mean and sd, given a prior precision of the effects."""
        density, effects, covariance, residual = self.given(penalty)
        gains = self.ratios * self.kept
        deviations = gains * (self.scores - self.values * (effects @ self.fixed.T))
        means, variances, first = [], [], 0
        for vectors, fixed in zip(self.vectors, self.of_trials, strict=True):
            rows = slice(first, first := first + vectors.shape[1])
            means.append(effects @ fixed.T + deviations[:, rows] @ vectors.T)
            learned = gains[:, rows] * self.values[rows]
            sensitivity = fixed - vectors @ (learned[:, :, None] * self.fixed[rows])
            conditional = self.ratios * (1 - learned @ vectors.T**2)
            variances.append(conditional + ((sensitivity @ covariance) * sensitivity).sum(axis=2))
        return self._mixed(density, residual, np.hstack(means), np.hstack(variances))
