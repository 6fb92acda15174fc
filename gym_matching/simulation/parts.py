"""The parts of the simulator that depend on the kind of model. Everything else is written once."""

import copy
from typing import Any, NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.simulation.basis import Basis
from gym_matching.simulation.markets.players import BookPlayer, EventReader, FloorPlayer
from gym_matching.simulation.markets.tally import MarketBasis, MarketTally
from gym_matching.simulation.runners.base import chain_generators
from gym_matching.simulation.runners.movers import EventMover, PairMover
from gym_matching.simulation.runners.players import BatchPlayer, Player, RulePlayer, SlotReader
from gym_matching.simulation.runners.tally import Tally
from gym_matching.support import Array


class Parts(NamedTuple):
    basis: Any  # The functions of the correction.
    mover: Any  # Moves chains over remembered decisions.
    rule_player: Any  # Runs one chain of a compiled rule.
    batch_player: Any  # Runs chains in step, asking the policy.
    reader: Any  # Reads a chain from an environment's tape.
    tally: Any  # Counts the records of those three.


_PARTS = {
    "model": Parts(Basis, PairMover, RulePlayer, BatchPlayer, SlotReader, Tally),
    "market": Parts(MarketBasis, EventMover, BookPlayer, FloorPlayer, EventReader, MarketTally),
}


def parts_of(model: AnyModel) -> Parts:
    return _PARTS[model.kind]


def players_of(model: AnyModel, policy: Policy, queues: Array, seed: int) -> list[Player]:
    """Players for one chain from each row of `queues`. A policy with memory or chance is copied for each chain."""
    generators, parts = chain_generators(seed, len(queues)), parts_of(model)
    if policy.deterministic and compiled_rule(policy) is None:
        return [parts.batch_player(model, policy, queues, generators)]
    seeds = np.random.SeedSequence([seed, 2]).generate_state(len(queues)).tolist()
    players: list[Player] = []
    for queue, generator, own_seed in zip(queues, generators, seeds, strict=True):
        own = policy
        if not policy.deterministic:
            own = copy.deepcopy(policy)
            own.reset(own_seed)
        if (rule := compiled_rule(own)) is None:
            players.append(parts.batch_player(model, own, queue[None], [generator]))
        else:
            players.append(parts.rule_player(model, rule, queue, generator))
    return players
