"""Resetting some copies of a wrapped vector environment, while the others go on undisturbed.

Gymnasium's way is the reset option `reset_mask`, and many vector wrappers were not written for it. Its own
`NormalizeObservation` refuses the option, and its `NormalizeReward` clears the returns of every copy. A user's wrapper
may not pass it on. So for the length of one reset, each layer is handed the option directly, and what a wrapper holds
for the other copies is put back afterwards.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from gym_matching.envs.systems import Info
from gym_matching.support import Array, warn


def vector_wrappers(env: VectorEnv) -> list[VectorWrapper]:
    """The wrappers of a vector environment, outermost first."""
    wrappers = []
    while isinstance(env, VectorWrapper):
        wrappers.append(env)
        env = env.env
    return wrappers


def reset_copies(env: VectorEnv, chosen: Array) -> tuple[Array, Info]:
    """Reset the chosen copies through all the wrappers. Only their rows of the result are meaningful."""
    if chosen.all():
        return env.reset()
    with ExitStack() as stack:
        reset = _MaskedReset(env.unwrapped, chosen, None)
        stack.enter_context(_replaced(env.unwrapped, "reset", reset))
        for wrapper in reversed(vector_wrappers(env)):
            reset = _MaskedReset(wrapper, chosen, reset)
            stack.enter_context(_replaced(wrapper, "reset", reset))
            stack.enter_context(_rows_kept(wrapper, ~chosen))
        return reset()


class _MaskedReset:
    """Stands in for the `reset` of one layer, and adds the option `reset_mask` if that is missing."""

    def __init__(self, layer: VectorEnv, chosen: Array, inner: "_MaskedReset | None") -> None:
        self._layer = layer
        self._reset = layer.reset
        self._chosen = chosen
        self._inner = inner
        self.was_called = False

    def __call__(self, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        self.was_called = True
        try:
            return self._reset(seed=seed, options={"reset_mask": self._chosen.copy()} | (options or {}))
        except Exception:
            if self._inner is None or self._inner.was_called:  # The failure is not this layer's refusal of the option.
                raise
        return self._reset_without_mask(seed, options or {})

    def _reset_without_mask(self, seed: int | None, options: Info) -> tuple[Array, Info]:
        layer = self._layer
        others = {key: value for key, value in options.items() if key != "reset_mask"} or None
        if isinstance(layer, gym.wrappers.vector.NormalizeObservation):
            was_updating = layer.update_running_mean
            layer.update_running_mean = False  # It has already counted the observations of the copies that go on.
            try:
                return self._reset(seed=seed, options=others)
            finally:
                layer.update_running_mean = was_updating
        result = self._reset(seed=seed, options=others)
        warn(
            f"{type(layer).__name__} refuses to reset only some copies, so it gets a full reset whenever an episode "
            "ends. The other copies keep their queues, and their rows of its arrays, but lose anything else that it "
            "holds for them. Make its reset accept options['reset_mask']."
        )
        return result


@contextmanager
def _replaced(layer: VectorEnv, name: str, value: object) -> Iterator[None]:
    attributes = vars(layer)
    original = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(original)


@contextmanager
def _rows_kept(wrapper: VectorWrapper, kept: Array) -> Iterator[None]:
    """Afterwards, restore the `kept` rows in each array of the wrapper that has one row for each copy."""
    before = {
        name: value.copy()
        for name, value in vars(wrapper).items()
        if isinstance(value, np.ndarray) and value.shape[:1] == kept.shape
    }
    yield
    for name, old in before.items():
        new = vars(wrapper).get(name)
        if isinstance(new, np.ndarray) and new.shape == old.shape and not np.array_equal(new[kept], old[kept]):
            old[~kept] = new[~kept]
            vars(wrapper)[name] = old
