"""Replaying a log."""

import numpy as np
import pandas as pd
import pytest

import gym_matching as gm
from gym_matching.simulation.replay import schedule_of
from tests.helpers.logs import call_centre


def test_a_replay_by_hand():
    """d1 waits 1 and is matched. d2 leaves after 2. The second s1 still waits at the end, as does the last s2."""
    rows = [
        (0, "demand", "d1", 9),
        (0.5, "demand", "d2", 2),
        (1, "supply", "s1", 9),
        (3, "supply", "s1", 9),
        (4, "supply", "s2", 9),
    ]
    result = gm.replay("Rides", "greedy", pd.DataFrame(rows, columns=["time", "side", "class", "patience"]))
    assert result.cost == pytest.approx((0.5 * 1 + 0.5 * 2 + 0.2 * 1 + 1 - 5) / 4)
    assert (result.matches, result.losses, result.waiting) == ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 1))
    assert result.waits == pytest.approx([1, 2, 0.5, 0])


def test_a_replay_honours_each_wait_and_keeps_the_distribution():
    log = gm.read_log(call_centre())
    market = gm.fit_market(log, "minute")
    times, classes, deadlines = schedule_of(market, log, 0)
    patience = deadlines - times
    lost = ~np.isnan(log.patience)
    stayed = ~np.isnan(log.outlasted)
    assert patience[lost] == pytest.approx(log.patience[lost])
    assert (patience[stayed] >= log.outlasted[stayed] - 1e-9).all()
    assert patience[classes == 0].mean() == pytest.approx(8, rel=0.05)
