"""Players: each runs some chains by asking the policy in every step, and returns a record of what happened."""

import copy
from typing import Any, Generic, Protocol

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import Rule, compiled_rule
from gym_matching.simulation.audit import AUDIT_EVERY, ask_again, is_audited
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.runners.base import Chains, Record, replication_generators
from gym_matching.support import Array


class Player(Protocol[Record]):
    chains: int
    compiled: bool  # Whether it runs without the GIL, and none of the user's code.

    def play(self, steps: int) -> list[Record]:
        """The next steps of each of its chains."""


class RulePlayer(Generic[Record]):
    """One chain in a policy's own compiled loop."""

    chains = 1
    compiled = True

    def __init__(self, chain: Chains[Record], rule: Rule) -> None:
        self._chain = chain
        self._rule = rule

    def play(self, steps: int) -> list[Record]:
        return [self._chain.follow(self._rule, steps)]


class BatchPlayer:
    """Chains that move in step, so that one call of `match` decides for all."""

    compiled = False

    def __init__(self, model: AnyModel, policy: Policy, queues: Array, generators: list[np.random.Generator]) -> None:
        self._model = model
        self._policy = policy
        self._chains = backend_of(model).chains(queues, generators)
        self.chains = len(queues)
        self._audited = self.chains > 1 and is_audited(policy)
        self._asked = 0

    def _decide(self, states: Array, phases: Array | None) -> Array:
        matchings, edges = checked_match(self._policy, self._model, states, phases)
        if self._audited and self._asked % AUDIT_EVERY == 0:
            ask_again(self._model, self._policy, states, matchings, phases=phases)
        self._asked += 1
        return edges

    def play(self, steps: int) -> list[Any]:
        return self._chains.ask(self._decide, steps)


def players_of(model: AnyModel, policy: Policy, queues: Array, seed: int) -> list[Player]:
    """Players for one chain from each row of `queues`. A policy with memory or chance is copied for each chain."""
    generators = replication_generators(seed, len(queues))
    if policy.deterministic and compiled_rule(policy) is None:
        return [BatchPlayer(model, policy, queues, generators)]
    seeds = np.random.SeedSequence([seed, 2]).generate_state(len(queues)).tolist()
    players: list[Player] = []
    for queue, generator, own_seed in zip(queues, generators, seeds, strict=True):
        own = policy
        if not policy.deterministic:
            own = copy.deepcopy(policy)
            own.reset(own_seed)
        if (rule := compiled_rule(own)) is None:
            players.append(BatchPlayer(model, own, queue[None], [generator]))
        else:
            players.append(RulePlayer(backend_of(model).chains(queue[None], [generator]), rule))
    return players
