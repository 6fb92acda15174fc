"""Small helpers that every layer shares: type aliases, warnings and late imports."""

import sys
import warnings
from collections.abc import Callable
from importlib import import_module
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
    return ImportError(
        f"{purpose} needs the '{extra}' extra ({error.name} is missing). "
        f"In the gym-matching checkout, run: pip install '.[{extra}]'"
    )


def share(progress: Progress | None, number: int, count: int) -> Progress | None:
    """The progress of one of `count` equal parts, as progress of the whole."""
    return progress and (lambda fraction: progress((number + fraction) / count))


def warn(message: str) -> None:
    """A `UserWarning` that points at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("gym_matching.", "gymnasium.")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)
