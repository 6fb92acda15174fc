"""Stragglers, gaps and ties in a log."""

import datetime as dt
import re

import numpy as np
import pytest

import gym_matching as gm
from tests.helpers.exports import START, events

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def hourly(hours):
    return events(*(START + dt.timedelta(hours=float(hour)) for hour in hours))


@pytest.mark.parametrize(
    ("hours", "doubt"),
    [
        ([*range(200), 4_000], "One straggler comes .* after the rest, which makes every rate 95% lower"),
        ([-300, -150, *range(200)], "2 stragglers come .* before the rest, which makes every rate 60% lower"),
        ([*range(2_000), *range(2_100, 4_000, 60)], "32 stragglers"),
        ([*range(100), *range(500, 600)], "gap of 17 days .* every rate 67% lower"),
    ],
)
def test_stragglers_and_gaps_come_with_their_effect_and_a_flag_that_corrects_it(write, hours, doubt):
    path = write(*hourly(hours))
    with pytest.warns(match=doubt) as caught:
        gm.read_log(path)
    flag, value = re.search(r"--(\S+) (\S+)\.$", str(caught[0].message)).groups()
    log = gm.read_log(path, **{"skip_gaps": True} if flag == "skip-gaps" else {flag: value})
    for period in None, "day":
        assert gm.fit_market(log, period=period).rates == pytest.approx([0.5, 0.5], rel=0.03)
    assert gm.replay(gm.fit_market(log), "greedy", log).cost == pytest.approx(-0.45, abs=0.06)


def test_nights_and_weekends_are_no_gaps_but_a_side_that_stops_is_one(write):
    hours = [hour for hour in np.arange(0, 24 * 21, 0.25) if 8 <= hour % 24 < 18 and hour % 168 < 120]
    assert not gm.read_log(write(*hourly(hours))).doubts
    with pytest.warns(match="supply covers only a part of the time, which makes its rates 5.% lower"):
        gm.read_log(write(*hourly(range(100)), *(f"{START + dt.timedelta(hours=k)},demand,a" for k in range(100, 200))))


def test_ties_are_in_random_order_whatever_the_names(write):
    for good in "a", "z":
        rows = [
            row
            for day in range(200)
            for row in (f"{2 * day},supply,x", f"{2 * day + 1},demand,{good}", f"{2 * day + 1},demand,m")
        ]
        customers = {name: {"rate": 1, "patience": 0} for name in (good, "m")}
        market = gm.Market({(good, "x"): 10, ("m", "x"): 1}, customers, {"x": {"rate": 1}})
        with pytest.warns(match="67% of the arrivals are tied"):
            table = gm.benchmark(market, log=write("time,side,class", *rows), baselines=["greedy"])
        cost = table.cost("greedy")
        assert abs(cost.mean + 5.5 * 200 / 399) < 1.5 * cost.over_seeds < 0.15
        assert "are tied" in " ".join(str(table).split())
