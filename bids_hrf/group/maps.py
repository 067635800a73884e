"""Voxelwise group maps. Each stored value is read once, and waits in scratch files.

The summaries are read first, and sorted by the pattern of their voxels. Blocks of voxels are then
combined, and last each effect's maps are written. Threads share each of those steps.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bids_hrf.arrays import Array
from bids_hrf.derivatives import names
from bids_hrf.derivatives.fits import StoredFit
from bids_hrf.derivatives.maps import MapWriter
from bids_hrf.formats.geometry import Geometry
from bids_hrf.group.clusters import GroupClusters
from bids_hrf.group.cohort import Cohort
from bids_hrf.group.places import SubjectCurves, strongest_voxels, subject_curves
from bids_hrf.group.scratch import Scratch
from bids_hrf.group.space import CommonSpace, TemplateSpace
from bids_hrf.inference.group.combine import MEAN, SIGNED, Key, Pass, passes, stats_of
from bids_hrf.inference.group.flips import Maxima, merged_maxima
from bids_hrf.inference.group.mean import Tested
from bids_hrf.inference.group.moments import Moments
from bids_hrf.inference.group.pooling import Pool
from bids_hrf.inference.group.questions import Questions
from bids_hrf.inference.tails import fdr_discoveries
from bids_hrf.model.contrasts import omnibus_name
from bids_hrf.notes import Note, name_some
from bids_hrf.threads import map_threads
from bids_hrf.trials.regions import regions_around_peaks

_CURVES = "curves"
_SHAPE = ("height", "heightsd", "ttp", "ttpsd", "fwhm", "onset", "undershoot")


class GroupMaps:
    """Combines a cohort's voxels, and then writes their maps."""

    def __init__(
        self,
        cohort: Cohort,
        space: CommonSpace | TemplateSpace,
        places: Geometry,
        pool: Pool,
        scratch: Scratch,
        threads: int,
    ) -> None:
        self.cohort, self.space, self.pool = cohort, space, pool
        self.scratch, self.threads = scratch, threads
        self.places, self.notes = places, list[Note]()
        self._clusters = GroupClusters(places, scratch)
        self._covered: dict[int, Array] = {}
        self._maxima: dict[Key, Maxima] = {}
        self._strongest: dict[str, Array] = {}
        self._back: dict[object, Array] = {}  # from the order of a result's rows to the images'
        self._n_voxels, self._fits = len(space.layout.indices), range(len(cohort.fits))
        self._rows_back = np.arange(self._n_voxels)
        map_threads(self._read_summary, self._fits, threads)

    def _read_summary(self, index: int) -> None:
        fit = self.cohort.fits[index]
        images = [names.summary(fit.label(name)) for name in fit.conditions]
        coefficients = np.vstack([self.space.read(fit, image) for image in images])
        noise = self.space.read(fit, fit.noise_name)[0]
        self._covered[index] = np.packbits(np.isfinite(noise))
        self.scratch.write(index, self.pool.rows(index, coefficients, noise))

    def _sort(self, order: Array, fit: int) -> None:
        self.scratch.write(fit, self.scratch.read(fit)[order])

    def _rows(self, start: int, count: int) -> Array:
        return np.array([self.scratch.read(fit, start, count) for fit in self._fits])

    def _restored(self, key: object) -> Array:
        """Return what was kept under ``key`` as (values x voxels), in the images' order."""
        return self.scratch.read(key)[self._back[key]].T

    def combine(self, questions: Questions) -> None:
        """Test every voxel, and find its curves."""
        for own in list(passes(self.pool, self.scratch.read, questions)):
            map_threads(partial(self._sort, self._rows_back[own.order]), self._fits, self.threads)
            self._rows_back = np.argsort(own.order)
            for first in range(0, len(own.starts), 64):
                starts = own.starts[first : first + 64]
                parts = map_threads(partial(self._combine_block, own), starts, self.threads)
                for key in parts[0]:
                    earlier = self._maxima.get(key, {})
                    self._maxima[key] = merged_maxima([earlier, *(part[key] for part in parts)])

    def _combine_block(self, own: Pass, start: int) -> dict[Key, Maxima]:
        found = own(self._rows(start, own.size), start)
        for key, test in found.tests.items():
            self.scratch.write(key, test.rows().T, start)
        for key, curves in found.curves.items():
            values = np.vstack([curves.mean, curves.error, *(curves.shape[s] for s in _SHAPE)])
            self.scratch.write((_CURVES, key), values.T, start)
        self._clusters.add_null(found.tests, own.signs, own.order[start : start + own.size])
        keys = [*found.tests, *((_CURVES, key) for key in found.curves)]
        self._back |= dict.fromkeys(keys, self._rows_back)
        return {key: test.maxima for key, test in found.tests.items()}

    def write(
        self,
        new_writer: Callable[[], MapWriter],
        about: Mapping[str, dict],
        covariates: Mapping[str, str],
        fdr_level: float,
    ) -> list[Path]:
        """Write all maps. ``covariates`` gives the label of each of the questions' columns."""
        untested = {column: list[str]() for column in covariates}

        def of_effect(name: str) -> list[Path]:
            writer, files = new_writer(), []
            for key in (key for key in self._maxima if key[0] == name):
                test = Tested.of_rows(self._restored(key), self._maxima[key])
                maps = stats_of(key, test, fdr_level)
                writer.add_stats({s: {name: v} for s, v in maps.items()}, covariates.get(key[1]))
                files += writer.write()
                self._clusters.add_maps(key, maps, partial(self._shape_at, name))
                if len(key) == 2 and key[1] != MEAN and not maps:
                    untested[key[1]].append(name)
            for subset in (s for s in (MEAN, *covariates) if (_CURVES, (name, s)) in self._back):
                files += self._write_curves(
                    writer, (name, subset), about[name], covariates.get(subset)
                )
            if name in self.pool.conditions:
                files += self._write_stored(writer, name, about[name])
            return files

        effects = dict.fromkeys(key[0] for key in self._maxima)
        files = [file for own in map_threads(of_effect, effects, self.threads) for file in own]
        self.notes += [
            Note(
                f"The effect of {column!r} cannot be tested for {name_some(sorted(lost))}: too few "
                "subjects remain, or other covariates determine it."
            )
            for column, lost in untested.items()
            if lost
        ]
        writer, background = new_writer(), self._moments(1, lambda fit: names.MEAN)
        writer.add(np.ones(self._n_voxels, bool), names.MASK)
        writer.add(background.mean[0], names.MEAN)
        writer.add(background.count[0], names.fitmap("count"))
        return files + writer.write(self.threads)

    def _shape_at(self, name: str, voxels: Array) -> dict[str, Array]:
        key = (_CURVES, (name, MEAN))
        rows = self.scratch.read(key)[self._back[key][voxels]]
        return dict(zip(_SHAPE, rows.T[-len(_SHAPE) :], strict=True))

    def cluster_tables(self) -> dict[str, pd.DataFrame]:
        """Return the clusters that ``write`` found."""
        return self._clusters.tables(list(self._maxima))

    def _write_curves(
        self, writer: MapWriter, key: Key, about: dict, label: str | None
    ) -> list[Path]:
        """Write the curves without the priors' pull, and a condition's shapes."""
        lags, (name, subset) = self.pool.lags, key
        mean, error, shape = np.split(self._restored((_CURVES, key)), [len(lags), 2 * len(lags)])
        curves, about = (
            {"debiased": mean, "debiasedsd": error},
            about | ({"Group": subset} if label else {}),
        )
        if name in self.pool.conditions:
            writer.add_stats({s: {name: v} for s, v in zip(_SHAPE, shape, strict=True)}, label)
        elif not label:  # subjects need not have this contrast, so it has no mean of stored curves
            curves |= {"effect": mean, "sd": error}
        writer.add_curves(name, curves, lags, about, label)
        if not label:
            z, height = self._restored(key)[0], shape[0]
            self._strongest[name] = strongest_voxels(
                z if np.isfinite(z).any() else abs(height), height
            )
        return writer.write()

    def _write_stored(self, writer: MapWriter, name: str, about: dict) -> list[Path]:
        """Write the moments of the subjects' curves as they are stored."""
        lags, files = self.pool.lags, []
        moments = self._moments(
            len(lags),
            lambda fit: names.curve(fit.label(name), "effect") if name in fit.conditions else None,
        )
        for stat, part in {"effect": "mean", "sd": "standard_error", "spread": "spread"}.items():
            writer.add_curves(name, {stat: getattr(moments, part)}, lags, about)
            files += writer.write()
        return files

    def _moments(self, n_maps: int, image: Callable[[StoredFit], str | None]) -> Moments:
        """Return the moments over subjects of an image, each the mean of its fits that have it."""
        shape = (n_maps, self._n_voxels)

        def moments(parts: Iterable[Array]) -> Moments:
            found = Moments(shape, np.float32)
            for part in parts:
                found.add(part)
            return found

        def subjects() -> Iterable[Array]:
            for fits in self.cohort.subjects.values():
                own = [(fit, name) for fit in fits if (name := image(fit))]
                parts = (self.space.read(*pair) for pair in own)
                yield from parts if len(own) <= 1 else [moments(parts).mean]

        return moments(subjects())

    def _mean_rows(self, voxels: Array) -> Array:
        """Return each fit's mean row over those of the voxels that it has."""
        rows = [self._rows(voxel, 1) for voxel in self._rows_back[voxels].tolist()]
        joined = np.hstack([np.zeros((len(self._fits), 1, self.pool.size + 1)), *rows])
        return joined.sum(axis=1) / np.maximum((joined[..., -1:] > 0).sum(axis=1), 1)

    def strongest_curves(self) -> SubjectCurves:
        """Return each subject's curve in the strongest voxels that ``write`` found."""
        means = [self._mean_rows(self._strongest[name]) for name in self.pool.conditions]
        return subject_curves(self.cohort, self.pool, np.stack(means, axis=1))

    def peak_regions(self, fdr_level: float) -> tuple[Array, Array]:
        """Return the mean response's peaks, and the rows (fits x regions x ...) around each."""
        z = self._restored((omnibus_name(self.pool.conditions), MEAN))[0]
        labels, where = np.zeros(len(z), int), self.places.graph
        if where is not None:
            keys = ((name, MEAN, SIGNED) for name in self.pool.conditions)
            sizes = np.nan_to_num([Tested.of_rows(self._restored(key), {}).signed for key in keys])
            active = fdr_discoveries(z, fdr_level)
            labels = regions_around_peaks(z, active, where, sizes, self.places.points)
        members = [np.flatnonzero(labels == label) for label in range(1, labels.max() + 1)]
        rows = np.array(list(map(self._mean_rows, members)), np.float32, ndmin=3).swapaxes(0, 1)
        return np.array([voxels[z[voxels].argmax()] for voxels in members], int), rows

    def coverage(self) -> list[float]:
        """Return each fit's share of the voxels that at least half of all fits have."""

        def covered(fit: int) -> Array:
            return np.unpackbits(self._covered[fit], count=self._n_voxels).astype(np.int32)

        usual = 2 * sum(map(covered, self._fits), np.zeros(1)) >= len(self._fits)
        return [covered(fit)[usual].sum() / max(usual.sum(), 1) for fit in self._fits]
