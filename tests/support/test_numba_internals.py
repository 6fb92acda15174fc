"""Each private part of Numba that we rely on still has its effect, and kernels still work without it."""

import os
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from gym_matching.support import numba_internals
from gym_matching.support.jit import COMPILER_OFF, helper, jit
from tests.helpers.processes import python

pytestmark = pytest.mark.skipif(COMPILER_OFF, reason="NUMBA_DISABLE_JIT is set")

CHANGED = f"Numba {numba.__version__} has changed. Update or remove this function of support/numba_internals.py: "

RUN_A_CACHED_KERNEL = """
import sys
import numpy as np
from gym_matching.support.markov.linear import _gauss_seidel

x = np.zeros(1)
_gauss_seidel(np.array([0, 1]), np.array([0]), np.array([2.0]), np.array([2.0]), np.array([6.0]), x)
print(x[0], len(_gauss_seidel.stats.cache_hits), "numba.np.linalg" in sys.modules)
"""


def test_kernels_do_not_count_references():
    def counts_references(kernel):
        kernel(np.ones(2))
        return "NRT_" in kernel.inspect_llvm(kernel.signatures[0])

    def total(values):
        return values[0] + values[1]

    message = CHANGED + "options_without_reference_counting"
    assert numba_internals.options_without_reference_counting(), message
    assert counts_references(numba.njit(total)), message
    assert not counts_references(jit(total)), message


def test_a_helper_is_compiled_once_for_all_constants():
    @helper
    def double(number):
        return 2 * number

    @jit
    def caller():
        return double(1) + double(2)

    assert caller() == 6
    assert double.signatures == [(numba.int64,)], CHANGED + "ignore_literal_values"


def test_a_cached_kernel_loads_without_the_compiler(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    compiled = python(RUN_A_CACHED_KERNEL, env=environment)
    loaded = python(RUN_A_CACHED_KERNEL, env=environment)
    message = CHANGED + "load_without_compiler"
    assert compiled.stdout.split() == ["3.0", "0", "True"], f"{message}\n{compiled.stderr}"
    assert loaded.stdout.split() == ["3.0", "1", "False"], f"{message}\n{loaded.stderr}"


def test_nothing_is_patched_if_numba_lacks_the_private_names(monkeypatch):
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")
    kernel = SimpleNamespace(_cache=SimpleNamespace())
    numba_internals.ignore_literal_values(kernel)
    numba_internals.load_without_compiler(kernel)
    assert kernel == SimpleNamespace(_cache=SimpleNamespace())
    assert numba_internals.options_without_reference_counting() == {}
