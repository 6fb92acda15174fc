"""Times that are rounded to days, hours or whole numbers."""

import datetime as dt

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.logs.fitting.fit import fitted
from gym_matching.logs.fitting.settings import FitSettings
from tests.helpers.exports import START

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.* of the arrivals are tied")


def batches(times, counts):
    """This many arrivals of each side at each time."""
    repeated = [
        time for time, count in zip(times, np.resize(counts, len(times)), strict=True) for _ in range(2 * count)
    ]
    return {"time": repeated, "side": ["d", "s"] * (len(repeated) // 2), "class": ["a"] * len(repeated)}


def days(count):
    return [START.date() + dt.timedelta(k) for k in range(count)]


@pytest.mark.parametrize(
    ("times", "unit", "length"),
    [
        (days(5), "day", 5),
        ([days(6)[k] for k in (0, 2, 5)], "day", 6),
        ([START + dt.timedelta(hours=k) for k in range(4)], "hour", 4),
        ([START + dt.timedelta(minutes=15 * k) for k in range(1, 5)], "minute", 60),
        ([dt.date(2023, month, 1) for month in range(1, 13)], "day", 365),
        (range(3, 9), None, 6),
        ([0.1, 0.2, 0.3, 0.4], None, 0.4),
        ([0, 0.37, 1.29, 2.0], None, 2),  # Batches that lie on no grid.
    ],
)
def test_the_last_step_counts_in_rates_and_in_replays(times, unit, length):
    log = gm.read_log(batches(times, 6))
    market = gm.fit_market(log, unit)
    assert market.rates == pytest.approx(6 * len(times) / length)
    assert log.duration(unit) == pytest.approx(length)


@pytest.mark.slow
def test_a_replay_of_whole_days_pays_for_every_day():
    log = gm.read_log(batches(days(5), 20))
    market = gm.fit_market(log, "day")
    table = gm.benchmark(market, log=log, baselines=["greedy"], draws=2)
    env = gym.make("BipartiteMatching-v0", model=market, log=log)
    costs = table["greedy"].cost, table.cost("greedy").mean, table.hindsight, gm.evaluate(env, "greedy", 400).mean
    assert costs == pytest.approx([-20] * 4)


def test_a_skipped_gap_leaves_the_step_before_it():
    log = gm.read_log(batches(days(100)[:15] + days(100)[-15:], 4), skip_gaps=True)
    assert gm.fit_market(log, "day").rates == pytest.approx(4)


def test_a_cycle_spreads_each_step_over_its_parts():
    hours = gm.read_log(batches([START + dt.timedelta(hours=k) for k in range(48)], 5))
    assert gm.fit_market(hours, period="day").cycle.rates == pytest.approx(5)
    assert gm.fit_market(batches(range(200), 50), period=100).cycle.rates == pytest.approx(50)
    week = [240] * 5 + [48] * 2
    log = gm.read_log(batches(days(14), week))
    with pytest.warns(match="steps of 24 hours|far from Poisson|--period week"):
        assert gm.fit_market(log, period="day").cycle.rates == pytest.approx(np.mean(week) / 24, rel=1e-5)
    with pytest.warns(match="steps of 24 hours"):
        rates = gm.fit_market(log, period="week").cycle.rates[:, 0]
    assert rates == pytest.approx(np.repeat(week, 24) / 24, rel=0.03)


@pytest.mark.parametrize(("means", "advice"), [(0.4, None), (60, None), ([30] * 5 + [3] * 2, "--period week")])
def test_dates_alone_are_not_taken_for_a_rush_at_midnight(means, advice):
    counts = np.random.default_rng(7).poisson(np.resize(means, 70))
    dates = np.repeat(days(70), counts).tolist()
    fit = fitted(gm.read_log({"time": dates, "class": ["a"] * len(dates)}), "day", FitSettings())
    assert advice in fit.warnings[-1] if advice else not fit.misfits
