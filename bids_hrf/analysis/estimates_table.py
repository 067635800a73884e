"""The table ``desc-estimates``, which has each subject's unshrunken features in each region.

All subjects, sessions and conditions of a region are read against one reference response, with the
same weights. So equal responses have equal expected values whatever their noise, and the table may
be analysed with any other tool. Arrays are (conditions x rows x regions), where a row is one
session of one subject.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FURTHEST, PEAKS, FeatureBasis, Reference
from bids_hrf.inference.features import (
    AMPLITUDE,
    DELAY,
    RATIOS,
    measurable_features,
    ratio_readouts,
    seconds_per_ratio,
)
from bids_hrf.inference.joint_model import JointModel, Metric
from bids_hrf.inference.results import NOTES, Missing
from bids_hrf.inference.second_level.design import SecondLevelDesign
from bids_hrf.inference.tails import CLEAR_Z


class _Curves:
    """Holds each row's curves and their covariance, pooled over its fits by their precision."""

    def __init__(self, model: JointModel, rows: Array, owners: Array) -> None:
        contrasts = {name: {name: 1.0} for name in model.conditions}
        patterns, pattern = model.patterns(model.levels(rows.__getitem__, np.ones(len(rows))))
        members, size = np.eye(owners.max() + 1)[:, owners], len(model.basis)
        self.variance = np.zeros((len(contrasts), len(members), rows.shape[1]))
        self.values = np.zeros((*self.variance.shape, size))
        self._covariance = np.zeros((*self.values.shape, size), np.float32)
        self.metric = Metric(*np.zeros((2, rows.shape[1], size, size)))
        for index in np.unique(pattern):
            at = pattern == index
            mapping, filters = model.filters(patterns[index], contrasts)
            solution, noise = rows[:, at, :-1] @ mapping.mT, rows[:, at, -1]
            for condition, each in enumerate(filters.values()):
                variance = each.variance * noise
                weights = 1 / np.where(variance > 0, variance, np.inf)
                weights /= (members @ weights + 1e-300)[owners]
                curves = solution[..., each.columns] @ each.curves[:, 0].mT
                covariance = np.einsum("fv,fkl->fvkl", noise, each.covariance()[:, 0, :, 0])
                self.variance[condition][:, at] = members @ (weights**2 * variance)
                self.values[condition][:, at] = np.tensordot(
                    members, weights[..., None] * curves, 1
                )
                self._covariance[condition][:, at] = np.tensordot(
                    members, weights[..., None, None] ** 2 * covariance, 1
                )
                for total, matrix in zip(self.metric, each.metric, strict=True):
                    total[at] += matrix / len(filters)

    def read(self, weights: Array) -> tuple[Array, Array]:
        """Return what weights (... x regions x K) read from each curve, and its variance."""
        spread = (self._covariance @ weights[..., None])[..., 0]
        return (self.values * weights).sum(axis=-1), np.abs((spread * weights).sum(axis=-1))


def _expected(alpha: Array, variance: Array, shares: Array) -> tuple[Array, Array]:
    """Return each row's amplitude as empirical Bayes expects it, and whether that is clear.

    Ratios are divided by this, because a weak subject's own amplitude may be near zero.
    """

    def mean(values: Array) -> Array:
        return (shares * values).sum(axis=1, keepdims=True)

    between = np.maximum(mean((alpha - mean(alpha)) ** 2 - variance), 0)
    own = between / (between + variance + 1e-300)
    expected = own * alpha + (1 - own) * mean(alpha)
    error = own * variance + (1 - own) ** 2 * mean(shares * (between + variance))
    return expected, (shares > 0) & (expected**2 > CLEAR_Z**2 * error)


