"""Rates that follow a cycle, and patience that is not exponential."""

import itertools
import json
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from scipy.linalg import expm
from support import FIXTURES, cli, last_that_fits, random_day, rollout

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.exact.long_hindsight import long_hindsight

ID = "BipartiteMatching-v0"
seeds = st.integers(0, 10**6)


def pair(demand=(), supply=(), period=6, reward=0):
    return gm.Market(
        {("a", "b"): reward},
        {"a": {"rate": [1, 9, 2], "cost": 1, "patience": 1} | dict(demand)},
        {"b": {"rate": [4, 2, 5], "patience": 2} | dict(supply)},
        period=period,
    )


def impatient_callers(shape, **caller):
    return gm.Market(
        [("a", "b")], {"a": {"rate": 3, "patience": 1, "shape": shape} | caller}, {"b": {"rate": 4, "patience": 0}}
    )


def periodic_means(market, matches_in, most=24):
    """The mean queues of a market of two classes, from its generator. `matches_in` says in which parts it matches."""
    states = list(itertools.product(range(most), repeat=2))
    length, flows = market.period / len(market.cycle), []
    for rates, matching in zip(market.cycle.rates, matches_in, strict=True):
        block = np.zeros((len(states) + 2,) * 2)  # The last two columns integrate the queues.
        for row, x in enumerate(states):
            for unit, rate, patience, count in zip(np.eye(2, dtype=int), rates, market.patience, x, strict=True):
                joined = x + unit - (matching and (x + unit).all())
                for target, pace in (joined, rate), (x - unit, count / patience):
                    block[row, target.clip(0, most - 1) @ [most, 1]] += pace
                    block[row, row] -= pace
            block[row, -2:] = x
        flows.append(expm(block * length))
    whole = np.linalg.multi_dot(flows)
    return np.linalg.matrix_power(whole[:-2, :-2], 32)[0] @ whole[:-2, -2:] / market.period


class ShutInTheRush(gm.Policy):
    reads_clock = True

    def decide(self, states, phases):
        return np.outer(states.all(axis=1) & ((phases < 1 / 3) | (phases >= 2 / 3)), [1, 1])


def test_the_reference_values():
    estimate = gm.evaluate(pair(), "greedy")
    assert periodic_means(pair(), [True] * 3) == pytest.approx([1.33511, 2.00356], abs=1e-4)
    assert estimate.queue_means == pytest.approx([1.33511, 2.00356], abs=0.006)
    assert abs(estimate.mean - 1.33511) < 1.5 * estimate.half_width < 0.01
    assert gm.evaluate(impatient_callers(math.inf), "fcfs").share_lost[0] == pytest.approx(0.127014, abs=6e-4)


def test_every_kind_of_policy_sees_the_same_clock():
    market = pair()
    policy = ShutInTheRush(market)

    def function(observation):
        return int(observation[:2].all() and not 1 / 3 <= observation[2] < 2 / 3)

    first = gm.evaluate(market, policy, 48_000)
    assert abs(first.mean - periodic_means(market, [True, False, True])[0]) < 1.5 * first.half_width < 0.2
    env = gym.make(ID, model=market)
    for other in function, gm.as_policy(function, wrappers.Safeguard(env, 100)):
        assert gm.evaluate(market, other, 48_000).mean == pytest.approx(first.mean)
    played = gm.evaluate(env, gm.as_policy(function, env, deterministic=False), 48_000)
    assert abs(played.mean - first.mean) < played.half_width + first.half_width < 0.3
    observations, _, _ = rollout(env, policy, 200)
    assert policy(observations).tolist() == list(map(function, observations))


def test_a_policy_that_reads_the_clock_needs_it_and_a_blind_one_serves_any_period():
    steady = pair({"rate": 4}, {"rate": 4}, period=None)
    for other in steady, pair(period=7):
        with pytest.raises(gm.PolicyError, match="reads the clock"):
            gm.evaluate(other, ShutInTheRush(pair()))
    with pytest.raises(gm.PolicyError, match="needs the phase"):
        ShutInTheRush(pair()).match([1, 1])
    blind = gm.evaluate(pair(), gm.make_policy("greedy", steady), 50_000)
    assert (blind.mean, "other rates" in blind.note) == (gm.evaluate(pair(), "greedy", 50_000).mean, True)


