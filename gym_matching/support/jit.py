"""Compiling kernels with Numba, and keeping them on disk.

A kernel allocates nothing: its caller passes every array. Numba's reference counting is then left out, which
shortens both the compile and every call. Kernels release the GIL, so threads can run them side by side.
"""

import sys
import time
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
COMPILER_OFF = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
"""Whether NUMBA_DISABLE_JIT is set, so that kernels run as Python, for a debugger."""
_WORTH_A_WORD = 1.0  # Seconds of compiling, after which a user wonders what is happening.


@cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def _kernels_used(function: Any) -> list[Any]:
    """This function and every kernel that it calls, at any depth."""
    called = (function.__globals__.get(name) for name in function.__code__.co_names)
    return [function, *(each for one in called if hasattr(one, "py_func") for each in _kernels_used(one.py_func))]


def _compiled(function: Function, **options: Any) -> Function:
    """Numba would compile a kernel anew for each constant that another kernel passes it. Here 0 is any integer."""
    if COMPILER_OFF:  # Compiled integers wrap round, and floats reach infinity, without a word.
        return cast(Function, np.errstate(all="ignore")(function))
    kernel: Any = numba.njit(**_OPTIONS, **options)(function)
    if typed := getattr(kernel, "get_call_template", None):
        kernel.get_call_template = lambda types, named: typed(tuple(map(numba.types.unliteral, types)), named)
    return cast(Function, kernel)


def _quick_to_load(kernel: Function) -> Function:
    """Numba imports its whole compiler before it reads its cache, which is a fifth of a short command's start.

    Cached code needs the runtime alone, and a compile still imports the rest. If Numba's cache lacks these
    names, it keeps its own way.
    """
    store: Any = getattr(kernel, "_cache", None)
    if hasattr(store, "_load_overload") and hasattr(store, "_guard_against_spurious_io_errors"):

        def load(signature: Any, context: Any) -> Any:
            rtsys.initialize(context)
            with store._guard_against_spurious_io_errors():
                return store._load_overload(signature, context)

        store.load_overload = load
    return kernel


def jit(function: Function) -> Function:
    used = _kernels_used(function)
    # A cache entry names its module. One made under another name, as by `import baselines`, would not load later.
    if all(each.__module__.startswith("gym_matching.") for each in used):
        try:
            # Numba watches a kernel's own file alone, so the other files that it uses go into the entry's name.
            others = {each.__code__.co_filename for each in used} - {function.__code__.co_filename}
            function.__qualname__ += f"_{sum(map(_checksum, others)):x}"
            return _quick_to_load(_compiled(function, cache=True))
        except (RuntimeError, OSError):  # A read-only install with no writable home: compile in each process.
            pass
    return _compiled(function)


def helper(function: Function) -> Function:
    """A kernel that only other kernels call. It needs no wrapper for Python, and is cached as part of its callers."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def shared_helper(function: Function) -> Function:
    """A large `helper` that is called from several places, and so is not copied into each."""
    return _compiled(function, no_cpython_wrapper=True)


def specialised(template: Function, **kernels: Any) -> Function:
    """Compile a copy of `template` in which these global names stand for these kernels.

    Passing a kernel as an argument would do the same, but Numba cannot cache the result.
    """
    copy = FunctionType(template.__code__, template.__globals__ | kernels, template.__name__)
    names = (f"{each.__module__.rpartition('.')[2]}{each.__name__}" for each in kernels.values())
    copy.__qualname__ = "_".join([template.__name__, *names])
    return cast(Function, jit(copy))


class _Announcer(event.Listener):
    """Says once that the wait is for the compiler: at once on a terminal, and elsewhere if it lasts."""

    def __init__(self) -> None:
        self.first: float | None = None
        self.said = False

    def on_start(self, happening: Any) -> None:
        """This hears of other libraries' compiles too, some of whose functions have no module."""
        function = getattr(happening.data["dispatcher"], "py_func", None)
        if str(getattr(function, "__module__", "")).startswith("gym_matching."):
            self.first = self.first or time.monotonic()
            watched = sys.stderr is not None and sys.stderr.isatty()
            if not self.said and (watched or time.monotonic() - self.first > _WORTH_A_WORD):
                self.said = True
                print("Compiling for this machine. Later runs skip this.", file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        """Nothing to add."""


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def compile_quietly() -> None:
    """For output that a program reads."""
    _announcer.said = _announcer.said or not sys.stderr.isatty()
