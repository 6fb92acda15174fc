"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from gym_matching._support import Array, whole_number
from gym_matching.envs import EPISODE_STEPS, dynamics
from gym_matching.envs.common import MatchingSettings, reset_options
from gym_matching.envs.rendering import Viewer
from gym_matching.files.lookup import ModelLike, as_states
from gym_matching.model.drawing import draw_pairs

_DRAWN_AHEAD = 1000


class MatchingVectorEnv(MatchingSettings, gym.vector.VectorEnv):
    """Many copies of `MatchingEnv`, stepped in compiled code. `gym.make_vec` builds it.

    After `reset(seed=s)`, sub-environment k follows the path of a single environment seeded with s + k.
    `info` holds arrays, with the usual `_key` masks. All three autoreset modes work, and so does
    `reset(options={"reset_mask": ...})`.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        model: ModelLike = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str = "clip",
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if render_mode == "human":
            raise ValueError("A vector environment renders 'ansi' or 'rgb_array'. Use gym.make for 'human'.")
        self.single_observation_space, self.single_action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode
        )
        self.num_envs = count = whole_number(num_envs, "num_envs", 1)
        endless = max_episode_steps in (None, -1)
        self.max_episode_steps = 2**62 if endless else whole_number(max_episode_steps, "max_episode_steps", 1)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        # X now, X when the last action was chosen, and what that action left before any arrival.
        self._state, self._before, self._queue = np.zeros((3, count, len(self.model.classes)), dtype=np.int64)
        self._left, self._steps = np.zeros((2, count), dtype=np.int64)
        self._closed = np.ones(count, dtype=bool)  # Whether the last action closed its slot.
        # Arrivals are drawn ahead, from each sub-environment's own generator.
        self._pairs = np.zeros((count, _DRAWN_AHEAD), dtype=self.model._arrivals.number_type)
        self._cursor = np.full(count, _DRAWN_AHEAD)
        self._generators: dict[int, np.random.Generator] = {}
        self._ended = np.zeros(count, dtype=bool)
        self._acted = ~self._ended  # Where the last step was not a reset, which has no reward.
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        if action_mode == "flat":
            self._packed = dynamics.pack(self.model._flat_actions.allowed)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options` may hold `reset_mask`, and `state`: one state for all, or one for each."""
        options = reset_options(options, "state", "reset_mask")
        chosen = np.array(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not (self._generators or chosen.all()):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, all true at the first reset.")
        start = None if options.get("state") is None else as_states(self.model, options["state"], self.num_envs)
        self._seed(seed, chosen)
        self._restart(chosen, 0 if start is None else start[chosen])
        self._ended = self._ended & ~chosen
        observations, _, info = self._arrive(chosen & (start is None))
        return observations, info | {f"_{key}": chosen.copy() for key in info}

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        numbers, by_edge, clip = self._checked(actions), self.action_mode == "edge", self.invalid_action == "clip"
        self._acted = ~self._ended
        if restarting := self._ended.any():
            numbers[self._ended] = 0
        self._before[:] = self._state
        invalid = dynamics.apply_actions(
            self._state, self._before, self._left, numbers, self._actions.edges, self.model.ends, by_edge, clip
        )
        self._queue[:] = self._state
        self._steps += 1
        if by_edge:
            self._closed = (numbers == 0) | invalid
            self._left = np.where(self._closed, self.model.max_matches, self._left - 1)
        if restarting:
            self._restart(self._ended, 0)
        observations, rewards, info = self._arrive(self._closed)
        if restarting:
            rewards[self._ended] = 0
        self._ended = self._steps >= self.max_episode_steps
        terminated, truncated = np.zeros(self.num_envs, dtype=bool), self._ended.copy()
        info |= {f"_{key}": ~terminated for key in info}
        info["invalid_action"], info["_invalid_action"] = invalid, self._acted.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._restart_at_once(truncated, observations, info)
        return observations, rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """Which actions fit, as (num_envs, actions) booleans."""
        self._require_reset()
        return self._masks().astype(bool)

    def render(self) -> tuple[Any, ...]:
        """One frame for each sub-environment, with the matches of its last step."""
        from gym_matching.model.actions.search import largest_matching

        self._require_reset()
        frames, edges = [], np.empty(self.model.max_matches, dtype=np.int64)
        matchings = (self._before - self._queue) * (self._steps > 0)[:, None]
        for state, matching in zip(self._state, matchings, strict=True):
            count = largest_matching(matching, self.model.ends, edges)
            pairs = [(d, s) for d, s in self.model.ends[edges[:count]].tolist()]
            frames.append(self._viewer.render(self.render_mode, state.tolist(), pairs))
        return tuple(frames)

    def _require_reset(self) -> None:
        if not self._generators:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _seed(self, seed: int | Sequence[int | None] | None, chosen: Array) -> None:
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + k for k in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed, or a list of {self.num_envs}, not {len(seed)}.")
        for k in np.flatnonzero(chosen).tolist():
            if seed[k] is not None or k not in self._generators:
                self._generators[k] = seeding.np_random(seed[k])[0]
                self._cursor[k] = _DRAWN_AHEAD

    def _checked(self, actions: Any) -> Array:
        """A copy of the actions. Nothing has changed when this raises."""
        self._require_reset()
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("An episode has ended. Call reset(options={'reset_mask': truncated}).")
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(f"Give {self.num_envs} integer actions, not {given.dtype} of shape {given.shape}.")
        numbers = given.astype(np.int64)
        if numbers.view(np.uint64).max() >= len(self._actions):  # A negative number reads as a huge one.
            raise self._outside(int(given[numbers.view(np.uint64).argmax()]))
        if self.invalid_action == "raise":
            for k in np.flatnonzero((self._masks()[np.arange(self.num_envs), numbers] == 0) & ~self._ended):
                raise self._masked(numbers[k], self._state[k])
        return numbers

    def _restart(self, chosen: Array, start: Array | int) -> None:
        self._state[chosen], self._steps[chosen], self._left[chosen] = start, 0, self.model.max_matches

    def _arrive(self, opening: Array) -> tuple[Array, Array, dict[str, Any]]:
        law = self.model._arrivals
        if len(spent := (self._cursor == _DRAWN_AHEAD).nonzero()[0]):
            self._pairs[spent] = draw_pairs(law, [self._generators[k] for k in spent.tolist()], _DRAWN_AHEAD)
            self._cursor[spent] = 0
        observations, rewards, queue_costs, workloads = dynamics.arrive(
            self._state, opening, self._pairs, self._cursor, law.demand, law.supply, self.model.costs, self._xi
        )
        if self.action_mode == "edge":
            observations = np.column_stack([observations, self._left.astype(np.float32)])
        return observations, rewards, {"action_mask": self._masks(), "queue_cost": queue_costs, "workload": workloads}

    def _masks(self) -> Array:
        if self.action_mode == "flat":
            return dynamics.flat_masks(self._state, self._packed)[:, : len(self._actions)]
        return self._actions.masks(np.column_stack([self._state, self._left])).view(np.int8)

    def _restart_at_once(self, ended: Array, last: Array, last_info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        observations, info = self.reset(options={"reset_mask": ended})
        final = np.full(self.num_envs, None, dtype=object)
        for k in np.flatnonzero(ended):
            final[k] = last[k]
        info = {key: np.ones_like(value) if key.startswith("_") else value for key, value in info.items()}
        return observations, info | {
            "queue_cost": np.where(ended, 0.0, last_info["queue_cost"]),
            "invalid_action": last_info["invalid_action"] & ~ended,
            "_invalid_action": ~ended,
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": {key: ended.copy() if key.startswith("_") else value for key, value in last_info.items()},
            "_final_info": ended.copy(),
        }
