"""Running Polars in a fresh process, on behalf of a worker that was forked.

A fork copies Polars' pool of threads without the threads, so Polars would wait for them for ever.
"""

import multiprocessing
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import TypeVar

from gym_matching.support import warn

Result = TypeVar("Result")

# The child reads two pickles from its input: the import path, and then the work.
_CHILD_PROGRAM = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as me; me.serve()"


def _is_forked_worker() -> bool:
    """A worker that was spawned always has its start method set, so None means a fork."""
    method = multiprocessing.get_start_method(allow_none=True)
    return multiprocessing.parent_process() is not None and method in (None, "fork", "forkserver")


def run_fork_safely(work: Callable[[], Result]) -> Result:
    """Call `work`, in a fresh process if this one was forked. Its warnings and any `ValueError` are passed on."""
    if not _is_forked_worker():
        return work()
    request = pickle.dumps(sys.path) + pickle.dumps(work)
    child = subprocess.run([sys.executable, "-c", _CHILD_PROGRAM], input=request, capture_output=True)
    if child.returncode:
        *_, last_line = child.stderr.decode(errors="replace").strip().split("\n")
        raise ValueError(f"A forked worker could not read the log ({last_line}). Read it first, with gm.read_log.")
    result: Result | ValueError
    result, messages = pickle.loads(child.stdout)
    for message in messages:
        warn(message)
    if isinstance(result, ValueError):
        raise result
    return result


def serve() -> None:
    """In the child: do the work, and write its result and its warnings to standard output."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            work = pickle.load(sys.stdin.buffer)
            result = work()
        except ValueError as error:
            result = error
    pickle.dump((result, [str(warning.message) for warning in caught]), sys.stdout.buffer)
