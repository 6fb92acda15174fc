"""CMA-ES needs no torch, and resumes exactly."""

import numpy as np
import pytest

import gym_matching as gm
from tests.helpers.models import graph_model
from tests.helpers.processes import python

QUICK = {"trial_steps": 2_000, "population": 4, "evaluations": 2, "evaluation_steps": 10_000}


@pytest.mark.slow
def test_cma_needs_no_torch_and_resumes_exactly(tmp_path):
    train = f"gm.train('W', 'cma', 'a', steps=32_000, **{QUICK})"
    code = f"import sys, gym_matching as gm; {train}; assert 'torch' not in sys.modules"
    assert python(code, cwd=tmp_path).returncode == 0
    gm.train("W", "cma", tmp_path / "b", steps=16_000, **QUICK)
    gm.train("W", out=tmp_path / "b", steps=32_000, resume=True, jobs=2)
    whole, resumed = (np.load(tmp_path / name / "checkpoint.npz")["search/costs"] for name in "ab")
    assert whole.shape == (4, 4)
    assert (whole == resumed).all()
    assert gm.exact_cost("W", tmp_path / "a").cost < 19.4


@pytest.mark.slow
@pytest.mark.parametrize("fits", [lambda i, j: True, lambda i, j: (j - i) % 6 < 2], ids=["complete", "ring"])
def test_an_agent_with_no_joint_table_loads_and_resumes(fits, tmp_path):
    model = graph_model(6, fits)
    trained = gm.train(model, "cma", tmp_path, steps=16_000, **QUICK)
    assert not len(trained.agent.value_function.forms)
    assert gm.evaluate(model, tmp_path, QUICK["evaluation_steps"]).mean == trained.estimate.mean
    assert gm.train(model, out=tmp_path, steps=32_000, resume=True).agent.recipe.steps == 32_000
