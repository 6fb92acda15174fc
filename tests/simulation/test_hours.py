"""The means by the hour of a cycle."""

import tracemalloc

import numpy as np
import pytest

import gym_matching as gm
from gym_matching.simulation.markets import events
from gym_matching.simulation.markets.hours import hourly_means


def hours_of(demand, supply, period, steps=1_000):
    market = gm.Market({("a", "b"): 1}, {"a": demand}, {"b": supply}, period=period)
    return hourly_means(market, gm.make_policy("greedy", market), steps, seed=0)


def test_items_that_are_never_matched_make_an_infinite_server_queue(monkeypatch):
    """With a rate of 60 for 2 hours and none for 2, the mean queue m follows m' = rate − m."""
    monkeypatch.setattr(events, "_BLOCK", 1_000)
    hours = hours_of({"rate": [60, 0], "patience": 1}, {"rate": 1e-9, "patience": 0}, period=4, steps=100_000)
    times = (np.arange(12) + 0.5) / 6
    peak = 60 / (1 + np.exp(-2))
    assert hours.queues[0] == pytest.approx(np.r_[60 - peak * np.exp(-times), peak * np.exp(-times)], rel=0.04)
    assert hours.waits[0, :12] == pytest.approx(1, rel=0.05)
    assert (hours.lost[0, :12] == 1).all()
    assert not hours.warnings


def test_a_long_tailed_patience_takes_little_memory_and_says_what_was_cut():
    hours_of({"rate": [1, 2], "patience": 1}, {"rate": 2, "patience": 1}, period=24)  # This loads the kernels.
    tracemalloc.start()
    hours = hours_of({"rate": [1, 2], "patience": 300, "shape": 0.1}, {"rate": 2, "patience": 1}, period=24)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 100e6
    assert "warm-up was cut short" in hours.note


def test_a_period_with_too_many_arrivals_is_refused():
    with pytest.raises(gm.ModelError, match="One period"):
        hours_of({"rate": [1, 2], "patience": 1}, {"rate": 2, "patience": 1}, period=1e9)


def test_an_unstable_policy_has_no_means():
    supply = {"b": {"rate": 1, "patience": 1}, "c": {"rate": 5, "patience": 1}}
    market = gm.Market([("a", "b"), ("a", "c")], {"a": {"rate": [1, 4], "cost": 1}}, supply, period=2)
    hours = hourly_means(market, gm.make_policy("priority", market, order=0), 1_000, seed=0)
    assert hours.stable is False
    assert np.isnan(hours.queues).all()
