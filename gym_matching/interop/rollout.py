"""An agent at play in its borrowed environment."""

from collections.abc import Callable, Sequence

import numpy as np

from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import copies_behave
from gym_matching.interop.layers import Layer, duplicate
from gym_matching.interop.spaces import Observation, stacked
from gym_matching.interop.stepper import EnvStepper
from gym_matching.model import AnyModel


def steppers_for(model: AnyModel, agent: ExternalAgent, env: Layer, chains: int) -> list[EnvStepper]:
    """As many rows as divide `chains`. Copies of the environment make up the number, where they can be trusted to."""
    width = getattr(env, "num_envs", 1) if agent.side_by_side else 1
    rows = max(count for count in range(1, min(width, chains) + 1) if chains % count == 0)
    copies = chains // rows - 1 if agent.side_by_side and rows < chains and copies_behave(env, model) else 0
    return [EnvStepper(each, rows) for each in (env, *(duplicate(env) for _ in range(copies)))]


class Rollout:
    """Each row of each session starts afresh, with the next of the `generators`."""

    def __init__(
        self, agent: ExternalAgent, sessions: list[EnvStepper], generators: Sequence[np.random.Generator]
    ) -> None:
        self._agent = agent
        self._sessions = sessions
        self._rows = sessions[0].rows
        self._observations = [
            session.reset(generators[number * self._rows :]) for number, session in enumerate(sessions)
        ]

    def _step(self) -> list[Observation]:
        agent = self._agent
        sessions = self._sessions
        rows = self._rows
        by_session = [session.bare_observations() for session in sessions] if agent.route.bare else self._observations
        seen = [row for each in by_session for row in each]
        masks = [mask for session in sessions for mask in session.masks()] if agent.wants_masks else []
        actions = agent.respond(seen, masks)
        self._observations = [session.step(actions[k * rows : (k + 1) * rows]) for k, session in enumerate(sessions)]
        return seen

    def play(self, steps: int, until: Callable[[], bool] = lambda: False) -> None:
        seen: list[Observation] = []
        for _ in range(steps):
            if until():
                break
            seen += self._step()
        if seen and self._agent.route.space is not None:
            self._agent.watch(stacked(seen))
