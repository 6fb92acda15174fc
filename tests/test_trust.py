"""Numbers are right on other models and in other units, or say that they are in doubt."""

import shutil

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from support import graph_model, models, n_arguments, random_states, reference_cost

import gym_matching as gm
from gym_matching.agents.selection import Score
from gym_matching.agents.shipped import shipped_path
from gym_matching.baselines import MaxWeight
from gym_matching.exact import truncated
from gym_matching.policy import BASELINES
from gym_matching.simulation import chains

RARE = {
    "edges": [("d0", "s0"), ("d1", "s0"), ("d1", "s1"), ("d2", "s1")],
    "demand_costs": {"d0": 0.14, "d1": 8.5, "d2": 0.67},
    "supply_costs": {"s0": 4.34, "s1": 0.29},
    "demand_rates": {"d0": 0.004, "d1": 1.382, "d2": 0.109},
    "supply_rates": {"s0": 0.495, "s1": 1},
}


def in_unit(model, unit):
    costs = np.split(model.costs * unit, [len(model.demand)])
    sides = [dict(zip(side, each, strict=True)) for side, each in zip((model.demand, model.supply), costs, strict=True)]
    law = {(model.demand[d], model.supply[s]): p for (d, s), p in np.ndenumerate(model.joint)}
    return gm.Model(model.edges, *sides, arrivals=law, max_matches=model.max_matches)


@pytest.mark.parametrize("remembered_pairs", [40, 0])
def test_intervals_hold_with_a_rare_class(remembered_pairs, monkeypatch):
    model = gm.Model(**RARE)
    exact = gm.exact_cost(model, "h-mwt").cost
    monkeypatch.setattr(chains, "_TABLE_PAIRS", remembered_pairs)
    runs = [gm.evaluate(model, "h-mwt", 100_000, seed) for seed in range(30)]
    assert sum(abs(run.mean - exact) <= run.half_width < 0.2 for run in runs) >= 26


@pytest.mark.parametrize("policy", ["h-mwt", "flow", "ppo"])
def test_any_number_of_cores_gives_the_same_digits(policy):
    assert gm.evaluate("NNLight", policy, 1e6, jobs=1) == gm.evaluate("NNLight", policy, 1e6, jobs=3)


def test_a_table_is_the_same_on_any_number_of_cores():
    assert gm.benchmark("W", steps=1e5, jobs=1).to_dict() == gm.benchmark("W", steps=1e5, jobs=2).to_dict()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_every_cost_scales_with_its_unit(unit):
    model, scaled = gm.scenario("W"), in_unit(gm.scenario("W"), unit)
    assert gm.solve(scaled).cost / unit == pytest.approx(gm.solve(model).cost, rel=1e-7)
    assert gm.relax(scaled).lower_bound / unit == pytest.approx(gm.relax(model).lower_bound, rel=1e-12)
    ours, theirs = (gm.evaluate(each, "maxweight-arrival", 1e5) for each in (scaled, model))
    assert (ours.mean / unit, ours.half_width / unit) == pytest.approx((theirs.mean, theirs.half_width), rel=1e-6)
    table = str(gm.benchmark(scaled, steps=1e5, baselines=["h-mwt", "maxweight"]))
    assert f"2.2087e{round(np.log10(unit)) + 1:+03d}"[:4] in table
    assert "0.000 " not in table
    assert "kappa is per unit" in table


@settings(max_examples=10)
@given(models())
def test_decisions_do_not_depend_on_the_unit(model):
    states = random_states(model, 50)
    for unit in 1e-9, 0.3, 1e9:
        scaled = in_unit(model, unit)
        assert (MaxWeight(scaled).match(states) == MaxWeight(model).match(states)).all()
        hmwt = gm.make_policy("h-mwt", scaled, kappa=10 / unit)
        assert (hmwt.match(states) == gm.make_policy("h-mwt", model).match(states)).all()


class OneMatchAbove(MaxWeight):
    """MaxWeight, but for at most one match a slot once the total passes `level`. From there it never shrinks."""

    level = 0

    def decide(self, states):
        single = MaxWeight(gm.Model(**n_arguments(max_matches=1))).decide(states)
        return np.where(states.sum(axis=1, keepdims=True) > self.level + 2, single, super().decide(states))


@pytest.mark.parametrize("level", [0, 120])
def test_queues_that_never_shrink_have_no_cost(level):
    policy = OneMatchAbove("N")
    policy.level, policy.vouched = level, True
    with pytest.raises(gm.UnstablePolicyError):
        gm.exact_cost("N", policy)
    assert level or gm.evaluate("N", policy, 200_000).stable is False


def test_a_stock_that_is_never_given_up_still_has_a_cost():
    class Hoarder(MaxWeight):
        def decide(self, states):
            return super().decide(states - np.minimum(states, [0, 2, 2, 0]))

    assert gm.exact_cost("N", Hoarder("N")).cost == pytest.approx(30.9 + 2 * 3 + 2 * 3, abs=1e-6)


def test_one_match_a_slot_is_explained_wherever_a_cost_is_asked_for(tmp_path):
    model = gm.Model(**n_arguments(max_matches=1))
    for ask in gm.solve, lambda each: gm.exact_cost(each, "maxweight"), lambda each: gm.train(each, "ppo", tmp_path):
        with pytest.raises(gm.UnstablePolicyError, match="max_matches=1"):
            ask(model)
    assert "max_matches=1" in str(gm.benchmark(model))
    complete = gm.solve(graph_model(2, lambda i, j: True, max_matches=1))
    assert (complete.cost, complete.note) == (pytest.approx(2), "")


