"""Helpers that know nothing about matching, and that every layer may use.

This file has the type aliases, warnings and late imports. Read `jit.py` before writing a compiled kernel.
`threads.py` spreads work over cores, `text.py` formats numbers for a console, `intervals.py` gives confidence
intervals, and `markov/` solves finite Markov chains.
"""

import inspect
import warnings
from collections.abc import Callable
from importlib import import_module
from types import FrameType
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Progress: TypeAlias = Callable[[float], None]
"""Called now and then with the fraction of the work that is done."""


def load_entry_point(entry_point: str) -> Any:
    """Import `package.module:name`."""
    module, _, name = entry_point.partition(":")
    return getattr(import_module(module), name)


def missing_extra(extra: str, purpose: str, error: ImportError) -> ImportError:
    """The error that tells a user which optional dependencies to install."""
    return ImportError(
        f"{purpose} needs the '{extra}' extra ({error.name} is missing). "
        f"In the gym-matching checkout, run: pip install '.[{extra}]'"
    )


def share(progress: Progress | None, number: int, count: int) -> Progress | None:
    """The progress of one of `count` equal parts, as progress of the whole."""
    if progress is None:
        return None
    return lambda fraction: progress((number + fraction) / count)


def _is_internal(frame: FrameType) -> bool:
    """Whether a frame is ours, or belongs to a library through which one of our functions calls another."""
    module: str = frame.f_globals.get("__name__", "")
    return module.startswith(("gym_matching.", "gymnasium.")) or module in ("functools", "contextlib")


def warn(message: str) -> None:
    """A `UserWarning` that points at the first caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and _is_internal(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
