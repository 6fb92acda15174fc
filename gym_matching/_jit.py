"""Numba's compiler, with its disk cache wherever one can be written."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # A read-only install with no writable home: compile in each process.
        return cast(Function, numba.njit(nogil=True)(function))


def inline(function: Function) -> Function:
    """For helpers of a hot loop, where a call's reference counting would outweigh the work."""
    return cast(Function, numba.njit(inline="always")(function))
