"""Have glibc reuse the memory of freed arrays, since fresh pages are slow."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # as in malloc.h


def reuse_memory() -> None:
    """Keep blocks of under 32 MB in one heap for all threads. Other allocators are left alone."""
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_ARENA_MAX, 1)
        set_option(_MMAP_THRESHOLD, 2**25 - 2**16)
        set_option(_TRIM_THRESHOLD, 2**28)
