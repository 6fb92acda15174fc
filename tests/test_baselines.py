from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import all_matchings, models, n_arguments, random_arguments, random_states, rollout

import gym_matching as gm
from gym_matching.baselines import HMWT, Flow, Priority, Random
from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.policy import BASELINES
from gym_matching.simulation.chains import Plan, empty_queues, simulate


def earliest_best(vectors, x, gradient, allowed=True):
    scores = np.where((vectors <= x).all(axis=1) & allowed, vectors @ gradient, -np.inf)
    return vectors[np.argmax(scores >= scores.max() - 1e-9)].tolist()


@settings(max_examples=80)
@given(models(5, matches=(1, 4)), st.sampled_from([None, 0, 2.5]))
def test_argmax_policies_agree_with_brute_force(model, tau):
    assume(gm.relax(model).bottleneck)
    vectors, states = np.array(list(all_matchings(model))), random_states(model, 40)
    for name, weights in (("maxweight", model.costs), ("longest", 1)):
        expected = [earliest_best(vectors, x, 2 * weights * x) for x in states]
        assert gm.make_policy(name, model).match(states).tolist() == expected
    policy = HMWT(model, tau=tau)
    xi = policy.value.workload.xi
    expected = [
        earliest_best(vectors, x, policy.value.gradient(x), -(vectors @ xi) <= max(0, -(xi @ x) - policy.tau))
        for x in states
    ]
    assert policy.match(states).tolist() == expected


def test_argmax_on_blood_with_its_many_ties():
    model = gm.scenario("Blood")
    states = random_states(model, 150, most=25)
    expected = [earliest_best(model.matchings, x, 2.0 * x) for x in states]
    assert gm.make_policy("maxweight", model).match(states).tolist() == expected


@pytest.mark.parametrize("name", BASELINES)
def test_no_baseline_lists_the_matchings(name):
    model = gm.Model(**random_arguments(1, 40, 40, 100))
    with pytest.raises(gm.ModelError, match="action_mode='edge'"):
        gym.make("BipartiteMatching-v0", model=model)
    env = gym.make("BipartiteMatching-v0", model=model, action_mode="edge", invalid_action="raise")
    observations, _, _ = rollout(env, gm.make_policy(name, model), 200, state=[3] * 80)
    assert observations[-1, :-1].sum() < 240
    played = simulate(model, gm.make_policy(name, model), empty_queues(model, 1), 0, Plan([200])).costs[0, 0]
    assert 0 < played < 200 * model.costs.max()  # Matching nothing would cost more than this.
    assert model.costs @ model.rates < gm.evaluate(model, name, 3_200).mean < 200 * model.costs.max()


def test_priority_order():
    assert Priority("NN").order == (("d1", "s3"), ("d3", "s1"), ("d2", "s2"), ("d1", "s2"), ("d2", "s1"))
    assert Priority("N", order=[("d1", "s2"), ("d1", "s1")]).match([5, 1, 3, 3]).tolist() == [4, 0, 1, 3]
    with pytest.raises(gm.PolicyError, match="is none"):
        Priority("N", order=[("d2", "s1")])


def plain_arrival_policy(model, demand, supply, name):
    """FCFS or MaxWeight on arrivals, over a plain list of waiting items, oldest first."""
    edges, waiting, matchings = [tuple(pair) for pair in model.ends.tolist()], [], []
    for new in zip(demand.tolist(), supply.tolist(), strict=True):
        x, matched, unmatched = Counter([*waiting, *new]), [], []
        for item in new:
            near = [d + s - item for d, s in edges if item in (d, s) and d + s - item in waiting]
            if not near:
                unmatched.append(item)
                continue
            oldest, heaviest = min(near, key=waiting.index), max(near, key=lambda j, x=x: model.costs[j] * x[j])
            waiting.remove(partner := oldest if name == "fcfs" else heaviest)
            matched += [item, partner]
        if tuple(unmatched) in edges:
            matched, unmatched = unmatched, []
        waiting += unmatched
        matchings.append(np.bincount(matched, minlength=len(model.classes)).tolist())
    return matchings


@given(models(5), st.sampled_from(["fcfs", "maxweight-arrival"]))
def test_arrival_policies_agree_with_a_plain_version(model, name):
    rng, policy = np.random.default_rng(0), gm.make_policy(name, model)
    demand, supply = rng.integers(len(model.demand), size=150), rng.integers(len(model.demand), len(model.classes), 150)
    expected, queue = plain_arrival_policy(model, demand, supply, name), np.zeros(len(model.classes), dtype=int)
    played = [policy.rule().play(queue, demand[part], supply[part]) for part in (slice(70), slice(70, None))]
    assert edges_to_vectors(model.graph, np.vstack(played)).tolist() == expected
    policy.reset()
    queue[:] = 0
    for d, s, matching in zip(demand, supply, expected, strict=True):
        queue[[d, s]] += 1
        assert policy.match(queue).tolist() == matching
        queue -= matching


