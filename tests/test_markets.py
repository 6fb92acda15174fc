"""Markets, against closed forms, the reference values and brute force."""

import copy
import itertools
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from hypothesis import assume, given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from support import FIXTURES, REFERENCE, ROOT, cli, rollout

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.envs import wrappers
from gym_matching.simulation import chains
from gym_matching.simulation.chains import Plan, empty_queues, simulate

MARKETS, RIDES = ("Rides", "Flexible"), "BipartiteMatching-Rides-v0"


def one_a_side(demand, supply, reward=2):
    return gm.Market({("d", "s"): reward}, {"d": demand}, {"s": supply})


def mixed(**changes):
    """With a class that cannot wait, one that never leaves, and one that never comes."""
    demand = {"now": {"rate": 2, "patience": 0, "loss": 3}, "ever": {"rate": 0.5, "cost": 1}, "none": {"rate": 0}}
    supply = {"a": {"rate": 1, "cost": 0.1, "patience": 2}, "b": {"rate": 1.5, "cost": 0.2, "patience": 1, "loss": 1}}
    return gm.Market(
        **{
            "edges": {("now", "a"): 4, ("now", "b"): 1, ("ever", "b"): 2, ("none", "a"): 9},
            "demand": demand,
            "supply": supply,
        }
        | changes
    )


@pytest.mark.parametrize("name", MARKETS)
def test_the_reference_values(name):
    reference = REFERENCE["markets"][name]
    assert gm.bound(name).value == pytest.approx(reference["fluid_bound"])
    optimum = gm.solve(name).cost
    assert optimum == pytest.approx(reference["average_cost"]["optimal"], abs=0.003)
    costs = {policy: gm.exact_cost(name, policy).cost for policy in ("greedy", "longest", "lp", "ppo", "dqn")}
    for policy in "greedy", "longest", "lp":
        assert costs[policy] == pytest.approx(reference["average_cost"][policy], abs=0.003)
        estimate = gm.evaluate(name, policy, 300_000)
        assert abs(estimate.mean - costs[policy]) < 2 * estimate.half_width < 0.05
    best = min(gm.exact_cost(name, policy).cost for policy in ("greedy", "lp", "priority"))
    assert costs["ppo"] - optimum < 0.1 * (best - optimum)
    assert costs["dqn"] - optimum < 0.25 * (best - optimum)


@pytest.mark.parametrize("policy", ["greedy", "fcfs"])
def test_birth_and_death(policy):
    market = one_a_side({"rate": 3, "cost": 1, "patience": 2, "loss": 1}, {"rate": 2, "cost": 0.5, "patience": 4})
    up, down = (np.cumprod(own / (other + np.arange(1, 99) / stay)) for own, other, stay in ((3, 2, 2), (2, 3, 4)))
    demand, supply = (side @ np.arange(1, 99) / (1 + up.sum() + down.sum()) for side in (up, down))
    assert gm.exact_cost(market, "greedy").cost == pytest.approx(-0.384266, abs=1e-6)
    estimate = gm.evaluate(market, policy, 500_000)
    assert estimate.mean == pytest.approx(-0.384266, abs=2 * estimate.half_width)
    assert estimate.share_lost == pytest.approx([demand / 2 / 3, supply / 4 / 2], abs=2e-3)
    assert estimate.mean_waits == pytest.approx([demand / 3, supply / 2], abs=3e-3)


def test_a_queue_that_never_leaves_is_an_m_m_1():
    market = one_a_side({"rate": 4, "cost": 1}, {"rate": 5, "patience": 0, "loss": 7}, reward=0)
    assert [gm.exact_cost(market, "longest").cost, gm.solve(market).cost] == pytest.approx([4 + 7] * 2)
    assert gm.evaluate(market, lambda x: 0, 200_000).stable is False
    with pytest.raises(
        gm.ModelError, match=r"demand \{d\} never leaves and arrives at rate 5.*\{s\}, arrives at rate 5"
    ):
        one_a_side({"rate": 5}, {"rate": 5, "patience": 1})


@given(st.integers(0, 10**6))
def test_stability_agrees_with_listing_every_set(seed):
    rng = np.random.default_rng(seed)
    sides = [
        {f"{side}{i}": {"rate": int(rng.integers(5)), "patience": [None, 1][rng.integers(2)]} for i in range(3)}
        for side in "ds"
    ]
    edges, rows = [pair for pair in itertools.product(*sides) if rng.random() < 0.6], sides[0] | sides[1]
    assume(edges and any(row["rate"] for row in rows.values()))
    stable = all(
        sum(rows[name]["rate"] for name in subset)
        < sum(rows[name]["rate"] for name in {b for edge in edges for a, b in (edge, edge[::-1]) if a in subset})
        for side in sides
        for size in (1, 2, 3)
        for subset in itertools.combinations(
            [name for name, row in side.items() if row["rate"] and not row["patience"]], size
        )
    )
    try:
        gm.Market(edges, *sides)
    except gm.ModelError:
        assert not stable
    else:
        assert stable


