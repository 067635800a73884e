"""Let jobs take turns. A lock file is removed on release, so that DataLad never saves one."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLock

_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_TRIES = 10


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of this name, and make its folder if need be."""
    while True:
        with os.fdopen(_open(path), "rb") as stream:
            if not _flock(stream.fileno()):
                path.unlink(missing_ok=True)
                break
            if _still_named(stream.fileno(), path):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                    _flock(stream.fileno(), fcntl.LOCK_UN)
                return
    with SoftFileLock(f"{path}.soft"):
        yield


def _open(path: Path, tries: int = _TRIES) -> int:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_symlink():
            _remove_link(path)
        unwritable = path.exists() and not os.access(path, os.W_OK)  # as another user's is
        mode = os.O_RDONLY if unwritable else os.O_RDWR
        return os.open(path, mode | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except (FileNotFoundError, FileExistsError):  # a job that ends removes its work folder
        if not tries:
            raise
        return _open(path, tries - 1)


def _remove_link(path: Path) -> None:
    """Remove a lock file that was saved as a link, but not another job's new lock file."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(folder, fcntl.LOCK_EX)
        if path.is_symlink():
            path.unlink(missing_ok=True)
    finally:
        os.close(folder)


def _flock(descriptor: int, operation: int = fcntl.LOCK_EX) -> bool:
    """Wait for the lock; return False if the file system has none."""
    try:
        fcntl.flock(descriptor, operation)
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
        return False
    return True


def _still_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.lstat())
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        return False