@pytest.mark.parametrize("name", BASELINES)
def test_episodes_repeat_after_a_seeded_reset_in_both_modes(name):
    policy, paths = gm.make_policy(name, "NNLight"), []
    for mode, steps in (("flat", 200), ("flat", 200), ("edge", 600)):
        policy.reset(seed=5)
        env = gym.make("BipartiteMatching-NNLight-v0", invalid_action="raise", action_mode=mode)
        observations, rewards, _ = rollout(env, policy, steps)
        paths.append((observations[1:][rewards != 0][:200, :6].tolist(), rewards[rewards != 0][:200].tolist()))
    assert paths[0] == paths[1] == paths[2]


def test_fcfs_notices_a_new_episode_and_keeps_environments_apart():
    env, policy = gym.make("BipartiteMatching-NN-v0"), gm.make_policy("fcfs", "NN")
    singles = np.stack([rollout(env, policy, 300, seed)[0] for seed in range(3)], axis=1)
    for mode, steps in (("flat", 300), ("edge", 900)):
        envs = gym.make_vec("BipartiteMatching-NN-v0", 3, action_mode=mode)
        observations, rewards, _ = rollout(envs, policy, steps)
        for k in range(3):
            assert (observations[1:, k][rewards[:, k] != 0][:300, :6] == singles[1:, k]).all()


@given(models(5))
def test_the_flow_is_strictly_positive_and_carries_every_rate(model):
    """Lemma 2.4."""
    flow = Flow(model).flow
    assert flow.min() > 1e-6
    assert np.bincount(model.ends.ravel(), np.repeat(flow, 2)) == pytest.approx(model.rates)


@pytest.mark.parametrize("queue", [[0, 0, 5, 0, 2, 3], [2, 3, 0, 5, 0, 0], [0, 2, 3, 0, 0, 5], [1, 0, 0, 1, 0, 0]])
def test_flow_meets_the_drift_bound(queue):
    """(26): no queue that holds an item grows on average."""
    model, queue, repeats = gm.scenario("NNLight"), np.array(queue), 600
    policy, drift = Flow(model, seed=1), np.zeros(6)
    for (d, s), chance in np.ndenumerate(model.joint):
        for _ in range(repeats):
            after = queue.copy()
            policy.rule().play(after, np.array([d]), np.array([3 + s]))
            drift += chance * (after - queue) / repeats
    assert (drift[queue > 0] <= 0.01).all()


def test_flow_shares_what_is_left_over_equally():
    """On NNLight, F(d2, s1) = 1/12 and F(d2, s2) = 1/4, so a new d2 takes s1 one time in four."""
    policy = Flow("NNLight", seed=2)
    edges = [policy.rule().play(np.array([0, 0, 2, 1, 1, 0]), np.array([1]), np.array([5]))[0, 0] for _ in range(4000)]
    assert np.mean(np.array(edges) == 3) == pytest.approx(0.25, abs=0.025)
    star = gm.Model([("d", s) for s in "abc"], {"d": 1}, dict.fromkeys("abc", 1), {"d": 1}, {"a": 1, "b": 3, "c": 4})
    policy = Flow(star, seed=2)
    edges = [policy.rule().play(np.array([0, 1, 1, 0]), np.array([0]), np.array([3]))[0, 0] for _ in range(4000)]
    assert np.mean(np.array(edges) == 0) == pytest.approx(1 / 8 + 1 / 4, abs=0.025)


@pytest.mark.parametrize(
    ("name", "state"),
    [("NN", [2, 1, 1, 1, 2, 1]), ("N", [9, 9, 9, 9]), ("Blood", [1, 1, 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 0, 0, 0])],
)
def test_random_is_uniform_over_feasible_actions(name, state):
    model = gm.scenario(name)
    feasible = model.matchings[(model.matchings <= state).all(axis=1)]
    counts = Counter(map(tuple, Random(model, seed=3).match([state] * 20_000).tolist()))
    assert set(counts) == set(map(tuple, feasible.tolist()))
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_bad_parameters_are_named():
    for name, parameters, message in [
        ("h-mtw", {}, "Did you mean 'h-mwt'"),
        ("h-mwt", {"tua": 1}, "no parameter 'tua'"),
        ("h-mwt", {"tau": -1}, "tau must be"),
        ("h-mwt", {"beta": 0}, "beta must be"),
    ]:
        with pytest.raises(gm.PolicyError, match=message):
            gm.make_policy(name, "N", **parameters)
    with pytest.raises(gm.PolicyError, match="max_matches of at least 2"):
        gm.make_policy("fcfs", gm.Model(**n_arguments(max_matches=1)))
