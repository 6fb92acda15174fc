"""Figures of a policy's decisions."""

import pytest

import gym_matching as gm
from gym_matching import plots
from tests.helpers.models import complete_model


def test_decisions_show_each_threshold():
    plot = plots.decisions("N", ["h-mwt:tau=9", "dqn", "fcfs"], steps=2_000)
    shares = {row[:2]: row[2] for row in plot.rows}
    assert (shares["h-mwt:tau=9", -10], shares["h-mwt:tau=9", -9]) == (1, 0)
    assert (shares["optimum", -7], shares["optimum", -6]) == (1, 0)
    assert shares["fcfs", -1] == 1
    assert shares["dqn", -2] == 0


def test_a_complete_graph_has_no_threshold():
    with pytest.raises(gm.ModelError, match="complete graph"):
        plots.threshold(complete_model())


def test_the_picture_shows_lookahead_idling_beyond_the_curves():
    rows = {row[:2]: row[3:] for row in plots.workloads("W").rows}
    assert rows[-4, 0][0] > 0.1
    assert rows[-2, -2] == (0, 0)
    with pytest.raises(gm.ModelError, match="fewer than two"):
        plots.workloads("N")
