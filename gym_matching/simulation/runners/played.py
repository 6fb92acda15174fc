"""Chains that an agent plays in the user's own environment. The bare environment underneath says what happened."""

from typing import Any

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.model import AnyModel
from gym_matching.policy.outside import OutsideAgent
from gym_matching.policy.wrapped.layers import duplicate
from gym_matching.policy.wrapped.route import copies_behave
from gym_matching.policy.wrapped.session import Session
from gym_matching.simulation.parts import parts_of
from gym_matching.simulation.runners.base import chain_generators

_STEPS_PER_READING = 256  # A vector environment's tape holds all its rows, so it is emptied often.


def _sessions(model: AnyModel, agent: OutsideAgent, endless: Any, chains: int) -> list[Session]:
    """As many rows as divide `chains`. Copies of the environment make up the number, where they can be trusted to."""
    width = getattr(endless, "num_envs", 1) if agent.side_by_side else 1
    rows = max(count for count in range(1, min(width, chains) + 1) if chains % count == 0)
    copies = chains // rows - 1 if agent.side_by_side and rows < chains and copies_behave(endless, model) else 0
    return [Session(env, rows) for env in (endless, *(duplicate(endless) for _ in range(copies)))]


class EnvironmentPlayer:
    """`endless` is a borrowed environment. `queues` holds what each chain starts from."""

    compiled = False

    def __init__(self, model: AnyModel, agent: OutsideAgent, endless: Any, chains: int, seed: int) -> None:
        self._model, self._agent, self._sessions = model, agent, _sessions(model, agent, endless, chains)
        self._rows, self.chains = self._sessions[0].rows, len(self._sessions) * self._sessions[0].rows
        generators = chain_generators(seed, self.chains)
        agent.reset(seed)
        self._observations = [
            session.reset(generators[number * self._rows :]) for number, session in enumerate(self._sessions)
        ]
        places = [
            (bare, row)
            for session in self._sessions
            for bare in session.bares[: self._rows]
            for row in range(self._rows if session.native else 1)
        ]
        self._readers = [parts_of(model).reader(model, bare, row) for bare, row in places]
        self._bares = [bare for bare, row in places if not row]
        self.queues = np.array([reader.queue for reader in self._readers])
        if (self.queues < 0).any():
            raise PolicyError("A wrapper starts the environment with no item. Let it start with an arrival.")

    def _step(self) -> None:
        agent, sessions, rows = self._agent, self._sessions, self._rows
        seen = [session.bare_observations() for session in sessions] if agent.route.bare else self._observations
        masks = [mask for session in sessions for mask in session.masks()] if agent.wants_masks else []
        actions = agent.respond([row for each in seen for row in each], masks)
        self._observations = [session.step(actions[k * rows : (k + 1) * rows]) for k, session in enumerate(sessions)]

    def play(self, steps: int) -> list[Any]:
        while (missing := steps - min(reader.ready for reader in self._readers)) > 0:
            for _ in range(min(missing, _STEPS_PER_READING)):
                self._step()
            if not all([reader.read() for reader in self._readers]):  # noqa: C419  Each must read.
                raise PolicyError("A wrapper reset the environment during the run. Pass the environment without it.")
            for bare in self._bares:
                bare.tape = []
        return [reader.take(steps) for reader in self._readers]
