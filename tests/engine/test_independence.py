"""A replay warns when its seed also made the log."""

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.engine.independence import check_seed

ROWS = 600
RIDES = gm.scenario("Rides")


def made_up(first, seed):
    """A log whose column `first` comes from the first numbers of this seed."""
    rng = np.random.default_rng(seed)
    columns = dict.fromkeys([first, "sides", "classes", "times", "own patience"])
    uniforms = {column: rng.random(ROWS) for column in columns}
    is_demand = uniforms["sides"] < 0.5
    kinds = np.where(uniforms["classes"] < 0.5, "1", "2")
    return gm.read_log(
        {
            "time": -np.log(uniforms["times"]).cumsum(),
            "side": np.where(is_demand, "demand", "supply"),
            "class": np.char.add(np.where(is_demand, "d", "s"), kinds),
            "patience": np.where(uniforms["own patience"] < 0.3, 1.0, np.nan),
        }
    )


@pytest.mark.parametrize("first", ["sides", "classes", "times", "own patience"])
def test_the_column_that_shares_the_draws_is_named(first):
    with pytest.warns(UserWarning, match="seed 3"):
        result = gm.replay(RIDES, "greedy", made_up(first, 3), seed=3)
    assert f"the log's {first}" in result.warnings[0]


def test_independent_draws_raise_no_alarm():
    log = made_up("classes", 1_000)
    assert not any(check_seed(RIDES, log, seed) for seed in range(300))


def test_any_of_the_seeds_of_an_estimate_is_reported():
    env = gym.make("BipartiteMatching-Rides-v0", log=made_up("classes", 2))
    with pytest.warns(UserWarning, match="seed 2"):
        estimate = gm.evaluate(env, "greedy", steps=4 * ROWS)
    assert "seed 2" in estimate.note
