"""The safeguard, and the share of the decisions that it reports."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.envs import wrappers
from tests.helpers.environments import rollout
from tests.helpers.logs import log_for
from tests.helpers.models import models
from tests.helpers.policies import last_that_fits
from tests.helpers.reference import reference_cost

N = "BipartiteMatching-N-v0"
RIDES = "BipartiteMatching-Rides-v0"


class NeverBelow(gm.Policy):
    """What a safeguard makes of `never`, written out."""

    def __init__(self, model, limit):
        super().__init__(model)
        self.limit = limit
        self.baseline = gm.make_policy("longest" if isinstance(self.model, gm.Market) else "maxweight", model)

    def decide(self, states):
        return self.baseline.decide(states) * (states.sum(axis=1, keepdims=True) > 2 * self.limit)


def never(observation):
    return 0


@settings(max_examples=15)
@given(models(), st.sampled_from(["flat", "edge"]), st.integers(0, 6))
def test_the_baseline_decides_whole_slots_above_the_limit(model, mode, limit):
    options = {"model": model, "action_mode": mode, "invalid_action": "raise"}
    expected = rollout(gym.make("BipartiteMatching-v0", **options), NeverBelow(model, limit), 60)[0]
    single = wrappers.Safeguard(gym.make("BipartiteMatching-v0", **options), limit)
    vector = wrappers.VectorSafeguard(gym.make_vec("BipartiteMatching-v0", 2, **options), limit)
    assert (rollout(single, never, 60)[0] == expected).all()
    assert (rollout(vector, lambda x: np.zeros(2, int), 60)[0][:, 0] == expected).all()


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "mode"), [(N, "flat"), (N, "edge"), (RIDES, "flat")])
def test_every_score_goes_through_it_and_gives_its_share(env_id, mode):
    env = wrappers.Safeguard(gym.make(env_id, action_mode=mode, max_episode_steps=-1), limit=4)
    cost = gm.exact_cost(env_id, NeverBelow(env_id, 4)).cost
    envs = wrappers.VectorSafeguard(gym.make_vec(env_id, 200), 4)
    share = np.mean([info["safeguard"] for info in rollout(envs, lambda x: np.zeros(200, int), 1_000)[2][300:]])
    exact = gm.exact_cost(env, never)
    assert (exact.cost, "relies on its safeguard" in exact.note) == (pytest.approx(cost), True)
    for deterministic in True, False:
        estimate = gm.evaluate(env, gm.as_policy(never, env, deterministic=deterministic), 32_000)
        assert estimate.mean == pytest.approx(cost, abs=3 * estimate.half_width)
        assert estimate.safeguard_share == pytest.approx(share, abs=0.04)  # Three standard errors on N.
        assert f"decided in {estimate.safeguard_share:.1%} of steps" in estimate.note


def test_replay_gives_the_share_too():
    log = log_for(gm.scenario("Rides"), 0, 400)
    env = wrappers.Safeguard(gym.make(RIDES, log=log), 4)
    _, rewards, infos = rollout(env, never, len(log))
    result = gm.replay(env, never)
    assert result.total_cost == pytest.approx(-rewards.sum())
    assert result.safeguard_share == np.mean([info["safeguard"] for info in infos])


def test_an_agent_that_leans_on_it_does_not_look_good():
    table = gm.benchmark(wrappers.Safeguard(gym.make(N), 0), {"idle": never}, 100_000, baselines=["h-mwt:tau=30"])
    assert table["idle"].mean == pytest.approx(reference_cost("N", "maxweight"), abs=0.01)
    assert table["idle"].mean < table["h-mwt:tau=30"].mean
    assert str(table).index("h-mwt:tau=30") < str(table).index("idle")
    assert ("(30.900)" in str(table), set(table.gaps("idle").values())) == (True, {None})
    envs = gm.training_env("N", 2)
    assert gm.evaluate(envs, gm.as_policy(never, envs, observation="wrapped"), 32_000).mean > 300  # It holds 100 pairs.


def test_a_sound_agent_is_scored_as_it_is_without_it():
    envs = gm.training_env("N", 16)
    exact = gm.exact_cost(envs, gm.as_policy(last_that_fits, envs, observation="wrapped"))
    assert exact.cost == pytest.approx(30.9)
    assert "relies" not in exact.note
