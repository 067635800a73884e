"""This module spreads work over threads, each with a single-threaded BLAS."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")


def visible_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    import numpy  # noqa: F401  (the controller sees only libraries that are loaded)

    return ThreadpoolController()


def default_threads() -> int:
    """Return as many threads as BLAS may use, which ``OMP_NUM_THREADS`` limits."""
    allowed = [pool["num_threads"] for pool in _controller().select(user_api="blas").info()]
    return min([visible_cores(), *allowed])


def map_threads(work: Callable[[Item], Value], items: Iterable[Item], threads: int) -> list[Value]:
    """Apply ``work`` to each item, in order, on at most ``threads`` cores."""
    items = list(items)
    with _controller().limit(limits=1, user_api="blas"):
        if threads == 1 or len(items) <= 1:
            return [work(item) for item in items]
        with ThreadPoolExecutor(min(threads, len(items))) as pool:
            return list(pool.map(work, items))


def prefetched(items: Iterator[Item], ahead: int = 1) -> Iterator[Item]:
    """Yield the items while another thread makes the next few."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = deque(pool.submit(next, items, None) for _ in range(ahead))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(work: Callable[[int], Value], threads: int) -> Iterator[Callable[[], Value]]:
    """Run ``work(threads)`` alongside the ``with`` block; yield a function that gets its result.

    With one thread, the work finishes before the block starts.
    """
    with _controller().limit(limits=1, user_api="blas"), ThreadPoolExecutor(1) as pool:
        job = pool.submit(work, threads)
        if threads == 1:
            job.result()
        yield job.result


def limited(threads: int) -> AbstractContextManager[object]:
    """Keep BLAS within ``threads``, and within any lower limit that is already set."""
    return _controller().limit(limits=min(threads, default_threads()), user_api="blas")
