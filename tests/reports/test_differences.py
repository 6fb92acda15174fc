"""The difference between two rows of a table has an interval of its own."""

import pytest

import gym_matching as gm
from tests.helpers.markets import random_market
from tests.helpers.reference import ROOT


@pytest.mark.slow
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
