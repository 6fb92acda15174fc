"""Chains that an agent plays in the user's own environment. The bare environment underneath says what happened."""

from typing import Any

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.model import Model
from gym_matching.model.actions.search import split_into_edges
from gym_matching.policy.outside import OutsideAgent
from gym_matching.policy.wrapped.layers import duplicate
from gym_matching.policy.wrapped.route import copies_behave
from gym_matching.policy.wrapped.session import Session
from gym_matching.simulation.runners.base import chain_generators
from gym_matching.simulation.runners.players import Record

_STEPS_PER_READING = 256  # A vector environment's tape holds all its rows, so it is emptied often.


def _sessions(model: Model, agent: OutsideAgent, endless: Any, chains: int) -> list[Session]:
    """As many rows as divide `chains`. Copies of the environment make up the number, where they can be trusted to."""
    width = getattr(endless, "num_envs", 1) if agent.side_by_side else 1
    rows = max(count for count in range(1, min(width, chains) + 1) if chains % count == 0)
    copies = chains // rows - 1 if agent.side_by_side and rows < chains and copies_behave(endless, model) else 0
    return [Session(env, rows) for env in (endless, *(duplicate(endless) for _ in range(copies)))]


class EnvironmentPlayer:
    """`endless` is a borrowed environment. `queues` holds what each chain starts from."""

    compiled = False

    def __init__(self, model: Model, agent: OutsideAgent, endless: Any, chains: int, seed: int) -> None:
        self._model, self._agent, self._sessions = model, agent, _sessions(model, agent, endless, chains)
        self._rows, self.chains = self._sessions[0].rows, len(self._sessions) * self._sessions[0].rows
        generators = chain_generators(seed, self.chains)
        agent.reset(seed)
        self._observations = [
            session.reset(generators[number * self._rows :]) for number, session in enumerate(self._sessions)
        ]
        bares = [bare for session in self._sessions for bare in session.bares[: self._rows]]
        for bare in bares:
            bare.tape = []
        self._bares, self._native = bares, self._sessions[0].native
        self._states = np.vstack([np.atleast_2d(bare.state)[: self._rows] for bare in bares])
        self._slots: list[list[Any]] = [[] for _ in range(self.chains)]  # Closed, and not yet reported.
        # A wrapper may start from any state. Any pair of it can pass for the first arrival.
        self.queues, split = self._states.copy(), len(model.demand)
        for queue, state in zip(self.queues, self._states, strict=True):
            if not state.any():
                raise PolicyError("A wrapper starts the environment with no item. Let it start with one pair at least.")
            queue[[state[:split].argmax(), split + state[split:].argmax()]] -= 1
        self._queues = self.queues.copy()

    def _step(self) -> None:
        agent, sessions, rows = self._agent, self._sessions, self._rows
        seen = [session.bare_observations() for session in sessions] if agent.route.bare else self._observations
        masks = [mask for session in sessions for mask in session.masks()] if agent.wants_masks else []
        actions = agent.respond([row for each in seen for row in each], masks)
        self._observations = [session.step(actions[k * rows : (k + 1) * rows]) for k, session in enumerate(sessions)]

    def _read_tapes(self) -> None:
        for number, bare in enumerate(self._bares):
            if bare.tape is None:
                raise PolicyError("A wrapper reset the environment during the run. Pass the environment without it.")
            for row in range(self._rows if self._native else 0):
                closing = ((queue[row], state[row]) for queue, state, closed in bare.tape if closed[row])
                self._slots[number * self._rows + row] += ((queue.copy(), state.copy()) for queue, state in closing)
            self._slots[number] += () if self._native else bare.tape
            bare.tape.clear()

    def _record(self, chain: int, steps: int) -> Record:
        taken, self._slots[chain] = np.array(self._slots[chain][:steps], dtype=np.int64), self._slots[chain][steps:]
        queues, states = np.vstack([self._queues[chain], taken[:, 0]]), np.vstack([self._states[chain], taken[:, 1]])
        self._queues[chain], self._states[chain] = queues[-1], states[-1]
        arrived, split = states[:-1] - queues[:-1], len(self._model.demand)
        edges, fault = split_into_edges(self._model.graph, states[:-1], states[:-1] - queues[1:])
        if fault >= 0:
            raise PolicyError("A wrapper changed the queues themselves, so this is no longer the model. Leave it out.")
        return Record(arrived[:, :split].argmax(axis=1), split + arrived[:, split:].argmax(axis=1), edges)

    def play(self, steps: int) -> list[Record]:
        while (missing := steps - min(map(len, self._slots))) > 0:
            for _ in range(min(missing, _STEPS_PER_READING)):
                self._step()
            self._read_tapes()
        return [self._record(chain, steps) for chain in range(self.chains)]
