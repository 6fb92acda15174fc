"""The table that `benchmark` returns."""

import json

import gymnasium as gym
import numpy as np
import pytest

import gym_matching as gm
from gym_matching.agents.selection import Score
from gym_matching.baselines import MaxWeight
from gym_matching.reports import long_run_benchmark
from tests.helpers.reference import REFERENCE, reference_cost


def test_benchmark_table():
    label = "[bold]<b>$x$</b>"
    table = gm.benchmark("W", {label: MaxWeight("W"), "idle": lambda x: 0}, steps=200_000)
    data = json.loads(json.dumps(table.to_dict(), allow_nan=False))
    assert {"h-mwt", "maxweight", "fcfs", "ppo", "dqn", label} < set(data["policies"])
    assert table[label].mean == table["maxweight"].mean
    assert data["policies"][label]["gap_to_optimum"] == pytest.approx(22.0871 / 19.359 - 1, abs=1e-3)
    assert data["policies"][label]["gap_to_h_mwt"] == pytest.approx(22.0871 / 22.8762 - 1, abs=3e-3)
    assert (data["policies"]["idle"]["mean"], data["policies"]["idle"]["stable"]) == (None, False)
    assert label in str(table)
    assert "maxweight would take over above" in " ".join(str(table).split())
    assert "<b>" not in table._repr_html_()


def test_benchmark_solves_on_request():
    model = gm.scenario("NN", 0.1)
    assert "vs bound" in str(gm.benchmark(model, steps=10_000, baselines=["h-mwt"]))
    assert gm.benchmark(model, steps=10_000, baselines=[], solve=True).optimum == gm.solve(model).cost


@pytest.mark.slow
def test_the_papers_claims():
    """h-MWT is about 30% below MaxWeight, and its regret is bounded while MaxWeight's grows."""
    assert 1 - gm.evaluate("NN", "h-mwt").mean / gm.evaluate("NN", "maxweight").mean == pytest.approx(0.3, abs=0.02)
    family = [gm.scenario("NN", float(delta)) for delta in REFERENCE["NN_h_mwt_by_delta"]]
    bounds = np.array([gm.relax(model).eta_hat for model in family])
    hmwt, maxweight = ([gm.evaluate(model, name).mean for model in family] for name in ("h-mwt", "maxweight"))
    assert bounds[-1] / bounds[0] == pytest.approx(15, abs=0.2)
    assert (hmwt - bounds).min() > 0
    assert (hmwt - bounds).max() < 6.2
    assert (np.diff(maxweight - bounds) > 1).all()
    by_threshold = {tau: gm.evaluate("NN", f"h-mwt:tau={tau}").mean for tau in range(25)}
    assert abs(min(by_threshold, key=by_threshold.get) - gm.relax("NN").tau_star) <= 1


def test_a_table_is_the_same_on_any_number_of_cores():
    assert gm.benchmark("W", steps=1e5, jobs=1).to_dict() == gm.benchmark("W", steps=1e5, jobs=2).to_dict()


def test_a_run_too_short_to_judge_comes_last():
    table = gm.benchmark("N", steps=100_000, baselines=["h-mwt", "maxweight"])
    table.policies["short"] = gm.evaluate("N", "h-mwt:tau=6", 1_000)
    table.notes["short"] = ""
    assert table["short"].stable is None
    assert table["short"].mean < table["maxweight"].mean
    assert str(table).index("maxweight") < str(table).index("short")
    assert Score(1, 30.0, 0.1, True).rank < Score(2, 10.0, 0.1, True, judged=False).rank


def test_a_label_is_not_the_reference():
    table = gm.benchmark("N", {"h-mwt": "maxweight"}, 100_000, baselines=["H-MWT"])
    assert table.gaps("h-mwt")["gap_to_h_mwt"] == pytest.approx(30.9 / reference_cost("N", "h-mwt") - 1, abs=0.01)
    assert gm.benchmark("N", {"h-mwt": "h-mwt:tau=1"}, 100_000, baselines=[]).gaps("h-mwt")["gap_to_h_mwt"] is None


