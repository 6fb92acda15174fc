import pytest
from matplotlib.figure import Figure
from support import complete_model

import gym_matching as gm
from gym_matching import plots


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
