"""An edge that no policy would want, or a class that never arrives, changes no bound or optimum."""

import math
from dataclasses import replace

import gym_matching as gm
from tests.invariants.cases import any_market, log_of, pick, power_of_ten, steady_market
from tests.invariants.checking import MAX_STATES, answer, assert_same, bound, hindsight, invariant, optimum
from tests.invariants.pinned import FORBIDDEN_EDGE_WITHOUT_SIDES, RARE_PATIENT_CLASS, SLOW_EDGE


def with_absent_class(case, rng):
    """The new class has the rate 0, and prices that would dwarf the others."""
    price = case.money * power_of_ten(0, 12, rng)
    patience = pick([0, case.time, math.inf], rng)
    absent = {"rate": 0, "cost": price / case.time, "patience": patience, "loss": price}
    edge = "absent", pick(case.model.supply or case.model.classes, rng)
    return replace(case, edges=case.edges | {edge: price}, classes=case.classes | {"absent": absent})


def with_unwanted_edge(case, rng):
    """The new edge costs far more than ignoring its items. If there is no room for one, a class is added instead."""
    savings = {edge: sum(map(case.cost_of_ignoring, edge)) for edge in case.possible_edges() if edge not in case.edges}
    unwanted = [edge for edge, saving in savings.items() if saving < math.inf]
    if not unwanted:
        return with_absent_class(case, rng)
    edge = pick(unwanted, rng)
    penalty = 10 * savings[edge] + case.money * power_of_ten(6, 12, rng)
    return replace(case, edges=case.edges | {edge: -penalty})


def with_addition(case, rng):
    return pick([with_unwanted_edge, with_unwanted_edge, with_absent_class], rng)(case, rng)


@invariant(any_market, effort=0.6, pinned=[RARE_PATIENT_CLASS])
def test_an_addition_changes_no_bound(case, rng):
    larger = with_addition(case, rng)
    assert_same(case, bound(case), bound(larger), f"bound, and that of {larger}", accuracy=1e-6)


@invariant(steady_market, effort=0.2, pinned=[RARE_PATIENT_CLASS, SLOW_EDGE])
def test_an_addition_changes_no_optimum(case, rng):
    larger = with_addition(case, rng)
    assert_same(case, optimum(case), optimum(larger), f"optimum, and that of {larger}")


@invariant(steady_market, effort=0.2)
def test_an_addition_does_not_change_the_cost_of_lp(case, rng):
    larger = with_addition(case, rng)
    before, after = (answer(gm.exact_cost, each.model, "lp", max_states=MAX_STATES).cost for each in (case, larger))
    assert_same(case, before, after, f"cost of lp, and that in {larger}", accuracy=1e-6)


@invariant(any_market, effort=0.4, pinned=[FORBIDDEN_EDGE_WITHOUT_SIDES, RARE_PATIENT_CLASS])
def test_an_addition_changes_no_hindsight(case, rng):
    larger = with_addition(case, rng)
    log = log_of(case, rng.integers(10**6))
    assert_same(case, hindsight(case, log), hindsight(larger, log), f"hindsight, and that of {larger}", accuracy=1e-6)
