"""Saved agents, and the claims made for the shipped ones."""

import json
import re

import numpy as np
import pytest
from support import FIXTURES, ROOT, SMALL, python, reference_cost

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.exact.stationary import stationary_law
from gym_matching.simulation.recovery import recovers

AGENT = FIXTURES / "agent-v1-ppo.npz"


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.parametrize("name", SMALL)
def test_shipped_agents_meet_their_targets_and_stated_costs(name, algo):
    model, agent = gm.scenario(name), gm.make_policy(algo, name)
    law = stationary_law(model, agent)
    cost, (states, probabilities) = law.cost(model), law.before_decision(model)
    stated = re.search(rf"`{name} --algo {algo} --seed 0` \| ([\d.]+)", (ROOT / "docs/results.md").read_text("utf-8"))
    assert cost == pytest.approx(float(stated[1]), abs=1e-3)
    assert cost < reference_cost(name, "optimal") * (1.02 if algo == "dqn" else 1.01 if name == "W" else 1.003)
    assert name == "N" or cost < reference_cost(name, "h-mwt")
    assert probabilities @ agent.hands_over(states) < 1e-7
    assert recovers(model, agent, 1_000)


def test_shipped_agents_are_small_and_need_no_torch():
    assert sum(file.stat().st_size for file in (ROOT / "agents/trained").iterdir()) < 2_000_000
    result = python(
        "import sys; sys.modules['torch'] = sys.modules['stable_baselines3'] = None; import gym_matching as gm\n"
        "print(sorted(gm.benchmark('W', steps=10_000).policies.keys() & {'ppo', 'dqn'}))"
    )
    assert result.stdout == "['dqn', 'ppo']\n"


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
