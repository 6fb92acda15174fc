"""Queue distributions are whole, however many the classes and however long the queues."""

import numpy as np
import pytest
from scipy.stats import poisson

import gym_matching as gm
from gym_matching.simulation.lengths import LengthTimes


@pytest.mark.parametrize("other_rate", [0, 1e-3], ids=["cached", "uncached"])
def test_a_long_queue_among_many_classes_is_poisson(other_rate):
    classes = {f"c{i}": {"rate": other_rate, "patience": 1} for i in range(700)}
    classes |= {"x": {"rate": 1e-3, "patience": 1}, "long": {"rate": 600, "patience": 1}}
    estimate = gm.evaluate(gm.Market({("c0", "x"): 1}, classes=classes), "greedy", 200_000, jobs=1)
    below = np.cumsum(estimate.queue_distributions[-1])
    assert below == pytest.approx(poisson.cdf(np.arange(len(below)), 600), abs=0.08)
    assert below[-1] == pytest.approx(1)


def test_tables_of_different_widths_add_up():
    one = LengthTimes.of_queues(np.array([[0, 3], [1, 0]]), np.array([1.0, 2.0]))
    other = LengthTimes.of_queues(np.array([[2, 0]]), np.array([1.0]))
    assert one.plus(other).distributions() == ((0.25, 0.5, 0.25), (0.75, 0, 0, 0.25))
