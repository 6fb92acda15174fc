"""The baseline bid-price, the agents that correct it, and the intervals of differences."""

import csv
import json
import math

import gymnasium as gym
import numpy as np
import pytest
from support import FIXTURES, REFERENCE, ROOT, any_market, cli, python, random_market, rollout

import gym_matching as gm
from gym_matching.agents import load_agent
from gym_matching.workload.priced_learning import PricedCost


def two_rushes():
    """The cheap class comes in the morning, and the dear one after it. Supply must be kept for then."""
    demand = {"cheap": {"rate": [6, 0], "patience": 0}, "=dear": {"rate": [0, 6], "patience": 0}}
    supply = {"car": {"rate": [5, 0], "patience": 20, "cost": 0.01}}
    return gm.Market({("cheap", "car"): 1, ("=dear", "car"): 5}, demand, supply, period=4, unit="hour")


@pytest.mark.parametrize("name", ["Rides", "Flexible"])
def test_it_closes_the_gap_on_the_small_scenarios(name):
    optimum = REFERENCE["markets"][name]["average_cost"]["optimal"]
    simple = min(gm.exact_cost(name, each).cost for each in ("lp", "greedy", "priority"))
    assert gm.exact_cost(name, "bid-price").cost - optimum < 0.05 * (simple - optimum)


@pytest.mark.parametrize(("name", "target"), [("City", -585), ("Tide", -321)])
def test_it_meets_its_targets_on_the_towns_and_the_shipped_agents_beat_lp(name, target):
    assert gm.evaluate(name, "bid-price", 10_000_000).mean < target
    gap = gm.benchmark(name, steps=60_000, baselines=["ppo", "lp"]).difference("ppo", "lp")
    assert gap.mean + gap.half_width < -20


@pytest.mark.parametrize("seed", range(8))
def test_it_is_stable_and_no_worse_than_the_simple_rules(seed):
    table = gm.benchmark(any_market(seed), steps=400_000, baselines=["bid-price", "greedy", "lp", "longest"])
    assert table["bid-price"].stable or not table["longest"].stable
    for other in "greedy", "lp":
        gap = table.difference("bid-price", other)
        assert gap.mean < 1.5 * gap.half_width


def test_it_drains_a_class_that_never_leaves_though_waiting_is_free_and_matching_is_not():
    market = gm.Market({("a", "b"): -1}, {"a": {"rate": 1}}, {"b": {"rate": 2, "patience": 1}})
    estimate = gm.evaluate(market, "bid-price")
    assert (estimate.stable, estimate.mean) == (True, pytest.approx(1, abs=0.01))


def test_it_is_the_same_in_another_process_and_in_other_units():
    code = "import gym_matching as gm; print(gm.make_policy('bid-price', 'Flexible').prices.table.tolist())"
    assert json.loads(python(code).stdout) == gm.make_policy("bid-price", "Flexible").prices.table.tolist()
    market = gm.scenario("Flexible")
    sides = [
        {
            name: {
                "rate": row["rate"] * 3600,
                "cost": row["cost"] * 3.6e-3,
                "patience": row["patience"] / 3600,
                "loss": row["loss"] * 1e-6,
            }
            for name, row in side.items()
        }
        for side in market.described()
    ]
    scaled = gm.Market(dict(zip(market.edges, market.rewards * 1e-6, strict=True)), *sides)
    assert gm.exact_cost(scaled, "bid-price").cost / 3.6e-3 == pytest.approx(-2.887, abs=0.02)


def test_it_keeps_supply_for_the_hour_that_pays():
    table = gm.benchmark(two_rushes(), steps=200_000, baselines=["bid-price", "greedy"])
    assert table["bid-price"].mean < 1.8 * table["greedy"].mean < 0


