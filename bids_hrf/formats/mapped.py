"""Fill a ``.npy`` file in place, which saves holding its values twice."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bids_hrf.arrays import Array


@contextmanager
def filling(file: Path, shape: tuple[int, int]) -> Iterator[Array]:
    """Yield a float32 array to fill, whose values end up in ``file``. A failure leaves no file."""
    try:
        if (mapped := _reserved(file, shape)) is not None:
            yield mapped
        else:
            yield (values := np.empty(shape, np.float32))
            np.save(file, values)
    except BaseException:
        file.unlink(missing_ok=True)
        raise


def _reserved(file: Path, shape: tuple[int, int]) -> Array | None:
    """Map the file if its space can be reserved; on a full disk, writing to a map would crash."""
    if not hasattr(os, "posix_fallocate"):
        return None
    try:
        file.unlink(missing_ok=True)  # an earlier stage may still have it mapped
        values = np.lib.format.open_memmap(file, "w+", np.float32, shape)
        with file.open("r+b") as stream:
            os.posix_fallocate(stream.fileno(), 0, file.stat().st_size)
    except OSError:
        return None
    return np.asarray(values)
