"""What the benchmark scripts share."""

import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path


def describe_machine() -> str:
    """A line about the machine. It also holds BLAS to one thread, here and in children, so that peers run alike."""
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    processor = platform.processor()
    if sys.platform == "linux":
        names = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}.\n"


def rates(*works: Callable[[], float], repeats: int = 5) -> list[float]:
    """Each work returns how much it did. They take turns, after one turn to compile. Returns median rates."""
    samples: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, own in zip(works, samples, strict=True):
            start = time.perf_counter()
            amount = work()
            own.append(amount / (time.perf_counter() - start))
    return [statistics.median(own[1:]) for own in samples]


def process(*arguments: str, **options: object) -> tuple[float, float]:
    """Run Python with these arguments. Returns its seconds, and its peak memory in MB.

    A child's peak starts from its parent's size, so call this before importing anything large.
    """
    start = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*columns: str) -> None:
    print()
    row(*columns)
    print("|---" + "|---:" * (len(columns) - 1) + "|")