def test_the_optimum_agrees_with_value_iteration():
    """Uniformised, on queues of at most 14."""
    market, top = mixed(), 14
    grid = np.array(list(itertools.product([0], range(top + 1), [0], range(top + 1), range(top + 1))))
    leaving, units = np.array([0, 0, 0, 0.5, 1]), np.eye(5, dtype=int)
    pace, values = market.rates.sum() + top * leaving.sum(), np.zeros((top + 1,) * 3)

    def value(queues):
        return values[tuple(queues[:, [1, 3, 4]].clip(0, top).T)] + 3 * queues[:, 0]

    for _ in range(900):
        total = grid @ (market.costs + market.losses * leaving) + pace * value(grid)
        for i, unit in enumerate(units):
            options = [
                np.where((grid + unit >= u).all(axis=1), value(grid + unit - u) - r, np.inf)
                for u, r in zip(market.matchings, [0, *market.rewards], strict=True)
            ]
            total += market.rates[i] * (np.min(options, axis=0) - value(grid)) + leaving[i] * grid[:, i] * (
                value(grid - unit) - value(grid)
            )
        cost, values = total[0], (total - total[0]).reshape(values.shape) / pace
    assert gm.bound(market).value < gm.solve(market).cost == pytest.approx(cost, abs=2e-3)


@pytest.mark.parametrize(("time", "money"), [(1e-6, 1), (1e6, 1e-9), (1, 1e9)])
def test_other_units(time, money):
    rides = gm.scenario("Rides")
    scales = {"rate": time, "cost": time * money, "patience": 1 / time, "loss": money}
    sides = [
        {name: {key: row[key] * scales[key] for key in row} for name, row in side.items()} for side in rides.described()
    ]
    market = gm.Market(dict(zip(rides.edges, rides.rewards * money, strict=True)), *sides)
    found = gm.solve(market).cost, gm.bound(market).value, gm.exact_cost(market, "lp").cost
    assert np.array(found) / (time * money) == pytest.approx([-33.9251, -39.5, -30.8762], abs=1e-3)


class Asked(gm.Policy):
    deterministic = False

    def decide(self, states):
        return gm.make_policy("longest", self.model).decide(states)


def test_every_route_follows_the_same_path(monkeypatch):
    market = mixed()
    monkeypatch.setattr(chains, "_TABLE_PAIRS", 0)
    rule, env = gm.make_policy("longest", market), gym.Wrapper(gym.make("BipartiteMatching-v0", model=market))
    vector = gym.vector.VectorWrapper(gym.make_vec("BipartiteMatching-v0", 2, model=market))
    policies = [rule, Asked(market), *(gm.as_policy(lambda x: rule(x), each) for each in (env, vector))]
    costs = [
        simulate(market, policy, empty_queues(market, 1), 3, Plan([300])).runner.summary().matches
        for policy in policies
    ]
    assert (np.array(costs) == costs[0]).all()
    exact, direct = gm.exact_cost(market, rule).cost, gm.evaluate(market, rule, 300_000)
    assert abs(direct.mean - exact) < 2 * direct.half_width < 0.1


@pytest.mark.parametrize("model", ["Rides", mixed()])
def test_the_environments_rewards_add_up_to_the_cost(model):
    env = wrappers.WorkloadShaping(gym.make("BipartiteMatching-v0", model=model, max_episode_steps=-1))
    _, shaped, infos = rollout(env, lambda x: np.flatnonzero(env.unwrapped.action_masks())[-1], 60_000)
    exact = gm.exact_cost(model, lambda x, action_mask: np.flatnonzero(action_mask)[-1]).cost
    time = sum(info["elapsed"] for info in infos)
    assert [-sum(info["unshaped_reward"] for info in infos) / time, -shaped.sum() / time] == pytest.approx(
        [exact] * 2, abs=0.08, rel=0.02
    )


def test_both_checkers_rendering_and_copies():
    env = gym.make(RIDES, render_mode="rgb_array")
    check_env(env.unwrapped)
    check_for_sb3(env.unwrapped)
    rollout(env, gm.make_policy("fcfs", env), 50)
    assert env.render().ndim == 3
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for _ in range(30):
        np.testing.assert_equal([twin.step(0) for twin in twins], [env.step(0)] * 2)


