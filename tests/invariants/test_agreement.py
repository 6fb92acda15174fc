"""`evaluate`, `exact_cost`, `replay` and stepping an environment give the same costs."""

from functools import partial

import numpy as np

import gym_matching as gm
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.vector import MatchingVectorEnv
from tests.invariants.cases import any_market, log_of, markov_case, pick
from tests.invariants.checking import MAX_STATES, answer, assert_same, estimate, invariant, tolerance
from tests.invariants.test_order import DETERMINISTIC


@invariant(markov_case, effort=0.3)
def test_an_estimate_agrees_with_the_exact_cost(case, rng):
    name = pick(DETERMINISTIC[case.model.kind], rng)
    exact = answer(gm.exact_cost, case.model, name, max_states=MAX_STATES).cost
    result = estimate(case, name)
    assert abs(result.mean - exact) <= 3 * result.half_width + tolerance(case, exact), f"{exact} and {result}"


@invariant(any_market, effort=0.3)
def test_stepping_through_a_log_costs_what_its_replay_does(case, rng):
    name = pick(DETERMINISTIC["market"], rng)
    log = log_of(case, rng.integers(10**6))
    replay = answer(gm.replay, case.model, name, log)
    policy = gm.make_policy(name, case.model)
    env = MatchingEnv(case.model, log=log, invalid_action="raise")
    observation, _ = env.reset(seed=0)
    total_cost = 0
    ended = False
    while not ended:
        observation, reward, _, ended, _ = env.step(policy(observation))
        total_cost -= reward
    assert_same(case, replay.cost, total_cost / replay.duration, name, accuracy=1e-6)


@invariant(partial(markov_case, extreme_rates=False), effort=0.1)
def test_stepping_an_environment_agrees_with_the_exact_cost(case, rng):
    """A plain average cannot see events that are rarer than its run is long, so the rates here are ordinary."""
    name = pick(DETERMINISTIC[case.model.kind], rng)
    exact = answer(gm.exact_cost, case.model, name, max_states=MAX_STATES).cost
    policy = gm.make_policy(name, case.model)
    copies = 256
    env = MatchingVectorEnv(num_envs=copies, model=case.model, invalid_action="raise")
    observations, _ = env.reset(seed=int(rng.integers(10**6)))
    costs = []
    durations = []
    for _ in range(300):
        observations, rewards, _, _, info = env.step(policy(observations))
        costs.append(-rewards)
        durations.append(info.get("elapsed", np.ones(copies)).copy())
    warm_up = 150
    cost = np.sum(costs[warm_up:], axis=0, dtype=float)
    duration = np.sum(durations[warm_up:], axis=0, dtype=float)
    mean = cost.sum() / duration.sum()
    error = np.std(cost - mean * duration) / duration.mean() / np.sqrt(copies)
    assert abs(mean - exact) <= 5 * error + tolerance(case, exact), f"{name}: {exact} and {mean} ± {error}"
