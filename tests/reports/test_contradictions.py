"""A number that another one in the same result refutes is withheld."""

import math
from dataclasses import replace

import pytest

import gym_matching as gm
from gym_matching.exact.long_hindsight import Hindsight
from gym_matching.policy.base import add_doubt
from gym_matching.policy.safeguard import overridden_by
from gym_matching.relaxations.bound import Bound
from gym_matching.reports import long_run_benchmark
from gym_matching.reports.contradictions import consistent_diagnosis, consistent_log_table, consistent_table
from gym_matching.reports.solution_summary import summarise_solution

N = gm.scenario("N")
RIDES = gm.scenario("Rides")


@pytest.fixture(scope="module")
def table():
    return gm.benchmark(N, steps=30_000, baselines=["h-mwt", "maxweight"], jobs=1)


def test_a_bound_above_the_optimum(monkeypatch):
    monkeypatch.setattr(long_run_benchmark, "standard_bound", lambda model: Bound(25, ""))
    with pytest.warns(match="lower bound is not shown"):
        table = gm.benchmark(N, steps=30_000, baselines=["h-mwt", "maxweight"], jobs=1)
    assert (table.bound, table.gaps("maxweight")["gap_to_bound"]) == (None, None)
    assert table.optimum is not None
    assert "25.000" not in str(table)


@pytest.mark.parametrize(
    "wrong",
    [
        {"optimum": 25.0},
        {"optimum": None, "bound": Bound(25, "")},
        {"optimum": None, "relaxation": replace(gm.relax(N), eta_hat=25.0)},
        {"optimum": None, "hindsight": Hindsight(25.0, 0.1)},
    ],
)
def test_a_floor_above_a_cost(table, wrong):
    with pytest.warns(match="cost of h-mwt lies below"):
        checked = consistent_table(replace(table, **wrong), N)
    assert all(getattr(checked, name) is None for name in wrong)
    assert len(checked.warnings) == 1
    assert "25.0" not in str(checked)


@pytest.mark.parametrize("doubt", [{}, {"stable": None, "note": "too short"}])
def test_a_cost_below_both_the_optimum_and_the_bound_is_the_doubtful_one(table, doubt):
    low = replace(table["maxweight"], mean=10.0, **doubt)
    checked = consistent_table(replace(table, policies=table.policies | {"maxweight": low}), N)
    assert (checked.optimum, checked.bound, checked.best) == (table.optimum, table.bound, "h-mwt")
    assert set(checked.gaps("maxweight").values()) == {None}
    assert checked.warnings[-1].startswith("maxweight: Its cost lies below")


def test_hindsight_above_a_replay(log):
    table = gm.benchmark(RIDES, log=log, baselines=["greedy"], draws=1)
    cost = table["greedy"].cost
    assert consistent_log_table(replace(table, hindsight=cost + 1e-12), RIDES).hindsight is not None
    with pytest.warns(match="hindsight optimum is not shown"):
        checked = consistent_log_table(replace(table, hindsight=cost + 0.01), RIDES)
    assert (checked.hindsight, checked.gaps("greedy")["gap_to_hindsight"]) == (None, None)


def test_a_regret_is_never_negative():
    diagnosis = gm.diagnose(N, "maxweight", jobs=1)
    assert consistent_diagnosis(replace(diagnosis, optimum=diagnosis.cost + 1e-9)).regret == 0
    checked = consistent_diagnosis(replace(diagnosis, optimum=40.0))
    assert (checked.optimum, checked.mistakes, checked.to_dict()["regret"]) == (None, (), None)
    assert math.isnan(checked.regret)
    assert "The optimum is not shown" in str(checked)
    with pytest.warns(match="The optimum is not shown"):
        assert "no mistake" not in gm.plots.mistakes(checked).axes[0].get_title()


def test_a_bound_above_a_solution():
    solution = gm.solve(N, jobs=1)
    assert summarise_solution(N, solution).document["warnings"] == ()
    summary = summarise_solution(N, replace(solution, cost=10.0))
    assert summary.document["relaxation"] is None
    assert summary.paragraphs[0].endswith(summary.document["warnings"][0])


@pytest.mark.parametrize("over_a_log", [False, True])
def test_a_row_that_faced_another_problem_is_not_compared(over_a_log, log):
    mine = gm.make_policy("bid-price", RIDES)
    add_doubt(mine, overridden_by("Lucky"))
    options = {"log": log, "draws": 1} if over_a_log else {"steps": 30_000}
    table = gm.benchmark(RIDES, {"mine": mine}, baselines=["greedy"], jobs=1, **options)
    assert table["mine"].cost < table["greedy"].cost
    assert table.best == "greedy"
    assert table.to_pandas().filter(like="gap").loc["mine"].isna().all()
    assert "do not all describe the same problem" in table.warnings[0]


def test_a_wrapper_that_lowers_the_cost_does_not_discredit_the_bound(table):
    lucky = replace(table["maxweight"], mean=10.0, note=overridden_by("Lucky"))
    checked = consistent_table(replace(table, optimum=None, policies=table.policies | {"maxweight": lucky}), N)
    assert checked.bound == table.bound
    assert not any("below" in warning for warning in checked.warnings)
