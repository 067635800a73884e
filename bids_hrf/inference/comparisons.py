"""Compare responses within one fit: a contrast's size and delay, and delays between regions.

They rest on the fit's summary, solved as the group would solve it, so no estimator's prior has a
part in them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.inference.group.pooling import Pool, Weights
from bids_hrf.inference.group.yardstick import Yardstick
from bids_hrf.inference.sufficient import SufficientStatistics
from bids_hrf.inference.tails import z_of_t
from bids_hrf.model.contrasts import Contrast, sides_of

CLEAR_Z = 3.3  # that each side's size must reach, for it to have a latency
_BLOCK = 8_192


@dataclass(frozen=True)
class Compared:
    """A contrast's ``stats``, its nearly unshrunken ``curve`` and ``variance`` (lags x voxels)."""

    curve: Array
    variance: Array
    stats: dict[str, Array]


class OneFit:
    """A summary, ready to give any weighted sums of its conditions with their covariance."""

    def __init__(self, summary: SufficientStatistics, dof: int, peak: float | None = None) -> None:
        known, self.dof, self.peak = summary.information, dof, peak
        self.pool = Pool([known], [0], known.conditions)
        self.rows = self.pool.rows(0, summary.coefficients, summary.noise)
        self.patterns, self.which = self.pool.patterns(
            self.pool.levels(lambda _: self.rows, np.ones(1))
        )
        inverse = np.linalg.inv(known.gram + np.diag(known.ridge))
        self._covariance = inverse @ known.gram @ inverse

    def blocks(self, effects: list[Weights]) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield voxels, coefficients (E x K x voxels), their covariance and each voxel's noise.

        The covariance (E x K x E x K) is for noise of unit variance.
        """
        count = self.pool.n_modes
        for index in np.unique(self.which):
            mapping, filters = self.pool.filters(self.patterns[index], effects)
            matrix = np.vstack([f.matrix[0, -count:] @ mapping[0, f.columns] for f in filters])
            covariance = (matrix @ self._covariance @ matrix.T).reshape(2 * (len(effects), count))
            own = np.flatnonzero((self.which == index) & (self.rows[:, -1] > 0))
            for voxels in np.array_split(own, 1 + len(own) // _BLOCK):
                rows = self.rows[voxels]
                values = (matrix @ rows[:, :-1].T).reshape(len(effects), count, len(voxels))
                yield voxels, values, covariance, rows[:, -1]

    def compare(self, contrast: Contrast) -> Compared:
        """Return the curve; with two sides, also the tests of size and delay."""
        weights, unit = self.pool.scaled(contrast.weights)
        sides: list[Weights] = [side for _, side in sides_of(weights)]
        modes, size = self.pool.modes, len(self.rows)
        curve, variance = np.full((2, modes.shape[1], size), np.nan, np.float32)
        found = Compared(curve, variance, {})
        stats = np.full((4, size), np.nan, np.float32)
        stick = Yardstick(self.pool, sides, self.peak)
        apart = all(self.pool.measuring(side).all() for side in sides)
        effects = [weights, *sides] if self.pool.measuring(weights).all() else []
        for voxels, values, covariance, noise in self.blocks(effects) if effects else ():
            found.curve[:, voxels] = modes.T @ values[0] * unit
            found.variance[:, voxels] = np.outer(
                (modes * (covariance[0, :, 0] @ modes)).sum(0), noise * unit**2
            )
            if len(sides) == 2:
                own = covariance[1:, :, 1:]
                variances = np.outer(_quadratic(stick.match[stick.usual], own).diagonal(), noise)
                chosen = stick.for_size(values[1:], variances * apart)
                error = np.sqrt(
                    ((stick.size @ covariance[0, :, 0]) * stick.size).sum(1)[chosen] * noise
                )
                stats[0, voxels] = np.einsum("vk,kv->v", stick.size[chosen], values[0]) / error
                if apart:
                    chosen = stick.choose(values[1:], variances)
                    stats[1:3, voxels] = _delay(stick, chosen, values[1:], own, noise)
        if len(sides) == 2:
            stats[0], stats[3] = z_of_t(stats[0], self.dof), z_of_t(stats[1] / stats[2], self.dof)
            found.stats.update(zip(("zsigned", "delay", "delaysd", "zdelay"), stats, strict=True))
        return found

    def between(self, condition: str, pairs: Array, correlations: Array) -> Array:
        """Return delay and sd (2 x pairs) of each pair's first "voxel" after its second.

        ``correlations`` are those of the pairs' noise.
        """
        effect = {condition: 1.0}
        stick, size = Yardstick(self.pool, [effect], self.peak), self.pool.n_modes
        values, errors = np.zeros((size, len(self.rows))), np.zeros((len(self.rows), size, size))
        for voxels, own, covariance, noise in self.blocks([effect]):
            values[:, voxels], errors[voxels] = own[0], noise[:, None, None] * covariance[0, :, 0]
        usual = stick.match[stick.usual]
        curves = values[:, pairs.T].transpose(1, 0, 2)
        chosen = stick.choose(curves, (usual @ errors @ usual)[pairs.T])
        readings = np.stack([stick.amplitude[chosen], stick.shift[chosen]], axis=1)
        ratios, sds = zip(
            *(
                _ratio(
                    np.einsum("vrk,kv->rv", readings, values[:, own]),
                    readings @ errors[own] @ readings.mT,
                )[:2]
                for own in pairs.T
            ),
            strict=True,
        )
        variance = sds[0] ** 2 + sds[1] ** 2 - 2 * correlations * sds[0] * sds[1]
        delay = np.where(stick.suits(chosen, curves), ratios[0] - ratios[1], np.nan)
        return np.array([delay, np.sqrt(variance)]) * stick.straightened(chosen, delay)


def _quadratic(reading: Array, covariance: Array) -> Array:
    return np.einsum("k,ekfl,l->ef", reading, covariance, reading)


def _ratio(readings: Array, covariance: Array) -> tuple[Array, Array, Array]:
    """Return β / α, its sd and its gradient (voxels x 2), for α and β (2 x voxels).

    ``covariance`` is (voxels x 2 x 2). All are NaN where α is not clear.
    """
    size = np.where(readings[0] ** 2 > CLEAR_Z**2 * covariance[:, 0, 0], readings[0], np.nan)
    gradient = np.column_stack([-readings[1] / size**2, 1 / size])
    return (
        readings[1] / size,
        np.sqrt(np.einsum("vr,vrs,vs->v", gradient, covariance, gradient)),
        gradient,
    )


def _delay(
    stick: Yardstick, chosen: Array, values: Array, covariance: Array, noise: Array
) -> Array:
    """Return ``β₁ / α₁ - β₂ / α₂`` and its sd by the delta method (2 x voxels)."""
    readings = np.stack([stick.amplitude, stick.shift], axis=1)
    errors = np.einsum("jrk,ekfl,jsl->jefrs", readings, covariance, readings, optimize=True)
    errors = errors[chosen] * noise[:, None, None, None, None]
    read = np.einsum("vrk,ekv->erv", readings[chosen], values)
    first, second = (_ratio(read[side], errors[:, side, side]) for side in (0, 1))
    shared = np.einsum("vr,vrs,vs->v", first[2], errors[:, 0, 1], second[2])
    delay, error = first[0] - second[0], np.sqrt(first[1] ** 2 + second[1] ** 2 - 2 * shared)
    delay[~stick.suits(chosen, values)] = np.nan
    return np.array([delay, error]) * stick.straightened(chosen, delay)
