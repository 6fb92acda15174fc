import json

import gymnasium as gym
import numpy as np
import pytest
from support import REFERENCE, SMALL, random_arguments, reference_cost

import gym_matching as gm
from gym_matching.baselines import MaxWeight, Priority
from gym_matching.simulation import chains as simulation


@pytest.mark.parametrize("policy", ["h-mwt", "maxweight", "longest", "priority", "fcfs"])
@pytest.mark.parametrize("name", SMALL)
def test_estimates_agree_with_the_reference(name, policy):
    estimate = gm.evaluate(name, policy)
    assert estimate.stable is True
    assert abs(estimate.mean - reference_cost(name, policy)) < 2 * estimate.half_width + 1e-4
    assert estimate.half_width < (0.02 if policy == "h-mwt" else 0.2)


@pytest.mark.parametrize("policy", ["maxweight", "fcfs"])
def test_intervals_cover(policy):
    estimates = [gm.evaluate("NNLight", policy, 200_000, seed) for seed in range(40)]
    assert sum(abs(each.mean - reference_cost("NNLight", policy)) <= each.half_width for each in estimates) >= 34


@pytest.mark.parametrize("policy", ["h-mwt", "flow"])
def test_queue_means_and_match_rates(policy):
    """On a tree, the rates alone fix the matches on each edge."""
    model = gm.scenario("NNLight")
    estimate = gm.evaluate(model, policy)
    assert estimate.match_rates == pytest.approx([7 / 24, 5 / 24, 1 / 4, 1 / 12, 1 / 6], abs=2e-3)
    assert model.costs @ (estimate.queue_means + model.rates) == pytest.approx(estimate.mean)
    assert estimate == gm.evaluate(model, policy) != gm.evaluate(model, policy, seed=1)


class Forgetful(gm.Policy):
    deterministic = False

    def decide(self, states):
        return MaxWeight(self.model).decide(states)


def test_every_path_sees_the_same_arrivals(monkeypatch):
    model, policy = gm.scenario("NNLight"), gm.make_policy("maxweight", "NNLight")

    def run(each):
        return simulation.simulate(
            model, gm.as_policy(each, model), simulation.empty_queues(model, 3), 4, simulation.Plan([300, 200], 50)
        )

    runs = [run(policy), run(lambda x: policy(x)), run(Forgetful(model))]
    monkeypatch.setattr(simulation, "_TABLE_STATES", 10)  # A full table must give way to the direct path.
    runs += [run(policy), run(lambda x: policy(x))]
    assert [type(each.runner).__name__ for each in runs] == ["Walk", "Walk", "Direct", "Direct", "Direct"]
    for each in runs[1:]:
        assert each.costs == pytest.approx(runs[0].costs)
        assert (each.floors == runs[0].floors).all()


def test_the_direct_path_agrees_with_the_exact_cost_under_joint_arrivals(monkeypatch):
    model = gm.Model(**random_arguments(3, 3, 3, 1, joint=True))
    monkeypatch.setattr(simulation, "_TABLE_PAIRS", 0)
    estimate = gm.evaluate(model, "h-mwt", 500_000)
    assert abs(estimate.mean - gm.exact_cost(model, "h-mwt").cost) < 2 * estimate.half_width < 0.1


def test_the_correction_is_unbiased_in_a_large_model():
    model = gm.Model(**random_arguments(0, 10, 10, 40))
    run = simulation.simulate(
        model, MaxWeight(model), simulation.empty_queues(model), 9, simulation.Plan([40_000], 2_000)
    )
    estimate = gm.evaluate(model, "maxweight", 300_000)
    plain = run.costs[0] + model.costs @ model.rates
    assert abs(estimate.mean - plain.mean()) < 2 * estimate.half_width + plain.std()


def without_d2_s1():
    return Priority("NN", order=[("d1", "s3"), ("d3", "s1"), ("d2", "s2"), ("d1", "s2")])


@pytest.mark.parametrize("policy", [lambda x: 0, without_d2_s1(), "random"])
def test_growing_queues_get_no_cost(policy):
    estimate = gm.evaluate("NN", policy)
    assert (estimate.stable, estimate.mean) == (False, np.inf)
    assert "unstable" in str(estimate)


