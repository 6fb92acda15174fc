"""Sharing independent pieces of work among threads. Kernels release the GIL, so threads use several cores."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import threadpool_limits

from gym_matching.arguments import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_SHARE = 10_000  # A kernel handles fewer rows than this in less time than it takes to wake a thread.


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def job_count(jobs: int | None) -> int:
    """How many cores `jobs` asks for. None and −1 mean all."""
    return _cores() if jobs is None or jobs == -1 else whole_number(jobs, "jobs", 1)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "gym-matching")


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], jobs: int) -> list[Result]:
    """`work` on each item, in up to `jobs` threads, of which the caller's is one.

    The caller takes items from the front, and the other threads from the back.
    """
    jobs = min(jobs, len(items))
    if jobs <= 1:
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    waiting = deque(enumerate(items))
    tickets = iter(range(len(items)))  # Shared by the threads: one ticket for each item that is still waiting.

    def drain(take: Callable[[], tuple[int, Item]]) -> None:
        try:
            for _ in tickets:
                number, item = take()
                results[number] = work(item)
        finally:
            for _ in tickets:  # After an error or Ctrl-C, the other threads take nothing new.
                pass

    others = [_pool(os.getpid(), jobs - 1).submit(drain, waiting.pop) for _ in range(jobs - 1)]
    drain(waiting.popleft)
    for other in others:
        if not other.cancel():
            other.result()
    return [results[number] for number in range(len(items))]


def run_concurrently(other: Callable[[], Item], own: Callable[[], Result], jobs: int) -> tuple[Item, Result]:
    """The results of both. `own` runs in the caller's thread, and `other` in a second one if `jobs` allows."""
    if jobs <= 1:
        return other(), own()
    future = _pool(os.getpid(), jobs - 1).submit(other)
    result = own()
    if future.cancel():  # No thread has started it yet.
        return other(), result
    return future.result(), result


def shares(length: int, jobs: int) -> list[slice]:
    """A range, cut into one part for each thread. A short one stays whole."""
    size = max(math.ceil(length / jobs), _LEAST_SHARE)
    return [slice(start, start + size) for start in range(0, length, size)]


# The limit applies to the whole process, so only the outermost call sets it and lifts it.
_blas_is_limited = threading.Lock()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, so that sums add up in the same order on any number of cores."""
    if not _blas_is_limited.acquire(blocking=False):
        yield
        return
    with threadpool_limits(1, "blas"):
        try:
            yield
        finally:
            _blas_is_limited.release()
