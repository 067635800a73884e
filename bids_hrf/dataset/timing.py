"""Work out when each volume and slice was sampled. Time 0 is the first stored volume's start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_hrf.arrays import Array
from bids_hrf.errors import InputError
from bids_hrf.formats.grids import Layout, read_onto
from bids_hrf.formats.images import BoldImage
from bids_hrf.notes import Note

LONGEST_TR = 60.0  # anything longer is taken for milliseconds
VOXEL_TIMING = "VoxelTiming"  # our field for a resampled run: the image of its voxels' times


@dataclass(frozen=True)
class Timing:
    """This holds the scan times and the run's end in seconds, and describes their ``source``.

    On raw data, slice ``i`` along ``slice_axis`` was sampled ``slice_times[i]`` later. After motion
    correction, ``voxel_times`` gives that offset for each voxel of the grid instead.
    """

    times: Array
    end: float
    source: str
    slice_times: Array | None = None
    slice_axis: int = 2
    voxel_times: Array | None = None

    def delays(self, layout: Layout) -> Array:
        """Return how long after the scan times each analysed voxel or vertex was sampled."""
        if self.voxel_times is not None:
            return np.asarray(self.voxel_times[layout.indices], float)
        coordinates = layout.grid.coordinates(layout.indices)
        if self.slice_times is None or coordinates is None:
            return np.zeros(len(layout.indices))
        return np.asarray(self.slice_times[coordinates[:, self.slice_axis]])


def read_timing(
    image: BoldImage,
    metadata: Mapping[str, Any],
    raw_metadata: Mapping[str, Any] | None = None,
) -> tuple[Timing, list[Note]]:
    """Work out a run's timing. For a preprocessed image, pass ``raw_metadata`` even if empty."""
    metadata = {key: value for key, value in metadata.items() if value is not None}
    reader = _Reader(image, {**(raw_metadata or {}), **metadata})
    starts, step, source = reader.volume_starts()
    end = float(starts[-1] + np.median(np.diff(starts)))
    if VOXEL_TIMING in metadata:
        times = read_onto(image.path.parent / str(metadata[VOXEL_TIMING]), image.grid)[0]
        source += "; SliceTiming of each slice, moved with the head"
        return Timing(starts, end, source, voxel_times=times), reader.notes
    corrected = str(metadata.get("SliceTimingCorrected")).lower()
    resampled = raw_metadata is not None or corrected == "true" or not image.grid.is_volume
    aligned = resampled and corrected != "false"  # all slices stand for one time
    slices = None if aligned and "StartTime" in metadata else reader.slice_times(step)
    if aligned or slices is None:
        reader.check_spelling("StartTime")
    if slices is None and "StartTime" in metadata:
        offset = float(reader.seconds("StartTime", ndim=0))
        if not 0 <= offset <= step:
            reader.refuse(
                f"StartTime is {offset:g}, outside the TR of {step:g} s. Give it in seconds."
            )
        how = "StartTime"
    elif slices is None and (duration := reader.acquisition_time(starts)):
        offset, how = duration / 2, f"the middle of an acquisition of {duration:.3g} s"
    elif slices is None:
        reader.warn(
            "There is no slice timing, so each volume counts as sampled at its start. Latencies "
            f"may be off by up to a TR ({step:.3g} s)."
        )
        return Timing(starts, end, f"{source}; no slice timing"), reader.notes
    elif not resampled:
        axis, ordered = reader.slice_axis(slices)
        source += f"; SliceTiming of each slice along {'ijk'[axis]}"
        return Timing(starts, end, source, ordered, axis), reader.notes
    elif corrected == "false":
        offset, how = float(slices.mean()), "the mean slice time"
        reader.warn(
            f"Slice timing was not corrected, so the mean slice time, {offset:.3g} s, is used for "
            "all."
        )
    else:
        offset, how = float(slices.min() + slices.max()) / 2, "the middle of the slice times"
        reader.warn(
            f"There is no StartTime. Slice timing is taken as corrected to {offset:.3g} s, the "
            "middle of the raw SliceTiming, as fMRIPrep does by default."
        )
    return Timing(starts + offset, end, f"{source}; + {offset:.3g} s from {how}"), reader.notes


