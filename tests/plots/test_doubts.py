"""Every figure carries the warnings of the results that it draws."""

import csv
import math

import pytest

import gym_matching as gm
from gym_matching import plots
from gym_matching.policy.base import add_doubt
from tests.helpers.markets import pair


def mine(name, model):
    policy = gm.make_policy(name, model)
    add_doubt(policy, "it is doubtful")
    return {"mine": policy}


def idle(observation):
    return 0


TOO_SHORT = "Too short"
DOUBTFUL = "It is doubtful."
FIGURES = {
    "threshold": (lambda: plots.threshold("N", [0, 7], 1_000), TOO_SHORT),
    "regret": (lambda: plots.regret([0.05], ["maxweight"], 1_000), TOO_SHORT),
    "policies": (lambda: plots.policies("N", mine("h-mwt", "N"), 1_000), DOUBTFUL),
    "decisions": (lambda: plots.decisions("N", mine("h-mwt", "N")), DOUBTFUL),
    "workloads": (lambda: plots.workloads("W", "fcfs", 500), TOO_SHORT),
    "tails": (lambda: plots.tails("N", mine("h-mwt", "N"), 1_000), DOUBTFUL),
    "frontier": (lambda: plots.frontier(pair(), mine("greedy", pair()), 1_000), DOUBTFUL),
    "day": (lambda: plots.day(pair(), mine("greedy", pair()), 1_000), DOUBTFUL),
    "mistakes": (lambda: plots.mistakes(gm.diagnose("N", idle, jobs=1)), "unstable"),
}


@pytest.mark.parametrize("name", [*plots.FIGURES, "mistakes"])
def test_a_figure_shows_its_warnings_everywhere(name, tmp_path):
    draw, expected = FIGURES[name]
    with pytest.warns(UserWarning, match=expected) as raised:
        plot = draw()
    printed = " ".join(" ".join(text.get_text() for text in plot.texts).split())
    with plot.save(tmp_path / "figure.svg").open(encoding="utf-8") as file:
        saved = next(csv.DictReader(file))["warnings"]
    assert any(expected in warning for warning in plot.warnings)
    for warning in plot.warnings:
        assert warning in [str(each.message) for each in raised]
        assert warning in printed
        assert warning in saved


@pytest.mark.parametrize("draw", [plots.policies, plots.decisions, plots.tails])
def test_an_unstable_policy_is_not_drawn(draw):
    with pytest.warns(UserWarning, match="idle: "):
        plot = draw("N", {"idle": idle, "h-mwt": "h-mwt"}, 20_000)
    assert {row[0] for row in plot.rows} - {"optimum"} == {"h-mwt"}
    assert "unstable" in plot.warnings[0].lower()


def test_a_day_leaves_out_an_unstable_policy():
    market = pair(demand={"patience": math.inf}, supply={"rate": [8, 8, 8]})
    with pytest.warns(UserWarning, match="idle: "):
        plot = plots.day(market, {"idle": idle, "greedy": "greedy"}, 30_000)
    assert {row[0] for row in plot.rows} == {"greedy"}


def test_a_figure_with_no_doubts_has_no_column_for_them(tmp_path):
    with pytest.warns(UserWarning, match=TOO_SHORT):
        plots.threshold("N", [7], 1_000).save(tmp_path / "x.svg")
    path = plots.threshold("N", [7], 30_000).save(tmp_path / "x.svg")
    assert path.name == "x.csv"
    assert path.read_text().splitlines()[0] == "tau,cost,half_width,stable"
