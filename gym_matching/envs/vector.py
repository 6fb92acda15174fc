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
from gym_matching.model import ModelLike
from gym_matching.model.lookup import as_states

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
        states = np.zeros((count, len(self.model.classes)), dtype=np.int64)
        self._batch = dynamics.Batch(
            state=states,
            left=np.zeros(count, dtype=np.int64),
            before=states.copy(),
            queue=states.copy(),
            closed=np.ones(count, dtype=bool),
            uniforms=np.empty((count, _DRAWN_AHEAD)),
            cursor=np.full(count, _DRAWN_AHEAD),
        )
        self._generators: dict[int, np.random.Generator] = {}
        self._steps = np.zeros(count, dtype=np.int64)
        self._ended = np.zeros(count, dtype=bool)
        self._restarted = self._ended  # Where the last step was a reset, which has no reward.
        self._row_starts = np.arange(count) * len(self._actions)
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        if action_mode == "flat":
            allowed = self.model._flat_actions.allowed
            self._allowed = np.pad(allowed, ((0, 0), (0, 0), (0, -allowed.shape[2] % 128))).view(np.uint64)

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
        self._clear(chosen, start)
        queue_cost, _ = self._arrive(chosen & (start is None))
        return self._observe(queue_cost, chosen)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        restarting, batch = self._ended, self._batch
        numbers, invalid = self._checked(actions)
        by_edge, clip = self.action_mode == "edge", self.invalid_action == "clip"
        dynamics.apply_actions(batch, numbers, invalid, self._actions.edges, self.model.ends, by_edge, clip)
        self._steps += 1
        self._restarted = restarting.copy()
        if any_restart := restarting.any():
            self._clear(self._restarted)
        queue_cost, reward = self._arrive(batch.closed | self._restarted)
        if any_restart:
            reward[self._restarted] = 0.0
        truncated = self._steps >= self.max_episode_steps
        self._ended = truncated.copy()
        observations, info = self._observe(queue_cost, np.ones(self.num_envs, dtype=bool))
        info["invalid_action"], info["_invalid_action"] = invalid, ~self._restarted
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._restart_at_once(truncated, observations, info)
        return observations, reward, np.zeros(self.num_envs, dtype=bool), truncated, info

    def action_masks(self) -> Array:
        """Which actions fit, as (num_envs, actions) booleans."""
        self._require_reset()
        return self._masks.astype(bool)

    def render(self) -> tuple[Any, ...]:
        """One frame for each sub-environment, with the matches of its last step."""
        from gym_matching.model.search import largest_matching

        self._require_reset()
        frames, edges = [], np.empty(self.model.max_matches, dtype=np.int64)
        matchings = (self._batch.before - self._batch.queue) * (self._steps > 0)[:, None]
        for state, matching in zip(self._batch.state, matchings, strict=True):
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
                self._batch.cursor[k] = _DRAWN_AHEAD

    def _checked(self, actions: Any) -> tuple[Array, Array]:
        """The actions as integers, and which are masked. Nothing has changed when this raises."""
        self._require_reset()
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded("An episode has ended. Call reset(options={'reset_mask': truncated}).")
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(f"Give {self.num_envs} integer actions, not {given.dtype} of shape {given.shape}.")
        numbers = np.ascontiguousarray(given, dtype=np.int64)
        if numbers.view(np.uint64).max() >= len(self._actions):  # A negative number reads as a huge one.
            raise self._outside(int(given[numbers.view(np.uint64).argmax()]))
        invalid = (self._masks.take(self._row_starts + numbers) == 0) & ~self._ended
        if self.invalid_action == "raise" and invalid.any():
            raise self._masked(numbers[invalid.argmax()], self._batch.state[invalid.argmax()])
        return numbers, invalid

    def _clear(self, chosen: Array, start: Array | None = None) -> None:
        self._batch.state[chosen] = 0 if start is None else start[chosen]
        self._batch.left[chosen] = self.model.max_matches
        self._steps[chosen] = 0
        self._ended = self._ended & ~chosen

    def _arrive(self, arriving: Array) -> tuple[Array, Array]:
        batch, law = self._batch, self.model._arrivals
        for k in (batch.cursor == _DRAWN_AHEAD).nonzero()[0].tolist():
            self._generators[k].random(out=batch.uniforms[k])
            batch.cursor[k] = 0
        return dynamics.arrive(
            batch,
            arriving,
            law.cumulative,
            law.guide,
            law.demand,
            law.supply,
            self.model.costs,
            self.model.max_matches,
        )

    def _observe(self, queue_cost: Array, present: Array) -> tuple[Array, dict[str, Any]]:
        batch = self._batch
        observations, workloads = dynamics.observe(batch.state, batch.left, self._xi, self._actions.observation_size)
        if self.action_mode == "flat":
            self._masks = dynamics.flat_masks(batch.state, self._allowed, len(self._actions))
        else:
            self._masks = self._actions.masks(observations).view(np.int8)
        info = {"action_mask": self._masks.copy(), "queue_cost": queue_cost, "workload": workloads}
        return observations, info | {f"_{key}": present.copy() for key in info}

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
