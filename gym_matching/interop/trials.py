"""Short trial runs through a user's wrappers, which show what the wrappers do from short and from very long queues."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from gym_matching.interop.layers import Layer, duplicate
from gym_matching.interop.spaces import Element, all_close
from gym_matching.interop.stepper import EnvStepper
from gym_matching.model import AnyModel
from gym_matching.support import Array

_START_SIZES = 0, 2, 5, 20, 100, 3_000  # In pairs of items. A wrapper may cap or rescale only large counts.
_STEPS_PER_START = 25


class TrialStep(NamedTuple):
    bare: Array  # The observation inside the wrappers.
    wrapped: Element  # The observation outside them.
    mask: Array
    action_unchanged: bool  # Whether the next action then reached the bare environment, once and unchanged.


class _RandomActions:
    """Random actions for one stepper. They are feasible wherever its masks describe its action space."""

    def __init__(self, stepper: EnvStepper, rng: np.random.Generator) -> None:
        self._stepper = stepper
        self._rng = rng
        self._space = copy.deepcopy(stepper.action_space)
        self._space.seed(0)

    def draw(self) -> Element:
        (mask,) = self._stepper.masks()
        if isinstance(self._space, Discrete) and self._space.n == mask.size:
            return self._space.start + self._rng.choice(np.flatnonzero(mask))
        return self._space.sample()


def _arrived_unchanged(model: AnyModel, stepper: EnvStepper, action: Element, bare_observation: Array) -> bool:
    """Whether the bare environment's last decision was `action`, taken in the state of `bare_observation`."""
    bare_env = stepper.bare_envs[0]
    actions = model.actions(bare_env.action_mode)
    before = np.atleast_2d(bare_env.last_decision.before)[0]
    after = np.atleast_2d(bare_env.last_decision.queue)[0]
    if not isinstance(action, int | np.integer | np.ndarray):
        return False
    number = np.asarray(action)
    if number.ndim != 0 or number.item() not in range(len(actions)):
        return False
    if not all_close(before, bare_observation[: len(before)]):
        return False
    (matching,) = actions.vectors(np.array([int(number)]))
    return all_close(before - after, matching)


def run_trial(
    model: AnyModel, steppers: Sequence[EnvStepper], choose: Callable[[EnvStepper, Element], Element] | None = None
) -> list[TrialStep]:
    """Record the first stepper under random actions, or under those of `choose`. The others step at random."""
    recorded, *others = steppers
    rngs = [np.random.default_rng(number) for number in range(len(steppers))]
    random_actions, *other_actions = map(_RandomActions, steppers, rngs)

    steps = []
    for size in _START_SIZES:
        starts = [model.dynamics.random_state(size, rng) if size else None for rng in rngs]
        observations = [each.reset([rng], start) for each, rng, start in zip(steppers, rngs, starts, strict=True)]
        (observation,) = observations[0]
        for _ in range(_STEPS_PER_START):
            (bare,) = recorded.bare_observations()
            (mask,) = recorded.masks()
            wrapped = copy.deepcopy(observation)
            action = choose(recorded, observation) if choose else random_actions.draw()
            (observation,) = recorded.step([action])
            for other, own_actions in zip(others, other_actions, strict=True):
                other.step([own_actions.draw()])
            steps.append(TrialStep(bare, wrapped, mask, _arrived_unchanged(model, recorded, action, bare)))
    return steps


def copies_are_independent(env: Layer, model: AnyModel) -> bool:
    """Whether copies of an environment in scoring mode act as it does. State shared through a closure spoils that."""
    original = run_trial(model, [EnvStepper(env)])
    try:
        copied = run_trial(model, [EnvStepper(duplicate(env)), EnvStepper(duplicate(env))])
    except Exception:
        return False
    return all(all_close(tuple(one), tuple(other)) for one, other in zip(original, copied, strict=True))