def estimates_table(
    model: JointModel, design: SecondLevelDesign, rows: Array, titles: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each participant, session, region and condition that has data.

    A ratio feature is the reference's own value plus ``r + (β - r α) / α̂``, as in the tests.
    """
    owners = design.fits.groupby(list(design.fits), sort=False, dropna=False).ngroup().to_numpy()
    curves, basis = _Curves(model, rows, owners), FeatureBasis(model)
    present, metric, regions = curves.variance > 0, curves.metric, np.arange(len(titles))
    shares = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    means = (curves.values * shares[..., None]).sum(axis=1)
    of_means = (curves.variance * shares**2).sum(axis=1)
    scores = (means / np.sqrt(of_means + 1e-300)[..., None]).transpose(1, 2, 0)
    peak = basis.plausible(basis.likeliest(scores, metric, regions))
    reading, of_reading = (x[regions, peak] for x in basis.amplitude(metric))
    alpha, of_alpha = curves.read(reading)
    expected, clear = _expected(alpha, of_alpha, shares)
    own = [
        basis.likeliest(score, metric, regions) for score in np.split(scores, len(means), axis=2)
    ]
    near = (np.abs(PEAKS[own] - PEAKS[peak]) <= FURTHEST) & (basis.plausible(np.array(own)) == own)
    old = np.isin(model.conditions, list(model.unreliable))[:, None, None]
    reason = np.select(
        [old, ~clear, ~near[:, None]], [Missing.OLD_FORMAT, Missing.UNCLEAR, Missing.APART]
    )
    inverse = (reason == 0) / np.where(reason == 0, expected, 1)

    # The reference is the mean of the clear curves, each counted by its squared z.
    weights = (reason == 0) * expected / (curves.variance + 1e-300)
    information = (weights * expected).sum(axis=(0, 1)) + 1e-12
    mean = (curves.values * weights[..., None]).sum(axis=(0, 1)) / information[:, None]
    reference = Reference.of(basis, peak, mean, 1 / information, metric)

    measured = measurable_features(basis, {name: {name: 1.0} for name in model.conditions})
    features = [f for f in RATIOS if any(f in each for each in measured.values())]
    units = np.array([1 / model.scales.get(name, 1.0) for name in model.conditions])[:, None, None]
    values = {AMPLITUDE: (alpha * units, np.sqrt(of_alpha) * units)}
    values |= dict.fromkeys(RATIOS, (np.nan * alpha, np.nan * alpha))
    for feature, readout in (
        ratio_readouts(features, reference, metric) if features else {}
    ).items():
        beta = curves.read(readout.weights)[0]
        ratio = (beta * inverse).sum(axis=1) / ((alpha * inverse).sum(axis=1) + 1e-300)
        apart, variance = curves.read((readout.weights - ratio[..., None] * reading)[:, None])
        estimate = ratio[:, None] + apart * inverse
        scale = np.where(reason == 0, 1, np.nan)
        scale[[feature not in each for each in measured.values()]] = np.nan
        if feature == DELAY:
            scale *= seconds_per_ratio(2 * estimate, np.sqrt(of_reading / readout.variance))
        se = np.sqrt(variance) * np.abs(inverse)
        values[feature] = feature.value(reference) + estimate * scale, se * scale
    incomplete = np.isnan([estimate for estimate, _ in values.values()]).any(axis=0)
    reason = np.where((reason == 0) & incomplete, Missing.FEATURE, reason)

    row, region, condition = np.nonzero(present.transpose(1, 2, 0))
    fits, at = np.unique(owners, return_index=True)[1][row], (condition, row, region)
    table = design.fits.iloc[fits].reset_index(drop=True)
    table["roi"] = [titles[index] for index in region.tolist()]
    table["condition"] = np.array(model.conditions)[condition]
    for feature, (estimate, se) in values.items():
        table[feature.column], table[f"{feature.column}_se"] = estimate[at], se[at]
    covariates = design.covariates.iloc[fits].reset_index(drop=True)
    for name, column in covariates.items():
        table[f"{name}_covariate" if name in (*table, "note") else name] = column
    return table.assign(note=[NOTES[each] if each else None for each in reason[at]])
