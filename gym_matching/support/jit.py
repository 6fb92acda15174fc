"""Compiling kernels with Numba, and caching them on disk.

A kernel is a compiled function. It allocates nothing: its caller passes every array. Kernels release the GIL, so
threads can run them side by side. Use `jit` for a kernel that Python calls, and `helper` for one that only other
kernels call. `numba_internals.py` has every use of Numba's private parts.
"""

import sys
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from gym_matching.support import numba_internals

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",  # Division is not checked for zero.
    "no_cfunc_wrapper": True,  # No kernel is called from C, so that wrapper need not be compiled.
    **numba_internals.options_without_reference_counting(),
}
COMPILER_OFF = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]
"""Whether NUMBA_DISABLE_JIT is set, so that kernels run as Python, for a debugger."""
_ANNOUNCE_AFTER = 1.0  # Seconds of compiling, after which a user wonders what is happening.


@cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


def _kernels_used(function: Callable[..., object]) -> list[Callable[..., object]]:
    """This function and every kernel that it calls, at any depth, as plain Python functions."""
    used = [function]
    for name in function.__code__.co_names:
        called = function.__globals__.get(name)
        if called is not None and hasattr(called, "py_func"):
            used += _kernels_used(called.py_func)
    return used


def _compiled(function: Function, **options: bool) -> Function:
    if COMPILER_OFF:  # Compiled code lets integers wrap and floats overflow silently, so the Python version must too.
        return cast(Function, np.errstate(all="ignore")(function))
    all_options: dict[str, Any] = _OPTIONS | options
    kernel = numba.njit(**all_options)(function)
    numba_internals.ignore_literal_values(kernel)
    return cast(Function, kernel)


def _compiled_with_cache(function: Function, used: list[Callable[..., object]]) -> Function:
    # Numba notices changes to a kernel's own file alone, so a checksum of the other files goes into the entry's name.
    other_files = {each.__code__.co_filename for each in used} - {function.__code__.co_filename}
    function.__qualname__ += f"_{sum(map(_checksum, other_files)):x}"
    kernel = _compiled(function, cache=True)
    numba_internals.load_without_compiler(kernel)
    return kernel


def jit(function: Function) -> Function:
    """A kernel that Python can call. It is compiled at its first call, and cached on disk where that is possible."""
    used = _kernels_used(function)
    # A cache entry names its module. One made under another name, as by `import baselines`, would not load later.
    if all(each.__module__.startswith("gym_matching.") for each in used):
        with suppress(RuntimeError, OSError):  # A read-only install with no writable home compiles in each process.
            return _compiled_with_cache(function, used)
    return _compiled(function)


def helper(function: Function) -> Function:
    """A kernel that only other kernels call. It needs no wrapper for Python, and is cached as part of its callers."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def shared_helper(function: Function) -> Function:
    """A large `helper` that is called from several places, and so is not copied into each."""
    return _compiled(function, no_cpython_wrapper=True)


def _short_name(kernel: Any) -> str:
    """The name of a kernel's file followed by its own name, which tells cache entries apart."""
    *_, module = kernel.__module__.split(".")
    return f"{module}{kernel.__name__}"


def specialised(template: Function, **kernels: object) -> Function:
    """Compile a copy of `template` in which these global names stand for these kernels.

    Passing a kernel as an argument would do the same, but Numba cannot cache the result.
    """
    copy = FunctionType(template.__code__, template.__globals__ | kernels, template.__name__)
    names = map(_short_name, kernels.values())
    copy.__qualname__ = "_".join([template.__name__, *names])
    return cast(Function, jit(copy))


class _CompilationNotice(event.Listener):
    """Tells the user once that the wait is for the compiler: at once on a terminal, and otherwise if it lasts."""

    def __init__(self) -> None:
        self.started: float | None = None
        self.silenced = False

    def on_start(self, compilation: event.Event) -> None:
        """Numba also reports other libraries' compilations, some of whose functions have no module."""
        function = getattr(compilation.data["dispatcher"], "py_func", None)
        module = str(getattr(function, "__module__", ""))
        if self.silenced or not module.startswith("gym_matching."):
            return
        if self.started is None:
            self.started = time.monotonic()
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        if on_terminal or time.monotonic() - self.started > _ANNOUNCE_AFTER:
            self.silenced = True
            print(
                "Compiling code for this task. It is cached, but other tasks may compile more.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, compilation: event.Event) -> None:
        """Numba requires this method."""


_notice = _CompilationNotice()
event.register("numba:compile", _notice)


def compile_quietly() -> None:
    """Suppress the notice about compiling unless it would go to a terminal. For output that a program reads."""
    if not _notice.silenced and not sys.stderr.isatty():
        _notice.silenced = True
