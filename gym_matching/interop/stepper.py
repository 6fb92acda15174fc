"""One way to step a single environment, a Gymnasium vector environment and a Stable-Baselines3 `VecEnv`."""

import copy
from collections.abc import Mapping, Sequence

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from gym_matching.engine.sources import typical_phases
from gym_matching.errors import PolicyError
from gym_matching.interop.action_watch import ActionWatch, Numbering
from gym_matching.interop.layers import Layer, all_layers, is_bare, single_action_space, single_observation_space
from gym_matching.interop.libraries import SB3VecEnv
from gym_matching.interop.spaces import Batch, Element, row_of, stacked
from gym_matching.interop.wrapper_classes import may_change_actions
from gym_matching.support import Array


class EnvStepper:
    """Steps the first `rows` rows of an environment in scoring mode. Any other rows repeat those, arrivals included.

    When an episode is truncated, the wrappers are reset as in training, and the queues underneath go on as they are.
    Observations and actions are lists with one entry for each row.

    Attributes:
        bare_envs: The bare environments underneath: one for each row, or one native vector environment for all.
    """

    def __init__(self, env: Layer, rows: int = 1) -> None:
        self.env = env
        self.rows = rows
        self.bare_envs = [layer for layer in all_layers(env) if is_bare(layer)]
        self.action_space = single_action_space(env)
        self._num_envs: int = getattr(env, "num_envs", 1)
        self._is_native_vector = isinstance(self.bare_envs[0], VectorEnv)
        self._observation_space = single_observation_space(env)
        self._watch: ActionWatch | None = None

    def watch_actions(self, known: Mapping[int, Numbering]) -> ActionWatch:
        """From now on, watch what the wrappers do to actions. The environment must not be copied afterwards."""
        watch = ActionWatch(self.env, known)
        self._watch = watch or None
        return watch

    def reset(self, generators: Sequence[np.random.Generator], state: Array | None = None) -> list[Element]:
        """Start each row with a copy of its generator, from empty queues or from `state`."""
        self._seed([copy.deepcopy(generators[row % self.rows]) for row in range(self._num_envs)])
        for bare in self.bare_envs:
            bare.resets_ignored = None  # This reset does restart the queues.
        options = None if state is None else {"state": state}
        if isinstance(self.env, gym.Env | VectorEnv):
            # A user's wrapper need not accept `options`.
            observations, _ = self.env.reset() if options is None else self.env.reset(options=options)
        else:
            self.env.set_options(options)
            observations = self.env.reset()
        for bare in self.bare_envs:
            bare.resets_ignored = 0  # Later resets are only counted.
        return [observations] if isinstance(self.env, gym.Env) else self._split(observations)

    def _seed(self, generators: list[np.random.Generator]) -> None:
        """A market with a cycle starts at the same phases as in every other kind of run on these generators."""
        first = self.bare_envs[0]
        phases = typical_phases(first.model, generators) if first.log is None else None
        for row, bare in enumerate(self.bare_envs):
            bare.first_phases = phases if self._is_native_vector or phases is None else phases[row : row + 1]
        if self._is_native_vector:
            first.np_random = generators
            return
        for bare, generator in zip(self.bare_envs, generators, strict=True):
            bare.np_random = generator

    def step(self, actions: Sequence[Element]) -> list[Element]:
        resets_before = [bare.resets_ignored for bare in self.bare_envs]
        if self._watch is not None:
            self._watch.before_step()
        if isinstance(self.env, gym.Env):
            observations, terminated, truncated = self._step_single(self.env, actions[0])
        else:
            batch = stacked([actions[row % self.rows] for row in range(self._num_envs)], self.action_space)
            if isinstance(self.env, VectorEnv):
                observations, terminated, truncated = self._step_vector(self.env, batch)
            else:
                observations, terminated, truncated = self._step_sb3(self.env, batch)
        if self._watch is not None:
            self._watch.after_step()
        if terminated:
            raise PolicyError(
                f"{self._suspects()} ended the episode as terminated, and a long-run cost needs queues that go on. "
                "Pass the environment without that wrapper."
            )
        if not truncated and [bare.resets_ignored for bare in self.bare_envs] != resets_before:
            raise PolicyError(
                f"{self._suspects()} reset the environment during the run. Pass the environment without it."
            )
        return observations

    def _suspects(self) -> str:
        """The subject of a sentence about a wrapper that interferes with episodes."""
        names = dict.fromkeys(type(layer).__name__ for layer in all_layers(self.env) if may_change_actions(layer))
        return f"A wrapper ({' or '.join(names)})" if names else "A wrapper"

    # Each of the three returns the observations, whether any row terminated, and whether any was truncated.

    def _step_single(self, env: gym.Env, action: Element) -> tuple[list[Element], bool, bool]:
        observation, _, terminated, truncated, _ = env.step(action)
        if truncated:
            observation, _ = env.reset()
        return [observation], terminated, truncated

    def _step_vector(self, env: VectorEnv, actions: Batch) -> tuple[list[Element], bool, bool]:
        observations, _, terminated, truncated, _ = env.step(actions)
        if truncated.any() and env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            observations, _ = env.reset(options=None if truncated.all() else {"reset_mask": truncated})
        return self._split(observations), bool(terminated.any()), bool(truncated.any())

    def _step_sb3(self, env: SB3VecEnv, actions: Batch) -> tuple[list[Element], bool, bool]:
        observations, _, ended, infos = env.step(actions)  # A `VecEnv` resets by itself.
        terminated = any(not infos[row].get("TimeLimit.truncated") for row in np.flatnonzero(ended).tolist())
        return self._split(observations), terminated, bool(ended.any())

    def masks(self) -> list[Array]:
        """The action masks as an agent would ask for them, so that a wrapper's own `action_masks` takes effect."""
        if isinstance(self.env, gym.Env):
            return [np.asarray(self.env.get_wrapper_attr("action_masks")(), dtype=bool)]
        masks = self._vector_masks() if isinstance(self.env, VectorEnv) else self.env.env_method("action_masks")
        return [np.asarray(mask, dtype=bool) for mask in masks[: self.rows]]

    def _vector_masks(self) -> Sequence[Array]:
        """Gymnasium's vector wrappers forward no attributes, so look for the outermost layer that gives masks."""
        for layer in all_layers(self.env):
            if isinstance(layer, VectorEnv) and hasattr(layer, "action_masks"):
                return layer.action_masks()
        assert hasattr(self.env.unwrapped, "call")  # It is a vector of single environments.
        return self.env.unwrapped.call("action_masks")

    def bare_observations(self) -> list[Array]:
        if self._is_native_vector:
            return list(self.bare_envs[0].observation[: self.rows])
        return [bare.observation for bare in self.bare_envs[: self.rows]]

    def _split(self, observations: Batch) -> list[Element]:
        return [row_of(observations, row, self._observation_space) for row in range(self.rows)]
