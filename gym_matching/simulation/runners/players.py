"""Players: each runs some chains by asking the policy in every slot, and returns a record of what happened."""

import copy
from typing import NamedTuple, Protocol

import numpy as np

from gym_matching.model import Model
from gym_matching.policy.base import Policy, checked_match
from gym_matching.policy.compiled import Rule, compiled_rule
from gym_matching.simulation.audit import ask_again, is_audited
from gym_matching.simulation.runners.base import chain_generators
from gym_matching.support import Array

_AUDIT_EVERY = 16  # Slots. Asking again this seldom costs 6%.


class Record(NamedTuple):
    """One chain's slots: the classes that arrived, and then the edges matched, padded with −1."""

    demand: Array
    supply: Array
    edges: Array


class Player(Protocol):
    chains: int
    compiled: bool  # Whether it runs without the GIL, and none of the user's code.

    def play(self, steps: int) -> list[Record]:
        """The next slots of each of its chains."""


class RulePlayer:
    """One chain in a policy's own compiled loop."""

    chains, compiled = 1, True

    def __init__(self, model: Model, rule: Rule, queue: Array, generator: np.random.Generator) -> None:
        self._dynamics, self._rule, self._queue, self._generator = model.dynamics, rule, queue.copy(), generator

    def play(self, steps: int) -> list[Record]:
        (events,) = self._dynamics.draw([self._generator], steps)
        demand, supply = self._dynamics.demand.take(events), self._dynamics.supply.take(events)
        return [Record(demand, supply, self._rule.play(self._queue, demand, supply))]


class BatchPlayer:
    """Chains that move in step, so that one call of `match` decides for all."""

    compiled = False

    def __init__(self, model: Model, policy: Policy, queues: Array, generators: list[np.random.Generator]) -> None:
        self._model, self._policy, self._queues, self._generators = model, policy, queues.copy(), generators
        self.chains = len(queues)

    def play(self, steps: int) -> list[Record]:
        model, queues, rows = self._model, self._queues, np.arange(self.chains)
        events = model.dynamics.draw(self._generators, steps)
        demand, supply = model.dynamics.demand[events], model.dynamics.supply[events]
        edges = np.empty((self.chains, steps, model.max_matches), dtype=np.int64)
        audited = self.chains > 1 and is_audited(self._policy)
        for slot in range(steps):
            queues[rows, demand[:, slot]] += 1
            queues[rows, supply[:, slot]] += 1
            matchings, edges[:, slot] = checked_match(self._policy, model, queues)
            if audited and slot % _AUDIT_EVERY == 0:
                ask_again(model, self._policy, queues, matchings)
            queues -= matchings
        return list(map(Record, demand, supply, edges))


def players_of(model: Model, policy: Policy, queues: Array, seed: int) -> list[Player]:
    """Players for one chain from each row of `queues`. A policy with memory or chance is copied for each chain."""
    generators = chain_generators(seed, len(queues))
    if policy.deterministic and compiled_rule(policy) is None:
        return [BatchPlayer(model, policy, queues, generators)]
    seeds = np.random.SeedSequence([seed, 2]).generate_state(len(queues)).tolist()
    players: list[Player] = []
    for queue, generator, own_seed in zip(queues, generators, seeds, strict=True):
        own = policy
        if not policy.deterministic:
            own = copy.deepcopy(policy)
            own.reset(own_seed)
        rule = compiled_rule(own)
        players.append(
            BatchPlayer(model, own, queue[None], [generator])
            if rule is None
            else RulePlayer(model, rule, queue, generator)
        )
    return players