@pytest.mark.parametrize("period", [0.01, 6, 3_000])
def test_intervals_hold_however_the_period_compares_with_the_run(period):
    market = pair(period=period)
    truth = (
        periodic_means(market, [True] * 3)
        if period > 1
        else [gm.exact_cost(pair({"rate": 4}, {"rate": 11 / 3}, None), "greedy").cost]
    )
    estimates = [gm.evaluate(market, "greedy", 120_000, seed) for seed in range(30)]
    assert all(each.stable for each in estimates)
    assert sum(abs(each.mean - truth[0]) <= each.half_width for each in estimates) >= 26


@pytest.mark.parametrize("shape", [0.5, 2, math.inf])
def test_the_patience_is_the_mean_and_littles_law_holds(shape):
    alone = gm.Market([("a", "b")], {"a": {"rate": 3, "patience": 2, "shape": shape, "cost": 1}}, {"b": {"rate": 0}})
    estimate = gm.evaluate(alone, "greedy", 400_000)
    assert abs(estimate.mean - 6) < 1.5 * estimate.half_width < 0.15


def test_a_rush_hour_is_not_taken_for_growth_and_growth_is_still_seen():
    waiting = pair({"rate": [0, 9, 0], "patience": math.inf}, {"rate": [6, 0, 6], "patience": 0}, period=600)
    assert gm.evaluate(waiting, "greedy", 20_000).stable is None
    assert gm.evaluate(waiting, "greedy", 1_000_000).stable is True
    late = gm.Market(
        [("a", "b"), ("a", "c")],
        waiting.described()[0],
        {"b": {"rate": [3, 0, 3], "patience": 0}, "c": {"rate": 2, "patience": 0}},
        period=600,
    )
    assert gm.evaluate(late, "priority:order=0", 1_000_000).stable is False


@settings(max_examples=12)
@given(seeds)
def test_the_bounds_lie_below_the_policies(seed):
    market = random_day(seed)
    table = gm.benchmark(market, steps=100_000, baselines=["greedy", "longest"])
    hindsight = long_hindsight(market, 20_000, 0)
    for estimate in table.policies.values():
        if estimate.stable:
            assert table.bound.value <= estimate.mean + 2 * estimate.half_width
            assert (
                hindsight is None
                or hindsight.mean - 2 * hindsight.half_width <= estimate.mean + 2 * estimate.half_width
            )


def test_the_bound_allows_for_those_who_leave_at_once():
    """A shape below 1 loses its first items cheaply, so the exponential's bound would be false."""
    supply = {"b": {"rate": 100, "patience": 0}}
    markets = [
        gm.Market([("a", "b")], {"a": {"rate": 200, "patience": 1, "cost": 1, "shape": k}}, supply) for k in (0.4, 1)
    ]
    cost = gm.evaluate(markets[0], "fcfs", 2_000_000).mean
    assert 0.8 * cost < gm.bound(markets[0]).value < cost < 0.5 * gm.bound(markets[1]).value


def test_the_long_run_hindsight_optimum_is_that_of_a_market_with_nothing_to_decide():
    market = impatient_callers(math.inf, loss=1)
    found = long_hindsight(market, 5_000_000, 0)
    assert abs(found.mean - 3 * 0.127014) < 1.5 * found.half_width < 0.05
    table = gm.benchmark(market, steps=100_000, baselines=["fcfs"])
    assert table.to_dict()["hindsight"]["mean"] == table.hindsight.mean > table.bound.value
    assert "hindsight optimum" in str(table)


@pytest.mark.parametrize("rates", [[1, 9, 2], [0, 30, 0]])
def test_shaping_keeps_the_mean_over_a_cycle(rates):
    market = pair({"rate": rates, "loss": 2}, {"rate": [0, 2, 5], "cost": 0.3}, reward=1)
    envs = wrappers.VectorWorkloadShaping(gym.make_vec(ID, 256, model=market))
    observations, _ = envs.reset(seed=0)
    gaps = []
    for _ in range(1_500):
        observations, shaped, _, _, info = envs.step(observations[:, :2].all(axis=1).astype(int))
        gaps.append(shaped - info["unshaped_reward"])
    assert abs(np.mean(gaps)) < 3.5 * np.std(gaps) / math.sqrt(np.size(gaps)) < 0.02


