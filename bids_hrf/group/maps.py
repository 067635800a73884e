"""Voxelwise group maps. One subject's curves are in memory at a time."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bids_hrf.across_fits import debiased, scaled_summaries
from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.group.cohort import Cohort
from bids_hrf.group.covariates import Covariate
from bids_hrf.inference.activation import TESTED_MODES
from bids_hrf.inference.group import Moments, group_test
from bids_hrf.inference.shape import curve_shape
from bids_hrf.inference.tails import fdr_discoveries
from bids_hrf.io import names
from bids_hrf.io.grids import Grid, Layout, read_onto
from bids_hrf.io.maps import MapWriter
from bids_hrf.io.stored import StoredFit
from bids_hrf.model.contrasts import Contrast, omnibus_name
from bids_hrf.notes import Note, name_some
from bids_hrf.settings import GroupSettings, ModelSettings

STRONGEST = 20
_CLEAR_Z = 3.09

SubjectCurves = dict[tuple[str, str], Array]


def strongest_voxels(z: Array, direction: Array) -> Array:
    """Return the voxels with the highest z that share the commoner sign, so that none cancels."""
    ranked = np.argsort(-z)[: min(2 * STRONGEST, np.isfinite(z).sum())]
    if (z > _CLEAR_Z).any():
        ranked = ranked[z[ranked] >= _CLEAR_Z]
    sign = np.sign(np.nansum(np.sign(direction[ranked]) * np.abs(z[ranked]))) or 1
    return ranked[~(direction[ranked] * sign < 0)][:STRONGEST]


def debiased_curves(fit: StoredFit, name: str, curves: Array) -> Array:
    """Return a stored fit's curves of a condition without the pull of its prior."""
    variance = np.array(fit.record["SummaryVariance"], float)[fit.conditions.index(name)]
    free_ends = fit.record["Settings"]["hrf_ends"] == "free"
    return debiased(curves, fit.summary(name), variance, fit.lags, free_ends)


