"""Sharing independent pieces of work among threads. Kernels release the GIL, so threads use several cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from gym_matching.arguments import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_SHARE = 10_000  # Rows of a kernel. Fewer take less time than waking a thread does.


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
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))
    turns = iter(range(len(items)))

    def drain(take: Callable[[], tuple[int, Item]]) -> None:
        try:
            for _ in turns:
                number, item = take()
                results[number] = work(item)
        finally:
            for _ in turns:  # After an error or Ctrl-C, the other threads take nothing new.
                pass

    others = [_pool(os.getpid(), jobs - 1).submit(drain, waiting.pop) for _ in range(jobs - 1)]
    drain(waiting.popleft)
    for other in others:
        if not other.cancel():
            other.result()
    return results


def alongside(other: Callable[[], Item], own: Callable[[], Result], jobs: int) -> tuple[Item, Result]:
    """The results of both. `own` runs in the caller's thread, and `other` in a second one if `jobs` allows."""
    if jobs <= 1:
        return other(), own()
    future = _pool(os.getpid(), jobs - 1).submit(other)
    result = own()
    return other() if future.cancel() else future.result(), result


def shares(length: int, jobs: int) -> list[slice]:
    """A range, cut into one part for each thread. A short one stays whole."""
    size = max(-(-length // jobs), _LEAST_SHARE)
    return [slice(start, start + size) for start in range(0, length, size)]


_holding = threading.Lock()  # The limit is the whole process's, so the outermost call alone sets it and lifts it.


@contextmanager
def serial_algebra() -> Iterator[None]:
    """Hold BLAS to one thread. Sums then add up in one order, on any number of cores."""
    with threadpool_limits(1, "blas") if _holding.acquire(blocking=False) else nullcontext() as limits:
        try:
            yield
        finally:
            if limits is not None:
                _holding.release()