def test_shaping_steps_aside_where_patience_is_not_exponential(tmp_path):
    market = pair(supply={"shape": 3})
    with pytest.warns(UserWarning, match="exponential"):
        env = wrappers.WorkloadShaping(gym.make(ID, model=market))
    _, rewards, infos = rollout(env, lambda x: 0, 20)
    assert rewards.tolist() == [info["unshaped_reward"] for info in infos]
    with pytest.raises(ValueError, match="no-shaping"):
        gm.train(market, "ppo", tmp_path, shaping=True)


def test_fcfs_in_an_environment_knows_that_the_oldest_leave_a_fixed_patience():
    rows = {name: {"rate": 2, "patience": 1, "shape": "fixed"} for name in "ab"}
    market = gm.Market([("a", "s"), ("b", "s")], rows, {"s": {"rate": 1, "patience": 0}})
    policy = gm.make_policy("fcfs", market)
    for state in [1, 0, 0], [1, 1, 0], [2, 1, 0]:
        policy.match(state)
    assert policy.match([1, 1, 1]).tolist() == [0, 1, 1]


@pytest.mark.parametrize("market", [pair(), impatient_callers(2)])
def test_the_exact_methods_refuse_and_say_what_to_use(market):
    for ask in (
        lambda: gm.solve(market),
        lambda: gm.exact_cost(market, "greedy"),
        lambda: gm.diagnose(market, "greedy"),
        lambda: gm.benchmark(market, solve=True),
    ):
        with pytest.raises(gm.ModelError, match=r"steady rates and exponential patience.* evaluate"):
            ask()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"supply": {"rate": [1, 2]}}, "supply class 'b' has 2 rates, and the demand class 'a' has 3"),
        ({"period": None}, "demand class 'a' is a list, and the market has no period"),
        ({"supply": {"rate": [1, -2, 3]}}, "supply class 'b' in part 2 is -2"),
        ({"supply": {"rate": [1, [2], 3]}}, "supply class 'b' in part 2"),
        ({"supply": {"rate": []}}, "supply class 'b' has 0 rates"),
        ({"supply": {"rate": [1] * 2_017}}, "supply class 'b' has 2,017 rates. Give from 1 to 2,016"),
        *[({"demand": {"shape": bad}}, "shape of demand class 'a'") for bad in (0, -1, math.nan, "soon", True, [2])],
        *[({"period": bad}, "The period is") for bad in (0, -1, math.inf, "day")],
    ],
)
def test_bad_figures_name_their_class(changes, words):
    with pytest.raises(gm.ModelError, match=words):
        pair(**changes)


@given(seeds, st.sampled_from(["toml", "json"]))
def test_files_hold_them(tmp_path_factory, seed, syntax):
    market, path = random_day(seed), tmp_path_factory.mktemp("files") / f"m.{syntax}"
    gm.save_model(market, path)
    assert gm.load_model(path) == market
    assert gm.load_model(path).described() == market.described()


def test_version_3_opens_and_is_written_only_where_needed(tmp_path):
    assert gm.load_model(FIXTURES / "market_v3.toml") == pair({"shape": "fixed"}, {"shape": 3}, reward=2)
    assert pair() != pair(period=7) != pair({"rate": [9, 1, 2]}, period=7) != pair({"shape": 2}, period=7)
    for name, version in ("City", 2), ("Tide", 3):
        gm.save_model(gm.scenario(name), tmp_path / "m.json")
        assert json.loads((tmp_path / "m.json").read_text())["version"] == version
    assert "period of 24 in 24" in cli("describe", "Tide").stdout


@pytest.mark.parametrize("name", ["City", "Tide"])
def test_the_ids(name):
    env = gym.make(f"BipartiteMatching-{name}-v0")
    check_env(env.unwrapped, skip_render_check=True)
    env = wrappers.ActionMaskObservation(wrappers.FeatureObservation(wrappers.WorkloadShaping(wrappers.Safeguard(env))))
    observations, _, _ = rollout(env, lambda x: last_that_fits(x, x["action_mask"]), 300)
    assert all(each in env.observation_space for each in observations)


