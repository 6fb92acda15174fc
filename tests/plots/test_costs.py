"""Figures of costs, queues and days show the numbers that `evaluate` gives."""

import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure

import gym_matching as gm
from gym_matching import plots
from tests.helpers.markets import pair


def test_running_averages_tend_to_the_mean_of_c_q(tmp_path):
    label = r"_$\frac$"  # Hidden from a legend, and bad mathematics, unless it is kept as text.
    plot = plots.policies("NNLight", {label: "h-mwt", "fcfs": "fcfs"}, steps=1_000_000)
    assert isinstance(plot, Figure)
    last = {name: average for name, slots, average in plot.rows if slots == 1_000_000}
    assert last == pytest.approx({label: 11.9329 - 3.625, "fcfs": 11.5511 - 3.625}, abs=0.4)
    assert len(plot.axes[0].get_legend().get_texts()) == 2
    plot.save(tmp_path / "p.png")
    assert label in (tmp_path / "p.csv").read_text()


def test_regret():
    regrets = {row[:2]: row[2] for row in plots.regret([0.05, 0.007]).rows}
    assert regrets["h-mwt", 0.05] == pytest.approx(14.8379 - 8.6771, abs=0.02)
    assert regrets["maxweight", 0.007] == pytest.approx(89.6918 - 55.9506, abs=0.2)


def test_the_figures(tmp_path):
    tails = gm.plots.tails("Pool", ["greedy"], 100_000)
    tails.save(tmp_path / "tails.png")
    cars = sum(share for _, name, length, share in tails.rows if name == "car" and length)
    assert cars == pytest.approx(gm.evaluate("Pool", "greedy").queue_means[0], rel=0.05)
    frontier = gm.plots.frontier("Pool", "longest", steps=200_000)
    frontier.save(tmp_path / "frontier.png")
    optimal = [row for row in frontier.rows if row[0] == "optimal"]
    assert len(optimal) > 3
    for (_, cost, least_delay, least), (_, _, delay, given_up) in itertools.product(optimal, frontier.rows):
        assert least + 8 * cost * least_delay <= given_up + 8 * cost * delay + 0.1 + 0.1 * cost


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
