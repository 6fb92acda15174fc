"""Training a network learns, on every kind of model."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gym_matching as gm
from gym_matching.agents.registry import find_algorithm
from gym_matching.agents.run import Checkpoint
from tests.helpers.markets import pair
from tests.helpers.models import random_states
from tests.helpers.processes import python
from tests.helpers.reference import reference_cost
from tests.helpers.training import learner_for


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "steps"), [("ppo", 300_000), ("dqn", 100_000)])
def test_brief_training_beats_maxweight(algo, steps, tmp_path):
    result = gm.train("N", algo, tmp_path, steps=steps, evaluations=4, evaluation_steps=200_000)
    cost = gm.exact_cost("N", tmp_path).cost
    assert cost < 0.8 * reference_cost("N", "maxweight")
    assert result.estimate.mean == pytest.approx(cost, abs=0.1)
    checkpoint = Checkpoint.load(tmp_path)
    assert result.agent.record["cost"] == min(score.cost for score in checkpoint.scores)
    assert result.agent.versions["torch"] == torch.__version__
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("eval/cost")
    assert [event.step for event in logged] == [score.steps for score in checkpoint.scores]


@pytest.mark.parametrize("mode", ["flat", "edge"])
@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_the_numpy_agent_and_a_restored_learner_equal_the_torch_one(algo, mode, tmp_path):
    setup, learner = learner_for(algo, steps=1_024, action_mode=mode, shaping=algo == "ppo" or mode == "edge")
    learner.learn(tmp_path, lambda: None)
    agent = find_algorithm(algo).make_agent(setup, learner.parameters(), {})
    states = random_states(setup.model, 100)
    observations = np.float32(states if mode == "flat" else np.c_[states, np.full(100, 3)])
    masks = agent.actions.masks(observations)
    if algo == "ppo":
        expected, _ = learner.sb3_model.predict(setup.features()(observations), deterministic=True, action_masks=masks)
    else:
        expected, _ = learner.sb3_model.predict(observations, deterministic=True)
    assert (agent.act(observations, masks) == expected).all()
    restored = type(learner)(setup, 1_024)
    restored.restore(learner.state())
    np.testing.assert_equal(restored.state(), learner.state())


def test_without_the_extra_it_says_what_to_install(tmp_path):
    result = python(
        "import sys; sys.modules['torch'] = None; sys.argv[1:] = 'train N --out run'.split()\n"
        "from gym_matching.cli import main; main()",
        cwd=tmp_path,
    )
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "pip install '.[agents]'" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_the_last_update_still_learns(algo, tmp_path):
    _, learner = learner_for(algo, steps=1_024)
    learner.learn(tmp_path, lambda: None)
    assert learner.sb3_model.policy.optimizer.param_groups[0]["lr"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "settings"), [("ppo", {}), ("ppo", {"values": "prices"}), ("dqn", {}), ("thresholds", {})]
)
def test_each_learner_trains(algo, settings, tmp_path):
    steps = 3_000_000 if algo == "thresholds" else 9_000 if settings else 33_000
    result = gm.train("Pool", algo, tmp_path, steps=steps, evaluations=1, evaluation_steps=20_000, **settings)
    assert result.estimate.mean < (-11.3 if settings else -9)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "thresholds"])
def test_each_learner_trains_with_a_clock(algo, tmp_path):
    market = pair(supply={"shape": 3}, reward=2) if algo != "dqn" else pair(reward=2)
    steps = 2_000_000 if algo == "thresholds" else 25_000
    result = gm.train(market, algo, tmp_path, steps=steps, evaluations=1, evaluation_steps=20_000)
    greedy = gm.evaluate(market, "greedy", 20_000)
    assert result.estimate.mean < greedy.mean + 0.5
    assert gm.evaluate(market, tmp_path, 20_000).mean == result.estimate.mean
    with pytest.raises(gm.PolicyError, match="reads the clock"):
        gm.evaluate(pair(period=7), tmp_path)
