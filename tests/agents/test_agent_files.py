"""Saved agents open in every version of the format, and a damaged one is reported."""

import json
import shutil

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.agents.agent_file import save_agent
from gym_matching.agents.run import Checkpoint
from tests.helpers.reference import FIXTURES, ROOT

AGENT = FIXTURES / "agent-v1-ppo.npz"


@pytest.mark.parametrize(("algo", "cost"), [("ppo", 19.475), ("dqn", 19.478)])
def test_agent_format_1_still_opens_and_decides_as_it_did(algo, cost):
    agent = load_agent(FIXTURES / f"agent-v1-{algo}.npz")
    assert (agent.model, agent.recipe.algo, agent.recipe.seed) == (gm.scenario("W"), algo, 0)
    assert gm.exact_cost("W", agent).cost == pytest.approx(cost, abs=1e-3)


def test_another_graph_is_refused_and_other_rates_are_noted():
    with pytest.raises(gm.PolicyError, match="trained for another graph"):
        gm.evaluate("N", AGENT)
    assert "other rates" in gm.as_policy(ROOT / "agents/trained/NN-ppo.npz", "NNLight").note


def test_a_damaged_file_is_reported(tmp_path):
    whole = AGENT.read_bytes()
    flipped = whole[:9_000] + bytes([whole[9_000] ^ 1]) + whole[9_001:]
    for content in (
        b"",
        b"hello",
        whole[: len(whole) // 2],
        flipped,
    ):
        (tmp_path / "agent.npz").write_bytes(content)
        with pytest.raises(gm.PolicyError, match="damaged, or is not a gym-matching agent"):
            load_agent(tmp_path)
    with pytest.raises(gm.PolicyError, match="is a training checkpoint"):
        load_agent(FIXTURES / "checkpoint-v1-ppo.npz")


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 99}, {}, "Upgrade"),
        ({"feature_sets": [[9]]}, {}, "damaged"),
        ({}, {"weights_1": np.zeros((3, 3))}, "damaged"),
        ({}, {"biases_0": np.full(64, np.nan)}, "not finite"),
        ({}, {"biases_0": np.array([print], dtype=object)}, "allow_pickle=False"),
    ],
)
def test_altered_content_is_reported(tmp_path, header, arrays, message):
    with np.load(AGENT) as file:
        stored = dict(file)
    text = json.dumps(json.loads(stored["header"].tobytes()) | header).encode()
    np.savez(tmp_path / "agent.npz", **stored | arrays | {"header": np.frombuffer(text, np.uint8)})
    with pytest.raises(gm.PolicyError, match=message):
        load_agent(tmp_path)


def test_agent_and_checkpoint_format_2(tmp_path):
    assert gm.exact_cost("W", load_agent(FIXTURES / "agent-v2-cma.npz")).cost == pytest.approx(19.3586, abs=1e-4)
    (tmp_path / "checkpoint.npz").write_bytes((FIXTURES / "checkpoint-v2-cma.npz").read_bytes())
    stored = Checkpoint.load(tmp_path)
    assert gm.exact_cost("W", stored.agent()).cost == pytest.approx(19.3586, abs=1e-4)
    gm.train("W", out=tmp_path, steps=2 * stored.steps_done, resume=True)
    resumed = Checkpoint.load(tmp_path)
    costs = stored.learner_state["search/costs"]
    assert resumed.scores[: len(stored.scores)] == stored.scores
    assert resumed.learner_state["search/costs"].shape == (2 * len(costs), 4)
    assert (resumed.learner_state["search/costs"][: len(costs)] == costs).all()


@pytest.mark.parametrize(("algo", "cost"), [("thresholds", 19.033), ("dqn", 30.901)])
def test_agent_and_checkpoint_format_3(algo, cost, tmp_path):
    assert gm.exact_cost("N", FIXTURES / f"agent-v3-{algo}.npz").cost == pytest.approx(cost, abs=1e-3)
    shutil.copyfile(FIXTURES / f"checkpoint-v3-{algo}.npz", tmp_path / "checkpoint.npz")
    stored = Checkpoint.load(tmp_path)
    assert stored.setup.reward.differences == (algo == "dqn")
    gm.train("N", out=tmp_path, resume=True, steps=2 * stored.steps_done)
    resumed = Checkpoint.load(tmp_path)
    assert (resumed.scores[: len(stored.scores)], resumed.setup.reward) == (stored.scores, stored.setup.reward)
    assert resumed.steps_done >= 2 * stored.steps_done


def test_agent_format_4_keeps_the_rows_that_its_market_was_fitted_to(tmp_path):
    agent = load_agent(FIXTURES / "agent-v4-thresholds.npz")
    save_agent(agent, tmp_path / "agent.npz")
    assert list(load_agent(tmp_path).model.log_options["where"]) == ["city=Paris"]


def test_checkpoint_format_4_resumes_and_keeps_those_rows(tmp_path):
    shutil.copyfile(FIXTURES / "checkpoint-v4-thresholds.npz", tmp_path / "checkpoint.npz")
    stored = Checkpoint.load(tmp_path)
    gm.train(stored.setup.model, out=tmp_path, resume=True, steps=2 * stored.steps_done, jobs=1)
    resumed = Checkpoint.load(tmp_path)
    assert resumed.scores[: len(stored.scores)] == stored.scores
    assert resumed.steps_done > stored.steps_done
    assert list(resumed.setup.model.log_options["where"]) == ["city=Paris"]
