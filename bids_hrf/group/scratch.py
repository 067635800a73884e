"""Arrays that wait on disk, so that memory does not grow with the number of subjects."""

import math
import os
from collections.abc import Hashable
from pathlib import Path
from threading import Lock

import numpy as np

from bids_hrf.arrays import Array


class Scratch:
    """Arrays of float32, written and read by ranges of rows, from any thread.

    Plain reads and writes are used: a memory map would count as resident memory, and would turn
    a full disk into a crash.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, Lock()
        self._known: dict[Hashable, tuple[Path, tuple[int, ...]]] = {}
        self._lengths: dict[Hashable, int] = {}

    def write(self, key: Hashable, rows: Array, start: int = 0) -> None:
        """Put rows in place, the first at ``start``."""
        with self._lock:
            new = (self._folder / str(len(self._known)), rows.shape[1:])
            path, shape = self._known.setdefault(key, new)
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as stream:
            stream.seek(4 * start * math.prod(shape))
            stream.write(np.ascontiguousarray(rows, np.float32).data)

    def append(self, key: Hashable, rows: Array) -> None:
        """Put rows after those that are there."""
        with self._lock:
            start = self._lengths.get(key, 0)
            self._lengths[key] = start + len(rows)
        self.write(key, rows, start)

    def read(self, key: Hashable, start: int = 0, count: int = -1) -> Array:
        """Return ``count`` rows from ``start`` on; by default all."""
        path, shape = self._known[key]
        width = math.prod(shape)
        values = np.fromfile(path, np.float32, max(count * width, -1), offset=4 * start * width)
        return values.reshape(-1, *shape)
