"""Bound ≤ optimum ≤ the cost of every policy, and hindsight ≤ every replay."""

from contextlib import suppress

import pytest

import gym_matching as gm
from gym_matching.policy.registry import MARKET_BASELINES
from gym_matching.relaxations.bound import standard_bound
from tests.invariants.cases import any_market, log_of, markov_case, pick, slotted_model, steady_market
from tests.invariants.checking import (
    MAX_STATES,
    answer,
    answers,
    assert_at_most,
    assert_same,
    bound,
    estimate,
    hindsight,
    invariant,
    optimum,
)
from tests.invariants.pinned import FORBIDDEN_EDGE, FORBIDDEN_EDGE_WITHOUT_SIDES

DETERMINISTIC = {"model": ["maxweight", "longest", "priority"], "market": ["greedy", "longest", "lp"]}
QUICK_TO_BUILD = [name for name in MARKET_BASELINES if name != "bid-price"]


@invariant(markov_case, effort=0.25, pinned=[FORBIDDEN_EDGE])
def test_the_optimum_lies_between_the_bound_and_every_policy(case, rng):
    least = optimum(case)
    assert_at_most(case, bound(case), least, "bound and optimum")
    costs = answers(gm.exact_cost, case.model, DETERMINISTIC[case.model.kind], max_states=MAX_STATES)
    for name, result in costs.items():
        assert_at_most(case, least, result.cost, f"optimum and {name}")


@invariant(slotted_model, effort=0.1)
def test_the_relaxations_of_a_model_stay_below_its_optimum(case, rng):
    least = optimum(case)
    assert_at_most(case, answer(standard_bound, case.model).value, least, "joint bound and optimum")
    with suppress(gm.ModelError):  # A complete graph has no workload.
        assert_at_most(case, gm.relax(case.model).lower_bound, least, "workload bound and optimum")


@pytest.mark.slow
@invariant(steady_market, effort=0.05)
def test_bid_prices_do_not_beat_the_optimum(case, rng):
    """This policy is often optimal, so it shows up an optimum that is only a little too high."""
    cost = answer(gm.exact_cost, case.model, "bid-price", max_states=MAX_STATES).cost
    assert_at_most(case, optimum(case), cost, "optimum and bid-price")


@invariant(markov_case, effort=0.1, pinned=[FORBIDDEN_EDGE])
def test_a_diagnosis_has_the_optimum_and_no_negative_regret(case, rng):
    name = pick(DETERMINISTIC[case.model.kind], rng)
    least = optimum(case)
    diagnosis = answer(gm.diagnose, case.model, name, max_states=MAX_STATES, jobs=1)
    assert_same(case, least, diagnosis.optimum, "optimum of solve and of diagnose")
    assert_at_most(case, diagnosis.optimum, diagnosis.cost, f"optimum and {name}")


@invariant(any_market, effort=0.2)
def test_no_simulated_policy_beats_the_bound(case, rng):
    name = pick(QUICK_TO_BUILD, rng)
    result = estimate(case, name)
    assert_at_most(case, bound(case), result.mean + 3 * result.half_width, f"bound and {name}")


@invariant(any_market, effort=0.4, pinned=[FORBIDDEN_EDGE_WITHOUT_SIDES])
def test_no_replay_beats_hindsight(case, rng):
    log = log_of(case, rng.integers(10**6))
    least = hindsight(case, log)
    for name, result in answers(gm.replay, case.model, QUICK_TO_BUILD, log).items():
        assert_at_most(case, least, result.cost, f"hindsight and {name}", accuracy=1e-6)
