"""A healthy file of another kind is called what it is."""

import pickle

import numpy as np
import pytest
import torch

import gym_matching as gm
from gym_matching.agents import load_agent


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("net.pt", lambda path: torch.save({"weight": torch.ones(1)}, path), "PyTorch saved"),
        ("net.pkl", lambda path: path.write_bytes(pickle.dumps({})), "a pickle"),
        ("data.npz", lambda path: np.savez(path, costs=[1]), "holds NumPy arrays"),
        ("data.npy", lambda path: np.save(path, [1]), "one NumPy array"),
        ("model.toml", lambda path: path.write_text("version = 1"), "give it as the model"),
    ],
)
def test_it_is_not_called_damaged(name, write, words, tmp_path):
    write(tmp_path / name)
    with pytest.raises(gm.PolicyError, match=words):
        load_agent(tmp_path / name)


def test_a_file_that_a_built_in_name_hides_is_mentioned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ppo.zip").touch()
    with pytest.warns(match="built-in"):
        assert "not the agent in ./ppo.zip" in gm.as_policy("ppo", "N").doubt