def test_a_run_too_short_to_judge_comes_last():
    table = gm.benchmark("N", steps=100_000, baselines=["h-mwt", "maxweight"])
    table.policies["short"], table.notes["short"] = gm.evaluate("N", "h-mwt:tau=6", 1_000), ""
    assert table["short"].stable is None
    assert table["short"].mean < table["maxweight"].mean
    assert str(table).index("maxweight") < str(table).index("short")
    assert Score(1, 30.0, 0.1, True).rank < Score(2, 10.0, 0.1, True, judged=False).rank


def test_the_solver_says_when_it_stops_early(monkeypatch):
    greedy = truncated.TruncatedProblem.compute_greedy
    monkeypatch.setattr(truncated.TruncatedProblem, "compute_greedy", lambda *given: greedy(*given) + 1)
    stages = []
    with pytest.warns(match="iteration limit"):
        assert "iteration limit" in str(gm.solve("N", progress=stages.append).note)
    assert "round 1" in stages[1]


def test_h_mwt_names_the_assumption_that_a_chain_breaks():
    model = graph_model(20, lambda i, j: j >= i - 1, cost=lambda i: 1 + i % 3)
    assert "(A1)" in gm.evaluate(model, "h-mwt", 1e6).note
    assert gm.evaluate(model, "h-mwt:beta=20", 1e6).stable is True


def test_the_rule_that_acts_is_the_one_scored():
    class Never:
        def decide(self, states):
            return np.zeros_like(states)

    class Mixed(Never, MaxWeight):
        pass

    class Called(MaxWeight):
        def __call__(self, observation):
            return 0

    patched = MaxWeight("N")
    patched.decide = Never().decide
    for policy in Mixed("N"), Called("N"), patched:
        assert gm.evaluate("N", policy, 100_000).stable is False


def test_chance_in_rare_states_is_found():
    rule, rng = MaxWeight("N"), np.random.default_rng(0)
    mine = gm.as_policy(lambda x: rule(x) * ((x.sum(1) < 100) | (rng.random(len(x)) < 0.9)), "N", batched=True)
    with pytest.raises(gm.PolicyError, match="not deterministic"):
        gm.exact_cost("N", mine)


def test_a_function_with_memory_sees_one_chain():
    model, left = gm.scenario("N"), [np.zeros(4)]

    def greedy_while_states_follow(x, action_mask):
        action = np.flatnonzero(action_mask)[-1] * (abs(x - left[0]).sum() == 2)
        left[0] = x - model.matchings[action]
        return action

    estimate = gm.evaluate(model, greedy_while_states_follow, 60_000)
    assert estimate.mean == pytest.approx(30.9, abs=0.1)
    assert "memory" in estimate.note


def test_a_label_is_not_the_reference():
    table = gm.benchmark("N", {"h-mwt": "maxweight"}, 100_000, baselines=["H-MWT"])
    assert table.gaps("h-mwt")["gap_to_h_mwt"] == pytest.approx(30.9 / reference_cost("N", "h-mwt") - 1, abs=0.01)
    assert gm.benchmark("N", {"h-mwt": "h-mwt:tau=1"}, 100_000, baselines=[]).gaps("h-mwt")["gap_to_h_mwt"] is None


def test_a_folder_named_like_a_shipped_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ppo").mkdir()
    shutil.copy(shipped_path("N", "dqn"), "ppo/agent.npz")
    assert [gm.as_policy(each, "N").name for each in ("./ppo", tmp_path / "ppo")] == ["dqn", "dqn"]
    with pytest.warns(match=r"\./ppo"):
        assert "not the agent in ./ppo" in gm.evaluate("N", "ppo", 10_000).note


def test_other_rates_are_noted_however_the_policy_is_given():
    for policy in gm.make_policy("ppo", "NN"), shipped_path("NN", "ppo"), gm.make_policy("h-mwt", "NN"):
        assert gm.evaluate("NNLight", policy, 10_000).note.count("other rates") == 1
    assert "other rates" in gm.exact_cost("NNLight", MaxWeight("NN")).note


def test_a_policy_is_refused_in_another_graphs_environment():
    with pytest.raises(gm.PolicyError, match="built for N"):
        MaxWeight("N")([1, 0, 1, 1, 1])
    env = gym.make("BipartiteMatching-v0", model=gm.Model(**n_arguments(edges=n_arguments()["edges"][::-1])))
    with pytest.raises(gm.PolicyError, match="another graph"):
        env.step(MaxWeight("N")(env.reset(seed=0)[0]))


@pytest.mark.parametrize("name", [*BASELINES, "ppo"])
def test_decide_checks_its_states(name):
    for states in np.ones((9, 2), int), np.ones((9, 9), int), -np.ones((9, 6), int):
        with pytest.raises(gm.PolicyError, match="states of 6"):
            gm.make_policy(name, "NN").decide(states)


def test_waits_follow_the_closed_form():
    """Under MaxWeight on N, only d2 and s1 wait, in a geometric queue of mean p₊/δ = 4.5."""
    assert gm.evaluate("N", "maxweight").mean_waits == pytest.approx([0, 4.5 / 0.45, 4.5 / 0.5, 0], abs=1e-4)
    assert "demand d2" in str(gm.benchmark("N", steps=1e5, baselines=["fcfs"], waits=True))


def test_totals_that_differ_get_a_warning_and_ncond_quotes_them():
    with pytest.warns(match="total 1,000 and the supply rates total 100"):
        assert gm.Model(
            **n_arguments(demand_rates={"d1": 550, "d2": 450}, supply_rates={"s1": 50, "s2": 50})
        ) == gm.scenario("N")
    with pytest.raises(gm.ModelError, match=r"0\.6 \(600 of 1,000 as given\).* 0\.5 \(500 of 1,000 as given\)"):
        gm.Model(**n_arguments(demand_rates={"d1": 400, "d2": 600}, supply_rates={"s1": 500, "s2": 500}))
