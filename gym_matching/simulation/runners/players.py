"""Players: each runs some replications by asking the policy in every step, and returns records of what happened."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from gym_matching.envs.systems import Trace
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.layers import Layer
from gym_matching.interop.rollout import Rollout, steppers_for
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import CompiledPolicy
from gym_matching.simulation.audit import AUDIT_EVERY, ask_again
from gym_matching.simulation.backends import TraceReader, backend_of
from gym_matching.simulation.methods import Execution, Method, choose_execution
from gym_matching.simulation.runners.base import policy_seeds, replication_generators
from gym_matching.support import Array

_STEPS_PER_READING = 256  # A vector environment's tape holds all its rows, so it is emptied often.


@runtime_checkable
class SlowMemory(Protocol):
    """A policy whose memory may go on changing for a long time before that shows in its cost."""

    def memory_levels(self) -> Array:
        """Some counts of items, which have no trend once the memory has settled."""


def _memory_levels(policy: Policy) -> Array:
    return policy.memory_levels() if isinstance(policy, SlowMemory) else np.empty(0)


class Player(Protocol):
    replications: int
    compiled: bool  # Whether it runs without the GIL, and none of the user's code.

    def play(self, steps: int) -> Sequence[object]:
        """The record of the next steps of each of its replications."""

    def memory_levels(self) -> Array:
        """Those of its policy, if that has a `SlowMemory`."""


class RulePlayer:
    """One replication in a policy's own compiled loop."""

    replications = 1
    compiled = True

    def __init__(self, model: AnyModel, policy: Policy, queue: Array, generator: np.random.Generator) -> None:
        assert isinstance(policy, CompiledPolicy)
        self._policy = policy
        self._rule = policy.rule()  # Its own, because only one thread may use a rule at a time.
        self._simulator = backend_of(model).simulator(queue[None], [generator])

    def play(self, steps: int) -> Sequence[object]:
        return [self._simulator.follow(self._rule, steps)]

    def memory_levels(self) -> Array:
        return _memory_levels(self._policy)


class BatchPlayer:
    """Replications that move in step, so that one call of `match` decides for all."""

    compiled = False

    def __init__(
        self,
        model: AnyModel,
        policy: Policy,
        queues: Array,
        generators: list[np.random.Generator],
        audited: bool = False,
    ) -> None:
        self.replications = len(queues)
        self._model = model
        self._policy = policy
        self._simulator = backend_of(model).simulator(queues, generators)
        self._audited = audited
        self._calls = 0

    def _decide(self, states: Array, phases: Array | None) -> tuple[Array, Array]:
        matchings, edges = checked_match(self._policy, self._model, states, phases)
        if self._audited and self._calls % AUDIT_EVERY == 0:
            ask_again(self._model, self._policy, states, matchings, phases=phases)
        self._calls += 1
        return matchings, edges

    def play(self, steps: int) -> Sequence[object]:
        return self._simulator.ask(self._decide, steps)

    def memory_levels(self) -> Array:
        return _memory_levels(self._policy)


class _Recording(NamedTuple):
    """The tape of one bare environment, and a reader for each of its rows."""

    trace: Trace
    readers: list[TraceReader[object]]


class EnvironmentPlayer:
    """Replications that an agent plays in the user's environment. The bare environment under it says what happened.

    `env` comes from `agent.environment_for_scoring`. The attribute `queues` holds what each replication starts from.
    """

    compiled = False

    def __init__(self, model: AnyModel, agent: ExternalAgent, env: Layer, replications: int, seed: int) -> None:
        steppers = steppers_for(model, agent, env, replications)
        self.replications = sum(stepper.rows for stepper in steppers)
        agent.reset(seed)
        self._rollout = Rollout(agent, steppers, replication_generators(seed, self.replications))
        backend = backend_of(model)
        self._recordings = []
        for stepper in steppers:
            for bare in stepper.bare_envs[: stepper.rows]:
                bare.system.trace = []
                states = np.atleast_2d(bare.state)[: stepper.rows]
                readers = [backend.reader(state, row) for row, state in enumerate(states)]
                self._recordings.append(_Recording(bare.system.trace, readers))
        self._readers = [reader for recording in self._recordings for reader in recording.readers]
        self.queues = np.array([reader.queue for reader in self._readers])
        if (self.queues < 0).any():
            raise PolicyError("A wrapper starts the environment with no item. Let it start with an arrival.")

    def play(self, steps: int) -> Sequence[object]:
        while (missing := steps - min(reader.ready for reader in self._readers)) > 0:
            self._rollout.play(min(missing, _STEPS_PER_READING))
            for trace, readers in self._recordings:
                for reader in readers:
                    reader.read(trace)
                trace.clear()
        return [reader.take(steps) for reader in self._readers]

    def memory_levels(self) -> Array:
        return np.empty(0)


def players_for(method: Method, execution: Execution, queues: Array, seed: int) -> list[Player]:
    """Players for one replication from each row of `queues`, by a compiled rule, batched calls or separate copies."""
    model = execution.model
    generators = replication_generators(seed, len(queues))
    if method is Method.BATCHED_CALLS:
        # A single replication shows the policy its states in order, which is right even if it has memory.
        audited = execution.audited and len(queues) > 1
        return [BatchPlayer(model, execution.policy, queues, generators, audited)]

    players: list[Player] = []
    for queue, generator, policy_seed in zip(queues, generators, policy_seeds(seed, len(queues)), strict=True):
        policy = execution.policy
        if not policy.deterministic:
            policy = copy.deepcopy(policy)
            policy.reset(policy_seed)
        if method is Method.COMPILED_RULE:
            players.append(RulePlayer(model, policy, queue, generator))
        else:
            players.append(BatchPlayer(model, policy, queue[None], [generator]))
    return players


def players_of(model: AnyModel, policy: Policy, queues: Array, seed: int) -> list[Player]:
    """The players for a caller that wants no cached decisions, as for a short trial."""
    execution = choose_execution(model, policy)
    return players_for(execution.if_too_many_states, execution, queues, seed)
