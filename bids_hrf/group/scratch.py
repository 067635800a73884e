"""Keep arrays on disk, so that memory does not grow with the number of subjects."""

import math
import os
from collections.abc import Hashable
from pathlib import Path
from threading import Lock

import numpy as np

from bids_hrf.arrays import Array


class Scratch:
    """This store holds float32 arrays, which any thread can write and read by ranges of rows.

    Plain reads and writes are used: a memory map would count as resident memory, and would turn
    a full disk into a crash.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, Lock()
        self._files: dict[Hashable, tuple[Path, tuple[int, ...]]] = {}
        self._lengths: dict[Hashable, int] = {}

    def write(self, key: Hashable, rows: Array, start: int = 0) -> None:
        """Write rows of the array ``key``, beginning at the row ``start``."""
        with self._lock:
            new = (self._folder / str(len(self._files)), rows.shape[1:])
            path, shape = self._files.setdefault(key, new)
        with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as stream:
            stream.seek(4 * start * math.prod(shape))
            stream.write(np.ascontiguousarray(rows, np.float32).data)

    def append(self, key: Hashable, rows: Array) -> None:
        """Write rows after those that were appended before."""
        with self._lock:
            start = self._lengths.get(key, 0)
            self._lengths[key] = start + len(rows)
        self.write(key, rows, start)

    def read(self, key: Hashable, start: int = 0, count: int = -1) -> Array:
        """Return ``count`` rows from ``start`` on; by default all."""
        path, shape = self._files[key]
        width = math.prod(shape)
        values = np.fromfile(path, np.float32, max(count * width, -1), offset=4 * start * width)
        return values.reshape(-1, *shape)
