"""Every algorithm keeps to the steps that it was given."""

import pytest

import gym_matching as gm
from gym_matching.agents.registry import find_algorithm
from gym_matching.agents.run import Checkpoint
from gym_matching.agents.start import new_setup

BRIEF = {"evaluations": 1, "evaluation_steps": 2_000, "jobs": 1}


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("cma", 10_000), ("thresholds", 5_000), ("ppo", 1_000), ("dqn", 340)])
def test_a_small_budget_is_kept_or_refused(algo, steps, tmp_path):
    with pytest.raises(ValueError, match="Give at least that many"):
        gm.train("N", algo, tmp_path, steps=50, **BRIEF)
    assert not any(tmp_path.iterdir())
    result = gm.train("N", algo, tmp_path, steps=steps, **BRIEF)
    assert 0.9 * steps <= Checkpoint.load(tmp_path).steps_done <= steps
    assert result.cost == result.estimate.mean
    assert set(result.estimate.warnings) <= set(result.warnings)


@pytest.mark.slow
def test_a_resumed_run_says_how_it_rounded(tmp_path):
    gm.train("N", "ppo", tmp_path, steps=512, **BRIEF)
    for steps, taken, words in (1_300, 1_024, "only 1,024 of its 1,300"), (1_500, 1_536, "1,536 steps and not 1,500"):
        with pytest.warns(match=words):
            result = gm.train("N", out=tmp_path, steps=steps, resume=True)
        assert Checkpoint.load(tmp_path).steps_done == taken
        assert words in result.warnings[-1]
        assert words in str(result)


@pytest.mark.parametrize("algo", ["cma", "ppo"])
def test_the_default_budget_shortens_nothing(algo):
    model = gm.scenario("N")
    assert new_setup(model, algo, {}).recipe == find_algorithm(algo).default_recipe(model, {})