def test_the_seeded_arrivals_of_v0_are_fixed():
    for name, stored in json.loads((FIXTURES / "market-paths-v0.json").read_text()).items():
        states, _, infos = rollout(gym.make(f"BipartiteMatching-{name}-v0"), lambda x: 0, 30, seed=7)
        assert ["".join(f"{count:x}" for count in row) for row in states.astype(int)] == stored["states"].split()
        assert sum(info["elapsed"] for info in infos) == pytest.approx(stored["time"])
        matching = rollout(gym.make(f"BipartiteMatching-{name}-v0"), gm.make_policy("greedy", name), 30, seed=7)[2]
        assert [info["elapsed"] for info in matching] == [info["elapsed"] for info in infos]


@pytest.mark.parametrize("mode", list(AutoresetMode)[:2])
def test_the_vector_environment_follows_single_ones(mode):
    ours = gym.make_vec(RIDES, 3, max_episode_steps=7, autoreset_mode=mode)
    theirs = gym.vector.SyncVectorEnv([lambda: gym.make(RIDES, max_episode_steps=7)] * 3, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=4), theirs.reset(seed=4))
    for actions in np.random.default_rng(0).integers(5, size=(30, 3)):
        mine, other = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine[:4], other[:4])
        for key in "elapsed", "queue_cost", "action_mask", "invalid_action":
            assert mine[4][key] == pytest.approx(other[4][key])


def test_agents_train_and_are_scored(tmp_path):
    env = gym.wrappers.FrameStackObservation(wrappers.FeatureObservation(gym.make(RIDES)), 2)
    agent = MaskablePPO("MlpPolicy", env, 3e-3, n_steps=512, batch_size=256, gamma=0.9, seed=0).learn(2_048)

    def act(observation):
        return agent.predict(observation, deterministic=True, action_masks=env.unwrapped.action_masks())[0]

    estimate, (_, rewards, infos) = gm.evaluate(env, agent, 16_000), rollout(env, act, 5_000)
    assert estimate.mean == pytest.approx(-rewards.sum() / sum(info["elapsed"] for info in infos), abs=2)
    assert estimate.mean < -15  # Never matching costs 18.6.
    result = gm.train("Rides", "dqn", tmp_path, steps=20_000, evaluations=1, evaluation_steps=50_000)
    assert result.estimate.mean < REFERENCE["markets"]["Rides"]["average_cost"]["lp"]
    assert load_agent(tmp_path).model == gm.scenario("Rides")


@pytest.mark.parametrize(
    "ask",
    [
        lambda: gm.make_policy("h-mwt", "Rides"),
        lambda: gm.baselines.HMWT("Rides"),
        lambda: gm.evaluate("Rides", gm.baselines.MaxWeight("Rides")),
        lambda: gm.make_policy("lp", "N"),
        lambda: gm.relax("Rides"),
        lambda: gm.plots.threshold("Rides"),
    ],
)
def test_what_has_no_meaning_says_what_to_use(ask):
    with pytest.raises(ValueError, match=r"has no meaning for a .* Use "):
        ask()


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_files_round_trip(tmp_path, suffix):
    file = tmp_path / f"m{suffix}"
    gm.save_model(mixed(unit="day"), file)
    assert (gm.load_model(file), gm.load_model(file).unit) == (mixed(), "day")


def test_format_2():
    assert gm.load_model(FIXTURES / "market-v2.toml") == mixed()
    assert gm.load_model(FIXTURES / "market-v2.toml").log_options == {"demand": ["t", "c"], "supply": ["u", "k"]}


def test_waiting_lists_in_the_thousands():
    """No home stays empty, so those who leave make up the rest: 2,800 − 1,450 a year."""
    market = gm.load_model(ROOT / "examples/housing.toml")
    estimate = gm.evaluate(market, "longest", 2e6)
    assert estimate.stable is True
    assert estimate.queue_means[:3] @ (1 / market.patience[:3]) == pytest.approx(1_350, rel=0.005)
    assert estimate.mean > gm.bound(market).value
    assert gm.evaluate(market, "longest", 50_000).stable is None


def test_the_commands(tmp_path):
    table = json.loads(cli("benchmark", ROOT / "examples/kidneys.toml", "--steps", "5e4", "--json").stdout)
    assert list(table["policies"]) == [
        "bid-price",
        "greedy",
        "longest",
        "lp",
        "fcfs",
        "priority",
        "random",
        "virtual-queue",
        "primal-dual",
    ]
    assert table["policies"]["lp"]["gap_to_bound"] == table["policies"]["lp"]["mean"] - table["bound"]["value"]
    assert "fluid flow" in cli("describe", ROOT / "examples/ride-hailing.toml").stdout
    assert "optimum -33.9251" in cli("solve", "Rides").stdout
    rows = gm.sweep("Flexible", tmp_path / "s.csv", steps=2e4, jobs=1).rows
    assert [(row["policy"], row["bound"]) for row in rows] == [
        ("greedy", pytest.approx(-6.8)),
        ("lp", pytest.approx(-6.8)),
    ]