class GroupMaps:
    """Combines a cohort on the commonest of its grids, over the union of its masks."""

    def __init__(
        self, cohort: Cohort, settings: GroupSettings, model: ModelSettings, mask: str | None = None
    ) -> None:
        self.cohort, self.settings, self.model = cohort, settings, model
        grids: list[Grid] = []
        own = {}
        for fit in cohort.fits:
            grid = fit.uncached().layout.grid
            grids += [] if any(grid.matches(known) for known in grids) else [grid]
            own[fit.prefix] = next(
                index for index, known in enumerate(grids) if grid.matches(known)
            )
        common = Counter(own.values()).most_common(1)[0][0]
        odd = [prefix for prefix, index in own.items() if index != common]
        if odd and not all(grid.is_volume for grid in grids):
            raise InputError(f"{name_some(odd)} have other vertices than the rest. Leave them out.")
        text = f"{name_some(odd)} are on another grid, and were resampled (nearest neighbour)."
        self.notes = [Note(text)] if odd else []
        self.layout = Layout(grids[common], np.arange(grids[common].size))
        background = Moments((1, grids[common].size))
        for label in cohort.subjects:
            background.add(self._of_subject(label, lambda fit: fit.read(names.MEAN), 1))
        inside = background.count[0] > 0
        if mask:
            values, resampled = read_onto(Path(mask), grids[common])
            inside, self.notes = inside & (values != 0), self.notes + resampled
        if not inside.any():
            raise InputError(f"{mask} holds no voxel of any subject. Give a --mask in their space.")
        self.layout = Layout(grids[common], np.flatnonzero(inside))
        self.background, self.count = (
            v[0, self.layout.places] for v in (background.mean, background.count)
        )

    def _of_subject(
        self, label: str, read: Callable[[StoredFit], Array | None], size: int
    ) -> Array:
        """Return a subject's (maps x voxels): the mean of its fits, NaN where it has none."""
        parts = []
        for fit in map(StoredFit.uncached, self.cohort.subjects[label]):
            if (values := read(fit)) is None:
                continue
            same = fit.layout.grid.matches(self.layout.grid)
            if not (same and np.array_equal(fit.layout.places, self.layout.places)):
                full = fit.layout.spread(values.astype(np.float32), np.nan)
                values = self.layout.grid.resample(full, fit.layout.grid, np.nan)[
                    :, self.layout.places
                ]
            parts.append(values)
        if len(parts) == 1:
            return parts[0]
        moments = Moments((size, len(self.layout.places)))
        for part in parts:
            moments.add(part)
        return moments.mean

    def _summaries(self, weights: dict[str, float]) -> Array:
        """Return (subjects x voxels x modes) of a condition or difference, scaled to test."""

        def read(fit: StoredFit) -> Array | None:
            if not weights.keys() <= set(fit.conditions):
                return None
            parts = [weight * fit.summary(name)[:TESTED_MODES] for name, weight in weights.items()]
            return np.sum(parts, axis=0)

        typical = np.full((len(self.cohort.subjects), TESTED_MODES), np.nan)
        values = np.empty((*typical.shape, len(self.layout.places)), np.float32)
        for index, (label, fits) in enumerate(self.cohort.subjects.items()):
            values[index] = self._of_subject(label, read, TESTED_MODES)
            for fit in (fit for fit in fits if weights.keys() <= set(fit.conditions)):
                own = np.array(fit.record["SummaryVariance"], float)[:, :TESTED_MODES]
                typical[index] = np.fmin(
                    typical[index], own[[fit.conditions.index(n) for n in weights]].sum(0)
                )
        return scaled_summaries(values, typical)

    def _test(
        self,
        writer: MapWriter,
        name: str,
        summaries: Array,
        covariates: Sequence[Covariate],
        shared: int | None = None,
    ) -> Array:
        """Add the maps of the mean and of each covariate; return the mean's z.

        Covariates are tested on the first ``shared`` coefficients: one that some subjects lack
        would pass for a difference between them.
        """
        seed, flips = self.model.random_seed, self.settings.sign_flips
        tests = {"": group_test(summaries, seed=seed, flips=flips)}
        for covariate in covariates if shared != 0 else ():
            others = [
                np.ones((len(summaries), 1)),
                *(c.values for c in covariates if c is not covariate),
            ]
            tests[covariate.name] = group_test(
                summaries[:, :, :shared], covariate.values, np.hstack(others), seed, flips
            )
        labels = names.assign_labels(covariate.name for covariate in covariates)
        for column, test in tests.items():
            maps = {
                "z": test.z,
                "active": fdr_discoveries(test.z, self.model.fdr_level),
                "pfwe": test.p_fwe,
            }
            if column and np.isfinite(test.correlation).any():
                maps["r"] = test.correlation
            if not np.isfinite(test.z).any():
                maps = {}
                text = (
                    f"The covariate {column!r} cannot be tested for some conditions: too few "
                    "subjects remain, or other covariates determine it."
                )
                self.notes += [Note(text)] if column else []
            writer.add_stats(
                {
                    stat: {name: values}
                    for stat, values in (maps | ({} if column else {"count": test.count})).items()
                },
                labels.get(column),
            )
        return tests[""].z

    def write(
        self,
        writer: MapWriter,
        contrasts: Sequence[Contrast],
        covariates: Sequence[Covariate],
        about: dict[str, dict],
        threads: int,
    ) -> tuple[list[Path], SubjectCurves]:
        """Write all maps; return the files, and each subject's curve in the strongest voxels."""
        conditions, files, curves = self.cohort.conditions, [], SubjectCurves()
        shape = (len(self.cohort.subjects), len(self.layout.places), len(conditions), TESTED_MODES)
        scratch = writer.folder / "summaries.tmp"
        together = np.memmap(scratch, np.float32, "w+", shape=shape)
        front, back = 0, len(conditions)
        for name in conditions:
            summaries = self._summaries({name: 1.0})
            # Conditions that every subject has go first.
            if np.isfinite(summaries).any(axis=(1, 2)).all():
                index, front = front, front + 1
            else:
                index = back = back - 1
            together[:, :, index] = np.nan
            together[:, :, index, : summaries.shape[2]] = summaries
            z = self._test(writer, name, summaries, covariates)
            direction = np.nansum(summaries[:, :, 0], axis=0)
            top = strongest_voxels(z if np.isfinite(z).any() else np.abs(direction), direction)
            curves |= self._add_curves(writer, name, top, about[name])
            files += writer.write(threads)
        self._test(
            writer,
            omnibus_name(conditions),
            together.reshape(*shape[:2], -1),
            covariates,
            front * TESTED_MODES,
        )
        del together
        scratch.unlink()
        for contrast in contrasts:
            self._test(
                writer,
                contrast.name,
                self._summaries({contrast.plus: 1, contrast.minus: -1}),
                covariates,
            )
        writer.add(np.ones(len(self.count), bool), names.MASK)
        writer.add(self.background, names.MEAN)
        writer.add(self.count, names.fitmap("count"))
        return files + writer.write(threads), curves

    def _add_curves(self, writer: MapWriter, name: str, top: Array, about: dict) -> SubjectCurves:
        """Average the curves as stored and debiased; shapes are read from the latter."""
        lags, found = self.cohort.fits[0].lags, SubjectCurves()
        stored, unbiased, slopes = (Moments((len(lags) - n, len(self.count))) for n in (0, 0, 1))

        def read(fit: StoredFit) -> Array | None:
            if name not in fit.conditions:
                return None
            return np.vstack([curves := fit.curve(name), debiased_curves(fit, name, curves)])

        for label in self.cohort.subjects:
            plain, own = np.split(self._of_subject(label, read, 2 * len(lags)), 2)
            stored.add(plain)
            unbiased.add(own)
            slopes.add(np.diff(own, axis=0) / (lags[1] - lags[0]))
            if (present := top[np.isfinite(own[0, top])]).size:
                found[label, name] = own[:, present].mean(axis=1)
        mean, error = (v.astype(np.float32) for v in (unbiased.mean, unbiased.standard_error))
        maps = {"effect": stored.mean, "sd": stored.standard_error, "spread": stored.spread}
        writer.add_curves(name, maps | {"debiased": mean, "debiasedsd": error}, lags, about)
        shape = curve_shape(mean.T, lags, error.T, slopes.standard_error.T)
        writer.add_stats({stat: {name: values} for stat, values in shape.items()})
        return found
