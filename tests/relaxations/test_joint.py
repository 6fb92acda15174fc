"""The joint relaxation: its closed sets, its values and its bound."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings

import gym_matching as gm
from gym_matching.baselines.lookahead import AfterstateGreedy
from gym_matching.relaxations.afterstate_value import summed_afterstate_value
from gym_matching.relaxations.bound import search, stored_bound
from gym_matching.relaxations.closed_sets import closed_workloads, local_workloads
from gym_matching.relaxations.joint.box import Box, Moves, coordinates
from gym_matching.relaxations.joint.solver import BoxSolution
from gym_matching.relaxations.workload import Workload
from gym_matching.simulation.recovery import recovers
from tests.helpers.models import graph_model, models, random_arguments, random_states
from tests.helpers.reference import REFERENCE, SMALL, reference_cost


@given(models(most=6))
def test_the_search_finds_closed_sets_alone_and_never_loses_to_relax(model):
    fits = {d: {s for each, s in model.edges if each == d} for d in model.demand}
    closed = set()
    for size in range(1, len(fits)):
        for subset in itertools.combinations(fits, size):
            if len(near := set().union(*map(fits.get, subset))) < len(model.supply):
                closed.add(tuple(d for d in fits if fits[d] <= near))
    found = {each.names for each in closed_workloads(model)}
    assert found <= closed
    assert {each for each in closed if len(each) == 1} <= found
    best = gm.bound(model, seconds=0).value
    assert best >= gm.relax(model).lower_bound * (1 - 1e-12)


def test_closed_sets_of_the_scenarios_and_of_a_long_chain():
    assert [len(closed_workloads(gm.scenario(name))) for name in ("W", "NN", "Blood")] == [2, 3, 18]
    assert gm.bound(graph_model(20, lambda i, j: j >= i - 1), seconds=0).value == pytest.approx(8.86, abs=0.005)


@pytest.mark.parametrize("name", SMALL)
def test_the_bound_and_lookahead_near_the_optimum(name):
    model = gm.scenario(name)
    optimum = reference_cost(name, "optimal")
    assert optimum * 0.998 < stored_bound(model).value < optimum + 1e-3
    assert gm.exact_cost(model, "lookahead").cost < optimum * 1.002
    assert recovers(model, gm.make_policy("lookahead", model))


@pytest.mark.parametrize(("name", "low", "high"), [("W", (-90, -45), (60, 2)), ("NN", (-25, -10), (300, 20))])
def test_given_sets_reach_the_reference(name, low, high):
    model = gm.scenario(name)
    reference = REFERENCE["joint_bounds"][name]
    xis = np.array(
        [
            next(w.xi for w in closed_workloads(model) if list(w.demand) == each)
            for each in reference["sets_by_demand_position"]
        ]
    )
    box = Box(np.array(low), np.array(high))
    solution = BoxSolution(Moves(model, coordinates(model, xis)), box, np.zeros(box.size))
    solution.iterate(1e-6, lambda: True)
    assert (
        reference["at_least"] - 0.005
        < solution.bound + model.costs @ model.rates
        < reference_cost(name, "optimal") + 1e-3
    )


@settings(max_examples=8)
@given(models(most=3, matches=(4, 4)))
def test_any_box_and_any_values_give_a_true_bound(model):
    sets = closed_workloads(model)
    rng = np.random.default_rng(0)
    optimum = gm.solve(model).cost * (1 + 1e-9)
    assert search(model, 0.5).value <= optimum
    if not sets:
        return
    for _ in range(4):
        xis = np.array([each.xi for each in sets[:2]])
        box = Box(-rng.integers(1, 7, len(xis)), rng.integers(1, 9, len(xis)))
        solution = BoxSolution(Moves(model, coordinates(model, xis)), box, rng.normal(size=box.size))
        solution.iterate(1e-9, lambda: True)
        assert solution.bound + model.costs @ model.rates <= optimum


def test_one_sets_values_solve_its_optimality_equation():
    for workload in closed_workloads(gm.Model(**random_arguments(2, 4, 4))):
        w = np.arange(-min(workload._thresholds(), key=workload._threshold_cost) + 2, 40)
        value = workload.exact_value
        cost = np.maximum(
            workload.c_plus * np.add.outer([-1, 0, 1], w), -workload.c_minus * np.add.outer([-1, 0, 1], w)
        )
        chances = np.array([workload.down, 1 - workload.up - workload.down, workload.up])
        assert value(w) + workload.least_queue_cost() == pytest.approx(
            chances @ (cost + value(np.add.outer([-1, 0, 1], w)))
        )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_cost_changes_nothing_else(unit):
    arguments = random_arguments(5, 3, 3)
    scaled = gm.Model(
        **arguments
        | {
            key: {name: cost * unit for name, cost in arguments[key].items()}
            for key in ("demand_costs", "supply_costs")
        }
    )
    model = gm.Model(**arguments)
    assert gm.exact_cost(scaled, "lookahead").cost / unit == pytest.approx(
        gm.exact_cost(model, "lookahead").cost, rel=1e-4
    )
    ours, theirs = (gm.benchmark(each, baselines=[]).bound.value for each in (scaled, model))
    assert ours / unit == pytest.approx(theirs, rel=1e-6)


@pytest.mark.slow
def test_blood():
    table = gm.benchmark("Blood", steps=1e6, baselines=["lookahead", "cma"])
    assert 25 < table.bound.value < table["cma"].mean < table["lookahead"].mean < 35.5
    assert "vs bound" in str(table)
    assert recovers(gm.scenario("Blood"), gm.make_policy("cma", "Blood"))
    assert recovers(gm.scenario("Blood"), gm.make_policy("lookahead", "Blood"))
    assert gm.evaluate("Blood", "ppo", 50_000).mean < gm.evaluate("Blood", "h-mwt", 50_000).mean


def test_the_search_for_sets_ends_where_there_are_millions():
    model = gm.Model(**random_arguments(1, 40, 40, 100))
    found = closed_workloads(model)
    assert len(found) < 200
    assert found[0].least_queue_cost() >= max(Workload(model, cut.demand).least_queue_cost() for cut in model.cuts)


def test_a_large_sparse_graph_gets_the_sets_of_single_classes():
    model = gm.Model(**random_arguments(0, 40, 40, extra_edges=80))
    local, kept = ({each.demand for each in find(model)} for find in (local_workloads, closed_workloads))
    near = [{s for d, s in model.edges if d == name} for name in model.demand]
    offers = near + [set().union(*(each for each in near if s not in each)) for s in model.supply]
    assert local
    assert local == {tuple(i for i, each in enumerate(near) if each <= offer) for offer in offers} - kept
    plain = summed_afterstate_value(model)
    states = random_states(model, 50)
    more = plain.extended(local_workloads(model), 0.0).without_table()
    assert np.array_equal(AfterstateGreedy(plain).match(states), AfterstateGreedy(more).match(states))