def test_h_mwt_is_found_under_any_label_and_no_column_is_empty():
    table = gm.benchmark("W", {"h-MWT": "h-mwt", "other": "maxweight"}, 50_000, baselines=[], jobs=1)
    assert table.gaps("other")["gap_to_h_mwt"] == pytest.approx(22.0871 / 22.8762 - 1, abs=0.01)
    assert "vs h-MWT" not in str(gm.benchmark("W", "maxweight", 50_000, baselines=[], jobs=1))


@pytest.mark.parametrize("label", ["ppo", "PPO"])
def test_a_pretrained_agent_is_marked_in_its_row(label):
    table = gm.benchmark("N", {label: MaxWeight("N")}, 20_000, baselines=["ppo"], jobs=1)
    first, second = (line.split("  ")[0] for line in str(table).splitlines()[3:5])
    assert (first, second) == ("ppo (pretrained)", label)
    assert table["ppo (pretrained)"].cost < table[label].cost
    assert table.to_pandas()["pretrained"].tolist() == [True, False]


@pytest.mark.parametrize("delta", [0.05, 0.2])
def test_the_title_has_the_delta_of_nn(delta):
    """At 0.2 another set is tighter, so the relaxation's δ is not the scenario's."""
    table = gm.benchmark(gm.scenario("NN", delta), steps=1_000, baselines=["maxweight"], jobs=1)
    assert str(table).startswith(f"NN (δ = {delta}):")
    assert table.to_dict()["model"] == "NN"


def test_only_a_policy_of_ones_own_that_falls_short_gets_a_next_step():
    policies = {"idle": lambda x: 0, "poor": MaxWeight("N"), "good": "h-mwt:tau=6", "priority": "priority"}
    table = gm.benchmark("N", policies, 30_000, baselines=["h-mwt", "maxweight"], jobs=1)
    _, _, advice = " ".join(str(table).split()).partition("Next step for ")
    excess = table["poor"].mean / table["h-mwt"].mean - 1
    assert advice.startswith(f'"poor", which costs {excess:.2%} more than "h-mwt", and for "idle", which is unstable: ')
    assert "gm.diagnose('N', policy)" in advice
    assert "gm.training_env" in advice
    assert "Next step" not in str(gm.benchmark("N", ["maxweight", "h-mwt:tau=0"], 30_000, baselines=["h-mwt"], jobs=1))


@pytest.mark.parametrize("argument", ["model", "env"])
def test_the_next_step_fits_what_was_passed(argument):
    passed = gm.scenario("N") if argument == "model" else gym.make("BipartiteMatching-N-v0")
    table = gm.benchmark(passed, {"mine": MaxWeight("N")}, 30_000, baselines=[], jobs=1)
    assert f"more than the optimum: gm.diagnose({argument}, policy)" in " ".join(str(table).split())


def test_latex_takes_a_caption_and_a_label_and_names_the_bounds_in_words():
    table = gm.benchmark("N", steps=30_000, baselines=["h-mwt"], jobs=1)
    latex = table.to_latex(caption=r"Costs at $\delta$", label="tab:my_costs")
    assert "\\caption{Costs at $\\delta$}\n\\label{tab:my_costs}\n" in latex
    assert "long-run holding cost per step, over 30,000 steps" in latex
    assert "optimum 17.699, best lower bound 17.699" in latex
    assert "17.699 from one workload, and the paper's" in latex
    assert "\\label" not in table.to_latex()


def test_a_table_over_a_log_names_what_plays_no_part(log):
    note = gm.benchmark("Rides", steps=1_000, solve=True, log=log, baselines=["greedy"]).note
    assert note == "steps plays no part over a log; solve plays no part over a log"


@pytest.mark.slow
def test_bloods_network_runs_fewer_slots_unless_it_is_named(monkeypatch):
    monkeypatch.setattr(long_run_benchmark, "_NETWORK_STEPS", 640)
    table = gm.benchmark("Blood", steps=1_280)
    assert {name for name, row in table.policies.items() if row.steps != 1_280} == {"ppo"}
    assert "ran 640 slots" in table.notes["ppo"]
    assert gm.benchmark("Blood", "ppo", steps=1_280)["ppo"].steps == 1_280
