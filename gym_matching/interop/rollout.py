"""Running an agent step by step in its own environment, which is in scoring mode."""

from collections.abc import Callable, Sequence

import numpy as np

from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.layers import Layer, duplicate
from gym_matching.interop.spaces import Element, stacked
from gym_matching.interop.stepper import EnvStepper
from gym_matching.interop.trials import copies_are_independent
from gym_matching.model import AnyModel
from gym_matching.policy.base import add_doubt
from gym_matching.policy.safeguard import overridden_by


def steppers_for(model: AnyModel, agent: ExternalAgent, env: Layer, replications: int) -> list[EnvStepper]:
    """Steppers whose rows number `replications` in all, or else a divisor of it.

    The rows of `env` are used first. Copies of it make up the number, if they run independently of each other.
    """
    if not agent.rows_are_independent:
        return [EnvStepper(env)]
    most_rows = min(getattr(env, "num_envs", 1), replications)
    rows = max(count for count in range(1, most_rows + 1) if replications % count == 0)
    envs = [env]
    if rows < replications and copies_are_independent(env, model):
        envs += [duplicate(env) for _ in range(replications // rows - 1)]
    return [EnvStepper(each, rows) for each in envs]


class Rollout:
    """An agent acting in all rows of these steppers at once. Each row is reset with the next of the `generators`."""

    def __init__(
        self, agent: ExternalAgent, steppers: list[EnvStepper], generators: Sequence[np.random.Generator]
    ) -> None:
        self._agent = agent
        self._steppers = steppers
        self._rows = steppers[0].rows
        self._watches = [stepper.watch_actions(agent.effects.numberings) for stepper in steppers]
        self._observations: list[Element] = []
        for number, stepper in enumerate(steppers):
            self._observations += stepper.reset(generators[number * self._rows :])

    def play(self, steps: int, until: Callable[[], bool] = lambda: False) -> None:
        """Take `steps` steps in every row, or stop as soon as `until` returns True."""
        shown: list[Element] = []
        for _ in range(steps):
            if until():
                break
            shown += self._step()
        if shown and self._agent.effects.space is not None:
            self._agent.check_bounds(stacked(shown, self._agent.effects.space))
        for watch in self._watches:
            for name in watch.overriding_wrappers():
                add_doubt(self._agent, overridden_by(name))

    def _step(self) -> list[Element]:
        """Take one step, and return the observations that the agent was shown."""
        shown = self._observations
        if self._agent.effects.gets_bare_observations:
            shown = [row for stepper in self._steppers for row in stepper.bare_observations()]
        masks = [mask for stepper in self._steppers for mask in stepper.masks()] if self._agent.wants_masks else []
        actions = self._agent.respond(shown, masks)
        self._observations = []
        for number, stepper in enumerate(self._steppers):
            first_row = number * self._rows
            self._observations += stepper.step(actions[first_row : first_row + self._rows])
        return shown