@pytest.mark.parametrize("command", [["describe"], ["benchmark", "--steps", 2_000, "--policy", "bid-price"]])
def test_a_dispatcher_can_follow_the_exported_prices(command, tmp_path):
    market, file = two_rushes(), tmp_path / "prices.csv"
    gm.save_model(market, tmp_path / "m.toml")
    assert cli(command[0], tmp_path / "m.toml", *command[1:], "--export", file).returncode == 0
    assert "--overwrite" in cli(command[0], tmp_path / "m.toml", "--export", file).stderr
    with file.open(newline="") as lines:
        rows = list(csv.DictReader(lines))

    def price(name, queue, hour):
        listed = [
            float(row["price"])
            for row in rows
            if row["class"].lstrip("'") == name and float(row["from_hour"]) <= hour < float(row["to_hour"])
        ]
        return listed[min(queue, len(listed)) - 1] + max(queue - len(listed), 0) * (listed[-1] - listed[-2])

    def dispatcher(observation):
        bids = [
            price(name, int(x), 4 * observation[-1]) if x else -math.inf
            for name, x in zip(market.classes, observation, strict=False)
        ]
        return int(
            np.argmax(
                [0, *(reward + bids[d] + bids[s] for reward, (d, s) in zip(market.rewards, market.ends, strict=True))]
            )
        )

    observations, _, _ = rollout(gym.make("BipartiteMatching-v0", model=market), dispatcher, 150)
    assert gm.make_policy("bid-price", market)(observations).tolist() == list(map(dispatcher, observations))
    assert "'=dear" in {row["class"] for row in rows}


def test_an_untrained_correction_is_bid_price_and_its_run_resumes(tmp_path):
    market, settings = two_rushes(), {"values": "prices", "evaluations": 1, "evaluation_steps": 8_000}
    result = gm.train(market, "ppo", tmp_path, steps=8_192, learning_rate=0, **settings)
    assert result.estimate.mean == pytest.approx(gm.evaluate(market, "bid-price", 8_000).mean, rel=0.003)
    assert "corrects the prices of bid-price" in str(result)
    assert gm.train(market, out=tmp_path, steps=16_384, resume=True).estimate.mean == result.estimate.mean
    for model, algo in ("NN", "ppo"), (market, "dqn"):
        with pytest.raises(ValueError, match="serves ppo on a market"):
            gm.train(model, algo, tmp_path / "other", values="prices")


def test_an_agent_with_prices_of_format_3():
    agent = load_agent(FIXTURES / "agent_v3_prices.npz", two_rushes())
    assert agent(np.array([[1, 0, 1, 0.4], [0, 1, 1, 0.6]])).tolist() == [0, 2]
    assert gm.evaluate(two_rushes(), agent, 8_000).mean == pytest.approx(-11.264, abs=0.001)


def test_the_training_cost_charges_what_a_decision_gives_up():
    market = gm.scenario("Rides")
    policy = gm.make_policy("bid-price", market)
    cost, state = PricedCost(market, policy.prices), np.array([[1, 0, 3, 0]])
    after = state - policy.match(state)
    bids = policy.prices.of(state, np.zeros(1, int))[0]
    assert cost(state, after) == pytest.approx(0)
    assert PricedCost(market, policy.prices)(state, state) == pytest.approx(5 + bids[0] + bids[2])


def test_a_difference_has_its_own_interval():
    market = random_market(3, most=12)
    tables = [gm.benchmark(market, steps=30_000, seed=seed, baselines=["longest", "fcfs"]) for seed in range(30)]
    truth = gm.benchmark(market, steps=4_000_000, seed=99, baselines=["longest", "fcfs"]).difference("longest", "fcfs")
    gaps = [table.difference("longest", "fcfs") for table in tables]
    assert sum(abs(gap.mean - truth.mean) <= gap.half_width for gap in gaps) >= 26
    kidneys = gm.benchmark(ROOT / "examples/kidneys.toml", steps=1_000_000, baselines=["greedy", "longest"])
    gap = kidneys.difference("longest", "greedy")
    assert gap.half_width < gap.mean < kidneys["greedy"].half_width + kidneys["longest"].half_width
    table = tables[0]
    (other,) = set(table.policies) - {table.best}
    assert table.to_dict()["policies"][other]["gap_to_best_half_width"] == pytest.approx(gaps[0].half_width)


def test_a_models_gap_to_h_mwt_has_one_too():
    table = gm.benchmark("W", steps=100_000, baselines=["h-mwt", "maxweight"])
    row = table.to_dict()["policies"]["maxweight"]
    assert abs(row["gap_to_h_mwt"] - (22.0871 / 22.8762 - 1)) < row["gap_to_h_mwt_half_width"] < 0.005
    assert f"% ± {100 * row['gap_to_h_mwt_half_width']:.2f}" in str(table)
