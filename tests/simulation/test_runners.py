"""Every way to run a policy sees the same arrivals, and scores the rule that acts."""

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.baselines import MaxWeight
from gym_matching.simulation import replications
from gym_matching.simulation.methods import Method, choose_execution


class Forgetful(gm.Policy):
    deterministic = False

    def decide(self, states):
        return MaxWeight(self.model).decide(states)


def test_each_kind_of_policy_gets_its_method_and_fallbacks():
    model = gm.scenario("N")
    rule = MaxWeight(model)

    def methods(policy):
        chosen = choose_execution(model, gm.as_policy(policy, model))
        return chosen.method, chosen.if_too_many_states, chosen.if_not_deterministic

    assert methods(rule) == (Method.CACHED_DECISIONS, Method.COMPILED_RULE, Method.UNBROKEN_RUN)
    assert methods(lambda x: rule(x)) == (Method.CACHED_DECISIONS, Method.BATCHED_CALLS, Method.USERS_ENVIRONMENT)
    assert methods("fcfs")[0] is Method.COMPILED_RULE
    assert methods(Forgetful(model))[0] is Method.SEPARATE_COPIES
    assert methods(gm.as_policy(lambda x: rule(x), model, deterministic=False))[0] is Method.USERS_ENVIRONMENT


def test_every_path_sees_the_same_arrivals(monkeypatch):
    model = gm.scenario("NNLight")
    policy = gm.make_policy("maxweight", "NNLight")

    def run(each):
        return replications.simulate(
            model, gm.as_policy(each, model), replications.empty_queues(model, 3), 4, replications.Plan([300, 200], 50)
        )

    runs = [run(policy), run(lambda x: policy(x)), run(Forgetful(model))]
    monkeypatch.setattr(replications, "_MOST_CACHED_STATES", 10)  # A full table must give way to uncached simulation.
    runs += [run(policy), run(lambda x: policy(x))]
    assert [type(each.runner).__name__ for each in runs] == [
        "CachedRunner",
        "CachedRunner",
        "UncachedRunner",
        "UncachedRunner",
        "UncachedRunner",
    ]
    for each in runs[1:]:
        assert each.costs == pytest.approx(runs[0].costs)
        assert (each.floors == runs[0].floors).all()


def test_a_random_function_is_not_cached():
    rng = np.random.default_rng(0)
    model = gm.scenario("NNLight")

    def coin(x):
        return rng.choice(np.flatnonzero((model.matchings <= x).all(axis=1))[-2:])

    assert isinstance(
        replications.simulate(
            model, gm.as_policy(coin, model), replications.empty_queues(model), 0, replications.Plan([50])
        ).runner,
        replications.UncachedRunner,
    )
    with pytest.raises(gm.PolicyError, match="not deterministic"):
        gm.exact_cost(model, coin)


def test_a_subclass_is_not_bypassed_by_its_parents_compiled_loop():
    class Idle(MaxWeight):
        def match(self, x):
            return 0 * super().match(x)

    assert gm.evaluate("Blood", Idle("Blood"), 64_000).stable is False


@pytest.mark.parametrize("matching", [[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, 1, 0], [-1, 0, -1, 0], [0.5, 0, 0.5, 0]])
def test_an_infeasible_matching_is_named_with_its_state(matching):
    class Wrong(gm.Policy):
        def decide(self, states):
            return np.tile(matching, (len(states), 1))

    with pytest.raises(gm.PolicyError, match=r"Wrong returned the infeasible matching .* in state \[1, 0, "):
        gm.evaluate("N", Wrong("N"))


def test_bad_policies_and_arguments():
    for policy, message in [
        (lambda x: 34, r"infeasible action 34 in state \[1, 0, 1, 0\]"),
        (lambda x: 35, "from 0 to 34"),
        (lambda x: 0.0, "integer action"),
        (MaxWeight("W"), "another graph"),
        (MaxWeight, "not a policy"),
        ("h-mwt:tau", "Cannot read"),
    ]:
        with pytest.raises(gm.PolicyError, match=message):
            gm.evaluate("N", policy)
    with pytest.raises(ValueError, match="steps must be"):
        gm.evaluate("N", "h-mwt", steps=0)
    with pytest.raises(gm.PolicyError, match="not features"):
        MaxWeight("N")(np.full(4, 0.5))


def test_functions_in_edge_mode_batched_and_clipped():
    env = gym.make("BipartiteMatching-N-v0", action_mode="edge")

    def first_edge_that_fits(x):
        return next((action for action, ends in {1: [0, 2], 3: [1, 3], 2: [0, 3]}.items() if x[ends].min() > 0), 0)

    assert gm.exact_cost(env, first_edge_that_fits).cost == pytest.approx(30.9, abs=1e-3)
    assert gm.exact_cost("N", gm.as_policy(MaxWeight("N").__call__, "N", batched=True)).cost == pytest.approx(30.9)
    clipped = gm.as_policy(lambda x: 34, "N", invalid_action="clip")
    assert clipped.match([1, 2, 0, 3]).tolist() == [0, 2, 0, 2]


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
    rule = MaxWeight("N")
    rng = np.random.default_rng(0)
    mine = gm.as_policy(lambda x: rule(x) * ((x.sum(1) < 100) | (rng.random(len(x)) < 0.9)), "N", batched=True)
    with pytest.raises(gm.PolicyError, match="not deterministic"):
        gm.exact_cost("N", mine)


def test_a_function_with_memory_sees_one_unbroken_run():
    model = gm.scenario("N")
    left = [np.zeros(4)]

    def greedy_while_states_follow(x, action_mask):
        action = np.flatnonzero(action_mask)[-1] * (abs(x - left[0]).sum() == 2)
        left[0] = x - model.matchings[action]
        return action

    estimate = gm.evaluate(model, greedy_while_states_follow, 60_000)
    assert estimate.mean == pytest.approx(30.9, abs=0.1)
    assert "memory" in estimate.note
