"""Speed and memory beside release 0.1.0, which is unpacked from git into a temporary folder. They take turns.

python benchmarks/released.py
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from measure import describe_machine, header, process, row

RELEASED = "437d693"
ROOT = Path(__file__).parent.parent
TEN_ROWS = "h-mwt", "maxweight", "longest", "priority", "maxweight-arrival", "fcfs", "flow", "random", "ppo", "dqn"
BENCHMARK = ["-m", "gym_matching", "benchmark", "NN", *(f"--policy={name}" for name in TEN_ROWS)]
TIMED = """
import time, gym_matching as gm
gm.evaluate("{model}", "h-mwt", 10_000)
start = time.perf_counter()
gm.evaluate("{model}", "h-mwt", {steps})
print(time.perf_counter() - start)
"""


def compare(label: str, measure, folders: tuple[Path, Path], repeats: int = 3) -> None:
    """`measure(folder)` gives seconds and megabytes."""
    samples = [[measure(folder) for folder in folders] for _ in range(repeats)]
    (ours, our_peak), (theirs, their_peak) = (
        map(statistics.median, zip(*side, strict=True)) for side in zip(*samples, strict=True)
    )
    memory = f"{our_peak:.0f}, {their_peak:.0f}" if our_peak else ""
    row(label, f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.2f}×", memory)


def first_run(folder: Path) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as cache:
        return process(*BENCHMARK, cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": cache})


def evaluating(model: str, steps: int, one_core: bool = False):
    def measure(folder: Path) -> tuple[float, float]:
        pin = "import os; os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})" * one_core
        code = pin + TIMED.format(model=model, steps=steps)
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, stderr=subprocess.DEVNULL)), 0

    return measure


if __name__ == "__main__":
    print(describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        packed = subprocess.check_output(["git", "archive", RELEASED], cwd=ROOT)
        tarfile.open(fileobj=io.BytesIO(packed)).extractall(scratch, filter="data")  # noqa: SIM115
        both, solve = (ROOT, Path(scratch)), ["-m", "gym_matching", "solve", "NN"]
        for folder in both:  # Compiles.
            process(*BENCHMARK[:4], cwd=folder)
            process(*solve[:-1], "N", cwd=folder)
        header("work", "seconds", "0.1.0", "ratio", "peak MB, and 0.1.0's")
        compare("`gym-matching benchmark NN`, its ten rows", lambda folder: process(*BENCHMARK, cwd=folder), both)
        compare("the same, on the first run", first_run, both, repeats=1)
        compare("its default table, with `lookahead` here", lambda folder: process(*BENCHMARK[:4], cwd=folder), both)
        compare("`gym-matching solve NN`", lambda folder: process(*solve, cwd=folder), both)
        compare("`evaluate`, h-MWT on Blood, 5×10⁶ slots", evaluating("Blood", 5_000_000), both)
        compare("`evaluate`, h-MWT on NN, 10⁸ slots, one core", evaluating("NN", 10**8, one_core=True), both)
