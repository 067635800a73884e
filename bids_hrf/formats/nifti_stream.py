"""Read and write volumes a few at a time, through isal's fast gzip."""

import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from nibabel.openers import ImageOpener

from bids_hrf.arrays import Array

_GZIP = (".gz", ".mgz")
_PIECE = 2**19  # bytes, so that the checksum finds them in the cache


def _opened(proxy: Any) -> Any:
    """Open the file that has the values, which in a pair is not the one with the header."""
    file = str(proxy.file_like)
    return igzip.open(file, "rb") if file.lower().endswith(_GZIP) else ImageOpener(file).fobj


def read(
    path: Path, proxy: Any, n_voxels: int, limit: int | None = None, chunk_bytes: int = 2**23
) -> Iterator[Array]:
    """Yield scaled values (volumes x voxels), given nibabel's ``dataobj`` for the file."""
    total = int(np.prod(proxy.shape[3:]))
    wanted = min(total, limit or total)
    at_once = max(chunk_bytes // (n_voxels * proxy.dtype.itemsize), 1)
    with _opened(proxy) as stream:
        stream.read(proxy.offset)
        for start in range(0, wanted, at_once):
            chunk = np.empty((min(at_once, wanted - start), n_voxels), proxy.dtype)
            room = chunk.reshape(-1).view(np.uint8).data
            pieces = (room[at : at + _PIECE] for at in range(0, len(room), _PIECE))
            if sum(map(stream.readinto, pieces)) < chunk.nbytes:
                raise EOFError(
                    f"{path.name} ends within volume {start + 1} to {start + len(chunk)}"
                )
            scaled = (proxy.slope, proxy.inter) != (1, 0)
            yield chunk * float(proxy.slope) + float(proxy.inter) if scaled else chunk
        if wanted == total:
            stream.read(1)  # gzip verifies its checksum at the end


def whole_numbers(values: Array, proxy: Any) -> Array:
    """Restore zeros and labels that were shifted slightly by being stored as scaled integers."""
    step = abs(float(proxy.slope))
    if proxy.dtype.kind == "f" or step >= 0.5:
        return values
    return np.where(np.abs(values - values.round()) <= 0.55 * step, values.round(), values)


def is_whole(proxy: Any) -> bool:
    """Return whether the file surely holds all its volumes, without reading them."""
    expected = proxy.offset + int(np.prod(proxy.shape, dtype=object)) * proxy.dtype.itemsize
    path = Path(proxy.file_like)
    if not path.name.lower().endswith(_GZIP):
        return bool(path.stat().st_size >= expected)
    with path.open("rb") as stream:
        stream.seek(-4, 2)
        return bool(int.from_bytes(stream.read(4), "little") == expected % 2**32)


def write(path: Path, header: Any, volumes: Iterable[Array]) -> None:
    """Write a .nii or a .nii.gz. It holds no date, so equal results give equal files."""
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    draft = path.with_name(f".{hashlib.sha256(path.name.encode()).hexdigest()[:20]}.part")
    with (
        draft.open("wb") as raw,
        igzip.IGzipFile("", "wb", 1, raw, mtime=0) if path.suffix == ".gz" else raw as stream,
    ):
        # Given a long first piece, isal's output depends on its address, once in 10,000 files.
        stream.write(header.binaryblock[:4])
        stream.flush()
        stream.write(header.binaryblock[4:] + bytes(4))
        for volume in volumes:
            stream.write(volume.data)
    draft.replace(path)
