"""Reading in a fresh process, for a worker that was forked.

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


def _is_forked_worker() -> bool:
    """A worker that was started another way has been told so."""
    method = multiprocessing.get_start_method(allow_none=True)
    return multiprocessing.parent_process() is not None and method in (None, "fork", "forkserver")


def where_polars_works(work: Callable[[], Result]) -> Result:
    """The result of `work`, with its warnings, or its `ValueError`."""
    if not _is_forked_worker():
        return work()
    start = f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__} as me; me.serve()"
    done = subprocess.run(
        [sys.executable, "-c", start], input=pickle.dumps(sys.path) + pickle.dumps(work), capture_output=True
    )
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ValueError(f"A forked worker could not read the log ({reason}). Read it first, with gm.read_log.")
    result, messages = pickle.loads(done.stdout)
    for message in messages:
        warn(message)
    if isinstance(result, ValueError):
        raise result
    found: Result = result
    return found


def serve() -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = pickle.load(sys.stdin.buffer)()
        except ValueError as error:
            result = error
    pickle.dump((result, [str(each.message) for each in caught]), sys.stdout.buffer)
