"""The table ``desc-estimates``, which has each subject's unshrunken features in each region.

All subjects, sessions and conditions of a region are read against one reference response, moved to
their latency where that clearly differs. So equal responses have equal expected values whatever
their noise, and the table may be analysed with any other tool. Arrays are (conditions x rows x
regions), where a row is one session of one subject.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.inference.feature_basis import FURTHEST, FeatureBasis, believed
from bids_hrf.inference.features import (
    AMPLITUDE,
    RATIOS,
    measurable_features,
    ratio_readouts,
)
from bids_hrf.inference.joint_model import JointModel, Metric
from bids_hrf.inference.reference_curve import Reference
from bids_hrf.inference.results import NOTES, Missing
from bids_hrf.inference.second_level.design import SecondLevelDesign
from bids_hrf.inference.tails import CLEAR_Z

_CURVES_AT_ONCE = 20_000  # each has several K x K matrices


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


def _peaks(basis: FeatureBasis, curves: _Curves, shares: Array) -> tuple[Array, Array]:
    """Return the peak at which each curve is read, and whether it is near the region's.

    The region's peak has the largest sum of squares over all curves. A condition leaves it only as
    far as it clearly must, and a row leaves its condition's peak in the same way.
    """
    regions, size = np.arange(shares.shape[2]), curves.values.shape[-1]
    means = (curves.values * shares[..., None]).sum(axis=1)
    of_means = (curves.variance * shares**2).sum(axis=1)
    scores = curves.values / np.sqrt(curves.variance + 1e-300)[..., None]
    scores = scores.reshape(-1, len(regions), size).transpose(1, 2, 0)
    peaks = shared = basis.plausible(basis.likeliest(scores, curves.metric, regions))
    near = np.ones(shares.shape, bool)
    for values, variance in ((means, of_means), (curves.values, curves.variance)):
        flat = values.reshape(-1, len(regions), size), variance.reshape(-1, len(regions))
        found = basis.own_peaks(*flat, curves.metric, regions)
        own, error, _ = (each.reshape(len(means), -1, len(regions)) for each in found)
        usable = basis.inside(own) & (np.abs(own - shared) <= FURTHEST)
        near &= usable | np.isinf(error)
        peaks = peaks + np.round((own - peaks) * usable * believed(own - peaks, error)).astype(int)
    return peaks, near


def _features(model: JointModel, curves: _Curves) -> dict[str, Array]:
    """Return the columns of the features, and the ``reason`` why some are missing.

    A ratio feature is the reference's own value plus ``r + (β - r α) / α̂``, as in the tests.
    """
    basis, present, metric = FeatureBasis(model), curves.variance > 0, curves.metric
    shares = present / np.maximum(present.sum(axis=1, keepdims=True), 1)
    peaks, near = _peaks(basis, curves, shares)
    reading = basis.amplitude(metric).weights[np.arange(shares.shape[2]), peaks]
    alpha, of_alpha = curves.read(reading)
    units = np.array([1 / model.scales.get(name, 1.0) for name in model.conditions])[:, None, None]
    values = {AMPLITUDE: (alpha * units, np.sqrt(of_alpha) * units)}
    values |= dict.fromkeys(RATIOS, (np.nan * alpha, np.nan * alpha))

    expected, clear = _expected(alpha, of_alpha, shares)
    old = np.isin(model.conditions, list(model.unreliable))[:, None, None]
    reason = np.select([old, ~clear, ~near], [Missing.OLD_FORMAT, Missing.UNCLEAR, Missing.APART])
    inverse = (reason == 0) / np.where(reason == 0, expected, 1)
    squared_z = (reason == 0) * expected**2 / (curves.variance + 1e-300)
    rows = (peaks, curves.values * inverse[..., None], squared_z)
    flat_peaks, flat_curves, precisions = (x.reshape(-1, *x.shape[2:]) for x in rows)
    reference = Reference.of(basis, flat_peaks, flat_curves, precisions, metric)

    measured = measurable_features(basis, {name: {name: 1.0} for name in model.conditions})
    features = [f for f in RATIOS if any(f in each for each in measured.values())]
    readouts = ratio_readouts(features, reference, metric) if features else {}
    for feature, readout in readouts.items():
        weights = readout.weights.reshape(reading.shape)
        beta = curves.read(weights)[0]
        ratio = ((beta * inverse).sum(axis=1) / ((alpha * inverse).sum(axis=1) + 1e-300))[:, None]
        apart, variance = curves.read(weights - ratio[..., None] * reading)
        estimate = feature.value(reference).reshape(alpha.shape) + ratio + apart * inverse
        unmeasured = np.array([feature not in each for each in measured.values()])[:, None, None]
        estimate[unmeasured | (reason > 0)] = np.nan
        values[feature] = estimate, np.sqrt(variance) * np.abs(inverse) + 0 * estimate
    incomplete = np.isnan([estimate for estimate, _ in values.values()]).any(axis=0)
    columns: dict[str, Array] = {}
    for feature, (estimate, se) in values.items():
        columns |= {feature.column: estimate, f"{feature.column}_se": se}
    return columns | {"reason": np.where((reason == 0) & incomplete, Missing.FEATURE, reason)}


def estimates_table(
    model: JointModel, design: SecondLevelDesign, rows: Array, titles: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each participant, session, region and condition that has data."""
    owners = design.fits.groupby(list(design.fits), sort=False, dropna=False).ngroup().to_numpy()
    parts, size = [], max(_CURVES_AT_ONCE // (len(rows) * len(model.conditions)), 1)
    for start in range(0, len(titles), size):
        curves = _Curves(model, rows[:, start : start + size], owners)
        parts.append(_features(model, curves) | {"present": curves.variance > 0})
    columns = {name: np.concatenate([part[name] for part in parts], axis=2) for name in parts[0]}
    row, region, condition = np.nonzero(columns.pop("present").transpose(1, 2, 0))
    columns = {name: values[condition, row, region] for name, values in columns.items()}
    notes = [NOTES[reason] if reason else None for reason in columns.pop("reason")]
    fits = np.unique(owners, return_index=True)[1][row]
    table = design.fits.iloc[fits].reset_index(drop=True)
    table["roi"] = [titles[index] for index in region.tolist()]
    table = table.assign(condition=np.array(model.conditions)[condition], **columns)
    for name, column in design.covariates.iloc[fits].reset_index(drop=True).items():
        table[f"{name}_covariate" if name in (*table, "note") else name] = column
    return table.assign(note=notes)
