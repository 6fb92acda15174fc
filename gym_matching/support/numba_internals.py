"""The three places where we rely on private parts of Numba, for which it has no public alternative.

Each only saves time, and is skipped if Numba lacks the names that it needs. `pyproject.toml` bounds Numba's version,
and `tests/support/test_numba_internals.py` fails if one of them stops working. Run it before raising that bound.
"""

from importlib import import_module
from typing import Any

import numba


def _find(module: str, name: str) -> Any:
    """A private object of Numba's, or None if this version does not have it."""
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def options_without_reference_counting() -> dict[str, bool]:
    """The option of `numba.njit` that turns off reference counting, which kernels that allocate nothing do not need.

    With counting, each array that one kernel passes to another costs atomic operations. Compilation then takes about
    a fifth longer, and simulating a large model about twice as long.
    """
    known_options = _find("numba.core.cpu", "CPUTargetOptions")
    return {"_nrt": False} if hasattr(known_options, "_nrt") else {}


def ignore_literal_values(kernel: Any) -> None:
    """Compile `kernel` once for all integers, and not once for each constant that another kernel passes it.

    Without this, a first run compiles for over a quarter longer. The public way is to declare every signature, which
    would compile all kernels at import.
    """
    original = getattr(kernel, "get_call_template", None)
    unliteral = getattr(numba.types, "unliteral", None)
    if original is None or unliteral is None:
        return

    def get_call_template(types: tuple[object, ...], keywords: object) -> object:
        return original(tuple(map(unliteral, types)), keywords)

    kernel.get_call_template = get_call_template


def load_without_compiler(kernel: object) -> None:
    """Let `kernel` load from the disk cache without importing the rest of Numba's compiler.

    Numba imports all of it before reading its cache, which takes about a sixth of a short command's time. Cached code
    needs only the runtime, and a cache miss still imports the rest.
    """
    cache: Any = getattr(kernel, "_cache", None)
    runtime = _find("numba.core.runtime", "rtsys")
    cache_is_known = hasattr(cache, "_load_overload") and hasattr(cache, "_guard_against_spurious_io_errors")
    if not cache_is_known or not hasattr(runtime, "initialize"):
        return

    def load_overload(signature: object, context: object) -> object:
        runtime.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load_overload