def test_where_an_episode_starts():
    assert gym.make("BipartiteMatching-Tide-v0").reset(seed=0, options={"phase": 0.5})[0][-1] == pytest.approx(
        0.5, abs=0.01
    )
    with pytest.raises(ValueError, match="needs a market with a period"):
        gym.make("BipartiteMatching-Rides-v0").reset(options={"phase": 0.5})
    with pytest.raises(ValueError, match="fraction of the period"):
        gym.make("BipartiteMatching-Tide-v0").reset(options={"phase": 7})
    phases = gm.training_env("Tide", features=False).reset()[0][:, -1]
    assert np.histogram(phases, 3, (0, 1))[0].min() > 5


def test_a_log_keeps_its_time_of_day():
    log = {"time": ["2024-03-06 18:00", "2024-03-07 06:00"], "side": ["d", "s"], "class": ["A1", "A1"]}
    env = gym.make("BipartiteMatching-Tide-v0", log=log)
    assert [env.reset(seed=0)[0][-1], env.step(0)[0][-1]] == pytest.approx([0.75, 0.25])
    with pytest.raises(ValueError, match="Leave the option phase out"):
        env.reset(options={"phase": 0.5})


@pytest.mark.parametrize("algo", ["ppo", "dqn", "thresholds"])
def test_each_learner_trains_with_a_clock(algo, tmp_path):
    market = pair(supply={"shape": 3}, reward=2) if algo != "dqn" else pair(reward=2)
    steps = 2_000_000 if algo == "thresholds" else 25_000
    result = gm.train(market, algo, tmp_path, steps=steps, evaluations=1, evaluation_steps=20_000)
    greedy = gm.evaluate(market, "greedy", 20_000)
    assert result.estimate.mean < greedy.mean + 0.5
    assert gm.evaluate(market, tmp_path, 20_000).mean == result.estimate.mean
    with pytest.raises(gm.PolicyError, match="reads the clock"):
        gm.evaluate(pair(period=7), tmp_path)


def test_a_stock_learner_is_scored_with_its_clock(tmp_path):
    envs = gm.training_env(pair(reward=2), 16, library="sb3")
    agent = MaskablePPO("MlpPolicy", envs, n_steps=64, seed=0).learn(6_000)
    agent.save(tmp_path / "agent")
    estimate = gm.evaluate(envs, agent, 16_000)
    assert gm.evaluate(envs, MaskablePPO.load(tmp_path / "agent"), 16_000).mean == estimate.mean
    assert estimate.mean == pytest.approx(gm.evaluate(pair(reward=2), "greedy", 16_000).mean, abs=0.5)


def test_a_sweep(tmp_path):
    gm.save_model(pair(supply={"shape": 3}), tmp_path / "m.toml")
    result = cli(
        "sweep", "--model", tmp_path / "m.toml", "--policy", "fcfs", "--steps", 20_000, "--out", tmp_path / "out.csv"
    )
    assert result.returncode == 0, result.stderr
    expected = gm.evaluate(tmp_path / "m.toml", "fcfs", 20_000).mean
    assert f"{expected:.6f}"[:-1] in (tmp_path / "out.csv").read_text()


def test_the_day_figure_agrees_with_evaluate(tmp_path):
    market = pair(supply={"shape": "fixed"})
    plot = gm.plots.day(market, ["greedy"], 300_000)
    plot.save(tmp_path / "day.png")
    estimate = gm.evaluate(market, "greedy", 1_000_000)
    for side, rows in enumerate(np.array([row[2:] for row in plot.rows]).reshape(2, -1, 4)):
        weights = np.repeat(market.cycle.rates[:, side], 8)
        found = rows[:, 1].mean(), *np.average(rows[:, 2:], axis=0, weights=weights)
        expected = estimate.queue_means[side], estimate.mean_waits[side], estimate.share_lost[side]
        assert found == pytest.approx(expected, rel=0.03)
    assert plot.rows[15][3] > 5 * plot.rows[7][3]
    with pytest.raises(gm.ModelError, match="needs a market with a period"):
        gm.plots.day("Rides")
