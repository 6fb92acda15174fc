"""One run of a policy on given arrivals, as blocks of the engine's `EVENT`."""

import copy
from collections.abc import Iterator

import numpy as np

from gym_matching.engine.market import MarketEngine, take_events
from gym_matching.engine.sources import ArrivalSource, GeneratorUniforms, LogArrivals
from gym_matching.envs.systems import Trace
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.rollout import Rollout
from gym_matching.interop.stepper import EnvStepper
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import KernelRule, compiled_rule
from gym_matching.support import Array

_BLOCK = 2**17  # Arrivals, whose events are counted together.
_PYTHON_BLOCK = 2**10  # The same, for a policy that is called from Python.
_MOST_CACHED_STATES = 1_000_000


def needs_log(policy: Policy) -> bool:
    """Whether the policy plays in its own environment, to which arrivals can only be given as a log."""
    return isinstance(policy, ExternalAgent) and (policy.needs_environment or not policy.verified_deterministic)


def events_over(market: Market, policy: Policy, log: ArrivalLog, seed: int) -> Iterator[Array]:
    """What happens when the policy runs over the log."""
    if needs_log(policy):
        return _events_in_environment(market, _restarted(policy, seed), log, seed)
    source = LogArrivals(market, log, GeneratorUniforms([np.random.default_rng(seed)]), copies=1)
    return events_from(market, policy, source, len(log), seed)


def events_from(market: Market, policy: Policy, source: ArrivalSource, arrivals: int, seed: int) -> Iterator[Array]:
    """What happens in this many arrivals of the source, and until the next. `seed` is that of the source."""
    policy = _restarted(policy, seed)
    engine = MarketEngine(market, source)
    engine.restart(engine.all_copies)
    engine.trace = []
    rule = compiled_rule(policy)
    if isinstance(rule, KernelRule):
        return _events_of_rule(engine, engine.trace, rule, arrivals)
    return _events_of_calls(engine, engine.trace, policy, arrivals)


def _restarted(policy: Policy, seed: int) -> Policy:
    if not policy.deterministic:
        if not isinstance(policy, ExternalAgent):
            policy = copy.deepcopy(policy)
        policy.reset(seed + 1)  # Not the seed of the deadlines, which its draws must know nothing of.
    return policy


def _events_of_rule(engine: MarketEngine, trace: Trace, rule: KernelRule, arrivals: int) -> Iterator[Array]:
    steps = arrivals + 1  # After the last decision, those who cannot wait still have to leave.
    for start in range(0, steps, _BLOCK):
        engine.run(rule, min(_BLOCK, steps - start))
        yield take_events(trace)


def _events_of_calls(engine: MarketEngine, trace: Trace, policy: Policy, arrivals: int) -> Iterator[Array]:
    engine.advance(engine.all_copies)
    may_cache = policy.deterministic and policy.verified_deterministic and not policy.reads_clock
    cached: dict[bytes, Array] = {}
    for row in range(arrivals):
        state = engine.counts.tobytes()
        action = cached.get(state)
        if action is None:
            _, edges = checked_match(policy, engine.market, engine.counts, engine.phases)
            action = edges[:, 0] + 1
            if may_cache and len(cached) < _MOST_CACHED_STATES:
                cached[state] = action
        engine.step(action)
        if row % _PYTHON_BLOCK == 0:
            yield take_events(trace)
    yield take_events(trace)


def _events_in_environment(market: Market, agent: Policy, log: ArrivalLog, seed: int) -> Iterator[Array]:
    """A wrapper may take steps of its own, in a reset too. The restart at the log's end stops the tape."""
    assert isinstance(agent, ExternalAgent)
    with agent.environment_for_scoring(market, log) as env:
        stepper = EnvStepper(env)
        system = stepper.bare_envs[0].system
        trace: Trace = []
        system.trace = trace
        rollout = Rollout(agent, [stepper], [np.random.default_rng(seed)])
        while trace or system.trace is not None:
            rollout.play(_PYTHON_BLOCK, until=lambda: system.trace is None)
            events = take_events(trace)
            yield events[events["copy"] == 0]
