"""An environment's id serves wherever a model's name does."""

import gymnasium as gym
import pytest

import gym_matching as gm
from tests.helpers.processes import cli

NN = "BipartiteMatching-NN-v0"
RIDES = "BipartiteMatching-Rides-v0"


def test_an_id_serves_wherever_a_name_does(tmp_path):
    assert (
        gm.scenario(f"gym_matching:{NN}", 0.1)
        == gm.scenario("NN", 0.1)
        == gym.make(NN, model=NN, delta=0.1).unwrapped.model
    )
    assert gm.bound(RIDES).value == pytest.approx(-39.5)
    assert "optimum 17.699" in cli("solve", "BipartiteMatching-N-v0").stdout
    assert gm.sweep(NN, tmp_path / "s.csv", policies="h-mwt", deltas=[0.1], steps=1e4, jobs=1).rows[0]["delta"] == 0.1