class _Reader:
    def __init__(self, image: BoldImage, metadata: Mapping[str, Any]) -> None:
        self.image, self.metadata = image, {k: v for k, v in metadata.items() if v is not None}
        self.notes: list[Note] = []

    def check_spelling(self, key: str) -> None:
        """Refuse a sidecar that has a needed field only under another spelling."""
        for other in () if key in self.metadata else self.metadata:
            if other.lower().replace("_", "").replace(" ", "") == key.lower():
                self.refuse(f"{other!r} is not a BIDS name. Spell it {key}.")

    def warn(self, text: str) -> None:
        self.notes.append(Note(text, source=self.image.path.name))

    def refuse(self, text: str) -> None:
        raise InputError(f"The JSON sidecar of {self.image.path}: {text}")

    def seconds(self, key: str, ndim: int) -> Array:
        value = self.metadata[key]
        try:
            numbers = np.asarray(np.nan if isinstance(value, bool) else value, float)
        except (TypeError, ValueError, OverflowError):
            numbers = np.array(np.nan)
        if numbers.ndim != ndim or not np.isfinite(numbers).all():
            kind = "a list of numbers" if ndim else "a number"
            self.refuse(f"{key} is {str(value)[:40]!r}. It must be {kind}, in seconds.")
        return numbers

    def volume_starts(self) -> tuple[Array, float, str]:
        """Return the start of each volume, the longest time between two, and their source."""
        n_scans, header = self.image.n_scans, self.image.header_step
        self.check_spelling("VolumeTiming")
        if self.metadata.get("VolumeTiming", []) != []:
            starts = self.listed_starts()
            return starts, float(np.diff(starts).max()), "VolumeTiming"
        self.check_spelling("RepetitionTime")
        if "RepetitionTime" in self.metadata:
            step, source = float(self.seconds("RepetitionTime", ndim=0)), "RepetitionTime"
            if header and abs(header - step) > 1e-3 * step:
                self.warn(f"The header's TR is {header:g} s; the sidecar's {step:g} s is used.")
        else:
            # Most programs write 1 when they do not know the TR.
            if not header or header == 1:
                self.refuse(
                    "it is missing or gives no RepetitionTime. Add that, in seconds (in Nipype, "
                    "set repetition_time)."
                )
            step, source = header or 0.0, "the header's TR"
            self.warn(f"No sidecar gives RepetitionTime, so the header's {step:g} s is used.")
        if not 0.01 <= step <= LONGEST_TR:
            self.refuse(
                f"{source} is {step:g}. Is that milliseconds? Give RepetitionTime in seconds."
            )
        return np.arange(n_scans) * step, step, f"{source} {step:g} s"

    def listed_starts(self) -> Array:
        """Return ``VolumeTiming`` on the clock of the events, which starts with its first value."""
        starts, n_scans = self.seconds("VolumeTiming", ndim=1), self.image.n_scans
        if len(starts) != n_scans or (np.diff(starts) <= 0).any():
            self.refuse(f"VolumeTiming needs {n_scans} increasing times, and has {len(starts)}.")
        if np.median(np.diff(starts)) > LONGEST_TR:
            self.refuse("VolumeTiming looks like milliseconds. Give it in seconds.")
        if starts[0]:
            text = (
                f"VolumeTiming starts at {starts[0]:g} s. Onsets count from that first volume, as "
                "BIDS defines them."
            )
            self.notes.append(Note(text, False, self.image.path.name))
        step = self.optional("RepetitionTime")
        if step and not np.allclose(np.diff(starts), step, rtol=0.01):
            self.warn(f"RepetitionTime, {step:g} s, contradicts VolumeTiming, which is used.")
        return starts - starts[0]

    def optional(self, key: str) -> float | None:
        """Return an optional field in seconds, or None if it is absent or not a number."""
        try:
            return float(self.seconds(key, ndim=0)) if key in self.metadata else None
        except InputError:
            return None

    def acquisition_time(self, starts: Array) -> float | None:
        """Return how long a volume takes in a sparse scan, or None if it is not known to be one."""
        gap, listed = float(np.diff(starts).min()), bool(self.metadata.get("VolumeTiming"))
        # AcquisitionDuration once meant a volume's, and now means the whole scan's.
        for key in ("FrameAcquisitionDuration", "AcquisitionDuration"):
            if 0 < (duration := self.optional(key) or 0) < gap * (1.001 if listed else 0.999):
                return duration
        delay = None if listed else self.optional("DelayTime")
        if delay and 0 < delay < gap:
            return gap - delay
        frame = self.optional("FrameAcquisitionDuration") or 0
        unusable = {
            "DelayTime": not listed and delay != 0,
            "FrameAcquisitionDuration": not 0 < frame < gap * 1.001,
        }
        for key in (key for key, bad in unusable.items() if bad and key in self.metadata):
            self.warn(
                f"{key} is {str(self.metadata[key])[:40]}, no time within the {gap:g} s between "
                "volumes, and is not used. Give it in seconds."
            )
        return None

    def slice_times(self, step: float) -> Array | None:
        self.check_spelling("SliceTiming")
        if self.metadata.get("SliceTiming", []) == []:
            return None
        times = self.seconds("SliceTiming", ndim=1)
        if times.min() < 0 or times.max() > step * 1.001:
            self.refuse(
                f"SliceTiming runs from {times.min():g} to {times.max():g}, outside the TR of "
                f"{step:g} s. Is it in milliseconds, or slice numbers? Give it in seconds."
            )
        return times

    def slice_axis(self, times: Array) -> tuple[int, Array]:
        """Return the slice axis, and the slice times in the order of its indices."""
        direction = self.metadata.get("SliceEncodingDirection", "ijk"[self.image.slice_axis])
        if direction not in ("i", "j", "k", "i-", "j-", "k-"):
            self.refuse(
                f"SliceEncodingDirection is {direction!r}. Use i, j or k, with - if reversed."
            )
        axis = "ijk".index(direction[0])
        if len(times) != self.image.grid.shape[axis]:
            self.refuse(
                f"SliceTiming has {len(times)} times, but the image has "
                f"{self.image.grid.shape[axis]} slices along {direction[0]}. Correct it, or set "
                "SliceEncodingDirection."
            )
        return axis, times[::-1] if direction.endswith("-") else times
