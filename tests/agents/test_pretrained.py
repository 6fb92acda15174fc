"""The pretrained agents, and the claims made for them."""

import re
import shutil

import pytest

import gym_matching as gm
from gym_matching.agents.pretrained import pretrained_path
from gym_matching.baselines import MaxWeight
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.simulation.recovery import recovers
from tests.helpers.processes import python
from tests.helpers.reference import REFERENCE, ROOT, SMALL, reference_cost


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.parametrize("name", ["N", pytest.param("NN", marks=pytest.mark.slow), "NNLight", "W"])
def test_pretrained_agents_meet_their_targets_and_stated_costs(name, algo):
    model = gm.scenario(name)
    agent = gm.make_policy(algo, name)
    distribution = stationary_distribution(model, agent)
    cost = distribution.cost(model)
    states, probabilities = distribution.before_decision(model)
    stated = re.search(
        rf"`{name} --algo {algo} --seed 0` \| ([\d.]+)", (ROOT / "docs/background/results.md").read_text("utf-8")
    )
    assert cost == pytest.approx(float(stated[1]), abs=1e-3)
    assert cost < reference_cost(name, "optimal") * (1.02 if algo == "dqn" else 1.01 if name == "W" else 1.003)
    assert name == "N" or cost < reference_cost(name, "h-mwt")
    assert probabilities @ agent.hands_over(states) < 1e-7
    assert recovers(model, agent, 1_000)


@pytest.mark.slow
def test_pretrained_agents_are_small_and_need_no_torch():
    assert sum(file.stat().st_size for file in (ROOT / "agents/trained").iterdir()) < 2_000_000
    result = python(
        "import sys; sys.modules['torch'] = sys.modules['stable_baselines3'] = None; import gym_matching as gm\n"
        "print(sorted(gm.benchmark('W', steps=10_000).policies.keys() & {'ppo', 'dqn'}))"
    )
    assert result.stdout == "['dqn', 'ppo']\n"


@pytest.mark.parametrize("name", [*SMALL, "Rides", "Flexible"])
def test_pretrained_thresholds_meet_their_targets_and_stated_costs(name):
    model = gm.scenario(name)
    cost = gm.exact_cost(name, "thresholds").cost
    stated = re.search(
        rf"`{name} --algo thresholds --seed 0` \| ([-\d.]+)", (ROOT / "docs/background/results.md").read_text("utf-8")
    )
    assert cost == pytest.approx(float(stated[1]), abs=1e-3)
    if name in SMALL:
        assert cost < min(1.005 * reference_cost(name, "optimal"), reference_cost(name, "h-mwt"))
    else:
        optimum = REFERENCE["markets"][name]["average_cost"]["optimal"]
        assert cost - optimum < 0.1 * (min(gm.exact_cost(name, each).cost for each in ("lp", "priority")) - optimum)
    assert recovers(model, gm.make_policy("thresholds", name), 1_000)


def test_a_folder_named_like_a_pretrained_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ppo").mkdir()
    shutil.copy(pretrained_path("N", "dqn"), "ppo/agent.npz")
    assert [gm.as_policy(each, "N").name for each in ("./ppo", tmp_path / "ppo")] == ["dqn", "dqn"]
    with pytest.warns(match=r"\./ppo"):
        assert "not the agent in ./ppo" in gm.evaluate("N", "ppo", 10_000).note


def test_other_rates_are_noted_however_the_policy_is_given():
    for policy in gm.make_policy("ppo", "NN"), pretrained_path("NN", "ppo"), gm.make_policy("h-mwt", "NN"):
        assert gm.evaluate("NNLight", policy, 10_000).note.count("other rates") == 1
    assert "other rates" in gm.exact_cost("NNLight", MaxWeight("NN")).note
