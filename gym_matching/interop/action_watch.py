"""Watching the actions that enter and leave each wrapper, to find one that changes the problem that an agent faces.

A wrapper that keeps the number of actions may renumber them, one to one. A wrapper with actions of another kind may
translate them in any way, as long as one action in one state always means the same. Any other wrapper overrides the
agent. It may do so rarely, so every step of a run is watched.
"""

import copy
import pickle
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np

from gym_matching.interop.layers import Layer, all_layers, inner_layers, is_bare, is_for_training, single_action_space
from gym_matching.interop.spaces import Batch, Element, row_of
from gym_matching.interop.wrapper_classes import may_change_actions

_MOST_REMEMBERED = 100_000  # Continuous actions never repeat, and must not fill the memory.


def _key(action: Element) -> Hashable:
    if isinstance(action, int | np.integer):
        return int(action)
    if isinstance(action, np.ndarray):
        return action.item() if action.size == 1 else action.tobytes()
    return pickle.dumps(action)


class _Recorder:
    """Stands in for the method by which a layer takes actions, and records them, with one entry for each row."""

    def __init__(self, layer: Layer, method: Callable[..., object]) -> None:
        self._method = method
        self._rows = None if isinstance(layer, gym.Env) else range(layer.num_envs)
        self._space = single_action_space(layer)
        self.actions: list[Hashable] = []

    def __call__(self, *arguments: Batch, **named: Batch) -> object:
        given = arguments[0] if arguments else next(iter(named.values()))
        if self._rows is None:
            self.actions.append(_key(given))
        elif isinstance(self._space, gym.spaces.Discrete):
            self.actions += np.ravel(np.asarray(given)).tolist()
        else:
            self.actions += [_key(row_of(given, row, self._space)) for row in self._rows]
        return self._method(*arguments, **named)


def _recorder_of(layer: Layer) -> _Recorder:
    """The layer's recorder, which is put in place on first use. Leaving scoring mode removes it."""
    while is_for_training(layer):  # Scoring mode bypasses such a layer.
        (layer,) = inner_layers(layer)
    name = "step" if isinstance(layer, gym.Env | gym.vector.VectorEnv) else "step_async"
    method = getattr(layer, name)
    if not isinstance(method, _Recorder):
        method = vars(layer)[name] = _Recorder(layer, method)
    return method


@dataclass
class Numbering:
    """What has been seen of how a wrapper maps the actions that it gets to those that it passes on."""

    passed_on: dict[Hashable, Hashable] = field(default_factory=dict)
    received: dict[Hashable, Hashable] = field(default_factory=dict)
    is_consistent: bool = True

    def add(self, received: Hashable, passed_on: Hashable, one_to_one: bool) -> None:
        if len(self.passed_on) >= _MOST_REMEMBERED and received not in self.passed_on:
            return
        if self.passed_on.setdefault(received, passed_on) != passed_on:
            self.is_consistent = False
        if one_to_one and self.received.setdefault(passed_on, received) != received:
            self.is_consistent = False


class _WatchedWrapper:
    def __init__(self, layer: Layer, numbering: Numbering) -> None:
        inner = inner_layers(layer)
        self.name = type(layer).__name__
        self.numbering = numbering
        self.changed_an_action = False
        self._bare_envs = [each for each in all_layers(layer) if is_bare(each)]
        self._own = _recorder_of(layer)
        self._inner = [_recorder_of(each) for each in inner]
        self._bare = [_recorder_of(each) for each in self._bare_envs]
        self._states: list[bytes] = []
        own_space = single_action_space(layer)
        inner_space = single_action_space(inner[0])
        if isinstance(own_space, gym.spaces.Discrete) and isinstance(inner_space, gym.spaces.Discrete):
            self._keeps_actions = own_space.n == inner_space.n
        else:
            self._keeps_actions = False

    def before_step(self) -> None:
        for recorder in self._own, *self._inner, *self._bare:
            recorder.actions.clear()
        if not self._keeps_actions:
            self._states = [row.tobytes() for bare in self._bare_envs for row in np.atleast_2d(bare.observation)]

    def after_step(self) -> None:
        received = self._own.actions
        passed_on = [action for recorder in self._inner for action in recorder.actions]
        if not passed_on:  # It may step the bare environment itself.
            passed_on = [action for recorder in self._bare for action in recorder.actions]
        if not received or not passed_on:
            return
        self.changed_an_action |= received != passed_on
        if len(received) != len(passed_on):
            # With actions of its own kind, one action may stand for several steps.
            self.numbering.is_consistent &= not self._keeps_actions
        elif self._keeps_actions:
            for action, result in zip(received, passed_on, strict=True):
                self.numbering.add(action, result, one_to_one=True)
        elif len(received) == len(self._states):
            for action, state, result in zip(received, self._states, passed_on, strict=True):
                self.numbering.add((action, state), result, one_to_one=False)


class ActionWatch:
    """Watches those wrappers of an environment in scoring mode that may change actions.

    `known` holds what an earlier watch of the same wrappers saw. An agent may use too few actions to show by itself
    whether they are only renumbered.
    """

    def __init__(self, env: Layer, known: Mapping[int, Numbering]) -> None:
        self._wrappers = {
            position: _WatchedWrapper(layer, copy.deepcopy(known.get(position, Numbering())))
            for position, layer in enumerate(all_layers(env))
            if may_change_actions(layer)
        }

    def __bool__(self) -> bool:
        return bool(self._wrappers)

    def before_step(self) -> None:
        for wrapper in self._wrappers.values():
            wrapper.before_step()

    def after_step(self) -> None:
        for wrapper in self._wrappers.values():
            wrapper.after_step()

    def numberings(self) -> dict[int, Numbering]:
        """By each wrapper's position among all the layers."""
        return {position: wrapper.numbering for position, wrapper in self._wrappers.items()}

    def overriding_wrappers(self) -> list[str]:
        """The names of the wrappers that changed an action under this watch, other than by renumbering it."""
        wrappers = self._wrappers.values()
        names = [each.name for each in wrappers if each.changed_an_action and not each.numbering.is_consistent]
        return list(dict.fromkeys(names))
