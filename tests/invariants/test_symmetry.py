"""A change of units scales every result, and the order of the classes and edges changes no bound or optimum."""

import gym_matching as gm
from tests.invariants.cases import any_case, any_market, log_of, markov_case, pick, power_of_ten
from tests.invariants.checking import MAX_STATES, answer, assert_same, bound, hindsight, invariant, optimum
from tests.invariants.test_order import DETERMINISTIC


def in_other_units(case, rng):
    return case.in_units(power_of_ten(-6, 6, rng), power_of_ten(-6, 6, rng))


def in_binary_units(case, rng):
    """Powers of two cause no rounding, which could make a policy break a tie in another way."""
    money, time = 2.0 ** rng.integers(-20, 21, 2)
    return case.in_units(float(money), float(time))


def assert_scales(case, other, cost_of, what, **accuracy):
    converted = cost_of(other) * case.ordinary_cost / other.ordinary_cost
    assert_same(case, cost_of(case), converted, f"{what}, and that of {other}", **accuracy)


@invariant(any_case, effort=0.6)
def test_the_bound_depends_on_no_unit_or_order(case, rng):
    assert_scales(case, in_other_units(case, rng).reordered(rng), bound, "bound", accuracy=1e-6)


@invariant(markov_case, effort=0.15)
def test_the_optimum_depends_on_no_unit_or_order(case, rng):
    assert_scales(case, in_other_units(case, rng).reordered(rng), optimum, "optimum")


@invariant(any_market, effort=0.3)
def test_hindsight_depends_on_no_unit_or_order(case, rng):
    seed = rng.integers(10**6)
    other = in_other_units(case, rng).reordered(rng)
    assert_scales(case, other, lambda each: hindsight(each, log_of(each, seed)), "hindsight", accuracy=1e-6)


@invariant(markov_case, effort=0.15)
def test_an_exact_cost_depends_on_no_unit(case, rng):
    name = pick(DETERMINISTIC[case.model.kind], rng)

    def cost_of(each):
        return answer(gm.exact_cost, each.model, name, max_states=MAX_STATES).cost

    assert_scales(case, in_binary_units(case, rng), cost_of, name, accuracy=1e-6)


@invariant(any_case, effort=0.15)
def test_an_estimate_depends_on_no_unit(case, rng):
    """Policies such as h-mwt and virtual-queue have a constant in units of cost, and so are left out."""
    name = pick([*DETERMINISTIC[case.model.kind], "fcfs", "random"], rng)

    def cost_of(each):
        return answer(gm.evaluate, each.model, name, steps=40_000, jobs=1).mean

    assert_scales(case, in_binary_units(case, rng), cost_of, name)
