"""Numba can be switched off, and other people's compiled code still works beside ours."""

import os

import numba
import pytest
from numba.experimental import jitclass

import gym_matching as gm
from tests.helpers.processes import python
from tests.helpers.reference import ROOT


def test_without_the_compiler_the_numbers_are_the_same():
    tasks = [("N", "h-mwt"), ("N", "flow"), ("Rides", "fcfs"), ("Rides", "greedy")]
    code = f"import gym_matching as gm; print(*(gm.evaluate(*task, 640).mean for task in {tasks}))"
    result = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert result.stderr == ""
    assert list(map(float, result.stdout.split())) == pytest.approx([gm.evaluate(*task, 640).mean for task in tasks])


@pytest.mark.usefixtures("in_tmp_path")
def test_other_peoples_numba_code_still_compiles():
    gm.evaluate("N", "maxweight", 64)

    @jitclass([("count", numba.int64)])
    class Counter:
        def __init__(self, count):
            self.count = count

    assert Counter(3).count == 3


@pytest.mark.slow
def test_importing_the_folder_by_its_own_name_leaves_no_cache(tmp_path):
    code = (
        "import baselines; print(baselines.Priority('N').match([1, 0, 1, 0]), baselines.FCFS('N').match([1, 0, 1, 0]))"
    )
    result = python(code, cwd=ROOT, env={"NUMBA_CACHE_DIR": str(tmp_path)})
    assert result.stdout.count("[1 0 1 0]") == 2
    assert not list(tmp_path.rglob("*.nbc"))