@pytest.mark.parametrize("steps", [1_000, 30_000, 300_000, 1_000_000])
def test_no_length_of_run_gives_the_wrong_verdict(steps):
    for seed in range(4):
        assert gm.evaluate("NN", without_d2_s1(), steps, seed).stable is not True
        assert gm.evaluate("NN", "h-mwt", steps, seed).stable is not False


def test_heavy_traffic_is_not_instability():
    assert gm.evaluate(gm.scenario("NN", 0.003), "maxweight").stable is True
    assert gm.evaluate("NN", "h-mwt:tau=100").stable is True
    for estimate in (gm.evaluate(gm.scenario("NN", 0.0002), "h-mwt"), gm.evaluate("NN", "h-mwt", 10_000)):
        assert estimate.stable is None
        assert "too short to tell" in str(estimate)


def test_a_random_function_is_not_remembered():
    rng, model = np.random.default_rng(0), gm.scenario("NNLight")

    def coin(x):
        return rng.choice(np.flatnonzero((model.matchings <= x).all(axis=1))[-2:])

    assert isinstance(
        simulation.simulate(
            model, gm.as_policy(coin, model), simulation.empty_queues(model), 0, simulation.Plan([50])
        ).runner,
        simulation.Direct,
    )
    with pytest.raises(gm.PolicyError, match="not deterministic"):
        gm.exact_cost(model, coin)


def test_a_subclass_is_not_bypassed_by_its_parents_compiled_loop():
    class Idle(MaxWeight):
        def match(self, x):
            return 0 * super().match(x)

    assert gm.evaluate("Blood", Idle("Blood"), 64_000).stable is False


@pytest.mark.parametrize("matching", [[1, 1, 1, 1], [1, 0, 0, 0], [0, 1, 1, 0], [-1, 0, -1, 0], [0.5, 0, 0.5, 0]])
def test_an_infeasible_matching_is_named_with_its_state(matching):
    class Wrong(gm.Policy):
        def decide(self, states):
            return np.tile(matching, (len(states), 1))

    with pytest.raises(gm.PolicyError, match=r"Wrong returned the infeasible matching .* in state \[1, 0, "):
        gm.evaluate("N", Wrong("N"))


def test_bad_policies_and_arguments():
    for policy, message in [
        (lambda x: 34, r"infeasible action 34 in state \[1, 0, 1, 0\]"),
        (lambda x: 35, "from 0 to 34"),
        (lambda x: 0.0, "integer action"),
        (MaxWeight("W"), "another graph"),
        (MaxWeight, "not a policy"),
        ("h-mwt:tau", "Cannot read"),
    ]:
        with pytest.raises(gm.PolicyError, match=message):
            gm.evaluate("N", policy)
    with pytest.raises(ValueError, match="steps must be"):
        gm.evaluate("N", "h-mwt", steps=0)
    with pytest.raises(gm.PolicyError, match="not features"):
        MaxWeight("N")(np.full(4, 0.5))


def test_functions_in_edge_mode_batched_and_clipped():
    env = gym.make("BipartiteMatching-N-v0", action_mode="edge")

    def first_edge_that_fits(x):
        return next((action for action, ends in {1: [0, 2], 3: [1, 3], 2: [0, 3]}.items() if x[ends].min() > 0), 0)

    assert gm.exact_cost(env, first_edge_that_fits).cost == pytest.approx(30.9, abs=1e-3)
    assert gm.exact_cost("N", gm.as_policy(MaxWeight("N").__call__, "N", batched=True)).cost == pytest.approx(30.9)
    clipped = gm.as_policy(lambda x: 34, "N", invalid_action="clip")
    assert clipped.match([1, 2, 0, 3]).tolist() == [0, 2, 0, 2]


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
    assert "hands over to maxweight" in " ".join(str(table).split())
    assert "<b>" not in table._repr_html_()


def test_benchmark_solves_on_request():
    model = gm.scenario("NN", 0.1)
    assert "vs bound" in str(gm.benchmark(model, steps=10_000, baselines=["h-mwt"]))
    assert gm.benchmark(model, steps=10_000, baselines=[], solve=True).optimum == gm.solve(model).cost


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
