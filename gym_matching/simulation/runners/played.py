"""Chains that an agent plays in the user's own environment. The bare environment underneath says what happened."""

from typing import Any, NamedTuple

import numpy as np

from gym_matching.envs.cores import Tape
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.layers import Layer
from gym_matching.interop.rollout import Rollout, steppers_for
from gym_matching.model import AnyModel
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.runners.base import TapeReader, replication_generators

_STEPS_PER_READING = 256  # A vector environment's tape holds all its rows, so it is emptied often.


class _Recording(NamedTuple):
    """Of one bare environment."""

    tape: Tape
    readers: list[TapeReader]


class EnvironmentPlayer:
    """`env` is a borrowed environment. `queues` holds what each chain starts from."""

    compiled = False

    def __init__(self, model: AnyModel, agent: ExternalAgent, env: Layer, chains: int, seed: int) -> None:
        sessions = steppers_for(model, agent, env, chains)
        self.chains = sum(session.rows for session in sessions)
        agent.reset(seed)
        self._playing = Rollout(agent, sessions, replication_generators(seed, self.chains))
        self._recordings = []
        for session in sessions:
            for bare in session.bares[: session.rows]:
                bare.core.tape = []
                states = np.atleast_2d(bare.state)[: session.rows]
                readers = [backend_of(model).reader(state, row) for row, state in enumerate(states)]
                self._recordings.append(_Recording(bare.core.tape, readers))
        self._readers = [reader for recording in self._recordings for reader in recording.readers]
        self.queues = np.array([reader.queue for reader in self._readers])
        if (self.queues < 0).any():
            raise PolicyError("A wrapper starts the environment with no item. Let it start with an arrival.")

    def play(self, steps: int) -> list[Any]:
        while (missing := steps - min(reader.ready for reader in self._readers)) > 0:
            self._playing.play(min(missing, _STEPS_PER_READING))
            for tape, readers in self._recordings:
                for reader in readers:
                    reader.read(tape)
                tape.clear()
        return [reader.take(steps) for reader in self._readers]
