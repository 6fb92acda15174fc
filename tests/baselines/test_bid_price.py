"""The baseline `bid-price`, and the prices that it exports."""

import csv
import itertools
import json
import math

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from tests.helpers.environments import rollout
from tests.helpers.markets import any_market, two_rushes
from tests.helpers.processes import cli, python
from tests.helpers.reference import REFERENCE


@pytest.mark.parametrize("name", ["Rides", "Flexible"])
def test_it_closes_the_gap_on_the_small_scenarios(name):
    optimum = REFERENCE["markets"][name]["average_cost"]["optimal"]
    simple = min(gm.exact_cost(name, each).cost for each in ("lp", "greedy", "priority"))
    assert gm.exact_cost(name, "bid-price").cost - optimum < 0.05 * (simple - optimum)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target"), [("City", -585), ("Tide", -321)])
def test_it_meets_its_targets_on_the_towns_and_the_pretrained_agents_beat_lp(name, target):
    assert gm.evaluate(name, "bid-price", 10_000_000).mean < target
    gap = gm.benchmark(name, steps=60_000, baselines=["ppo", "lp"]).difference("ppo", "lp")
    assert gap.mean + gap.half_width < -20


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("command", [["describe"], ["benchmark", "--steps", 2_000, "--policy", "bid-price"]])
def test_a_dispatcher_can_follow_the_exported_prices(command, tmp_path):
    market = two_rushes()
    file = tmp_path / "prices.csv"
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


@pytest.mark.slow
def test_exchange_has_the_cycles_that_the_groups_allow_and_bid_price_beats_greedy():
    market = gm.scenario("Exchange")
    takes = {"O": {"O"}, "A": {"O", "A"}, "B": {"O", "B"}, "AB": {"O", "A", "B", "AB"}}
    cycles = {
        tuple(sorted(cycle))
        for size in (2, 3)
        for cycle in itertools.product(market.classes, repeat=size)
        if all(cycle[k - 1].split("-")[1] in takes[cycle[k].split("-")[0]] for k in range(size))
    }
    assert {tuple(sorted(edge)) for edge in market.edges} == cycles
    gap = gm.benchmark(market, steps=200_000, baselines=["bid-price", "greedy"]).difference("bid-price", "greedy")
    assert gap.mean + gap.half_width < -0.2
