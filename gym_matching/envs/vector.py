"""The native vector environment."""

import sys
from collections.abc import Sequence
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from gym_matching.arguments import one_of, whole_number
from gym_matching.envs import EPISODE_STEPS
from gym_matching.envs.common import FIXED, MatchingSettings, Scoring, fixed_error, reset_options
from gym_matching.envs.cores import Decision, VectorCore, vector_info
from gym_matching.envs.markets.vector import MarketVectorCore
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.slots.vector import SlotVectorCore
from gym_matching.logs.reading.review import TimeLike
from gym_matching.lookup import ModelLike
from gym_matching.model import Market
from gym_matching.model.actions.search import split_into_edges
from gym_matching.model.states import as_states
from gym_matching.support import Array

_ENDLESS = sys.maxsize // 2
_FIXED = (*FIXED, "num_envs", "autoreset_mode", "observation_space", "action_space")


class MatchingVectorEnv(MatchingSettings, gym.vector.VectorEnv):
    """Many copies of `MatchingEnv`, stepped in compiled code. `gym.make_vec` builds it.

    After `reset(seed=s)`, sub-environment k follows the path of a single environment seeded with s + k.
    `info` holds arrays, with the usual `_key` masks. All three autoreset modes work, and so does
    `reset(options={"reset_mask": ...})`.

    Args:
        max_episode_steps: None or −1 for no limit. By default 10,000, or none over a log, which ends by itself.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    core: VectorCore

    def __init__(
        self,
        num_envs: int = 1,
        model: ModelLike = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | Literal["default"] | None = "default",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        log: Any = None,
        start: TimeLike = None,
        end: TimeLike = None,
    ) -> None:
        if render_mode == "human":
            raise ValueError("A vector environment renders 'ansi' or 'rgb_array'. Use gym.make for 'human'.")
        self.single_observation_space, self.single_action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode, log, start, end
        )
        self.num_envs = whole_number(num_envs, "num_envs", 1)
        usual = EPISODE_STEPS if log is None else None
        self.max_episode_steps = usual if max_episode_steps == "default" else max_episode_steps
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._build()

    def _build(self) -> None:
        if isinstance(self.model, Market):
            self.core = MarketVectorCore(self.model, self.log, self.num_envs)
        else:
            self.core = SlotVectorCore(self.model, self.action_mode, self.num_envs)
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        self._started = self._seeded = False

    def prepare_for(self, scoring: Scoring) -> None:
        super().prepare_for(scoring)
        if not scoring.time_limits:
            self.max_episode_steps = None

    @property
    def max_episode_steps(self) -> int | None:
        return self._limit

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        self._limit = _ENDLESS if steps in (None, -1) else whole_number(steps, "max_episode_steps", 1)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options` may hold `reset_mask`, and `state` and `phase`: one for all, or one for each."""
        options = reset_options(options, "state", "phase", "reset_mask")
        chosen = np.array(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, all true at the first reset.")
        start = None if options.get("state") is None else as_states(self.model, options["state"], self.num_envs)
        phases = self._start_phases(options, self.num_envs)
        if self._restarts(self.core.over):
            self._seed(seed, chosen)
            self.core.restart(chosen, start, phases)
        self._started = True
        self.core.begin_episodes(chosen)
        observations, info = self.core.report()
        return observations, vector_info(chosen, **info)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        numbers = self._checked(actions)
        core = self.core
        result, masked = core.step(numbers, self._invalid_action == "clip", self._limit)
        self._actions_taken += self.num_envs
        if masked:
            self._count_masked(masked)
        if core.ending and self.autoreset_mode is AutoresetMode.SAME_STEP:
            last, rewards, terminated, truncated, last_info = result
            observations, info = self._restart_at_once(truncated, last, last_info)
            return observations, rewards, terminated, truncated, info
        return result

    def action_masks(self) -> Array:
        """Which actions fit, as (num_envs, actions) booleans."""
        self._require_reset()
        _, masks = self.core.observe()
        return masks.astype(bool)

    def render(self) -> tuple[Any, ...]:
        """One frame for each sub-environment, with the matches of its last step."""
        self._require_reset()
        decision = self.last_decision
        matchings = (decision.before - decision.queue) * (self.core.episode_steps[:, None] > 0)
        edges, _ = split_into_edges(self.model.graph, matchings, matchings)
        frames = []
        for state, own in zip(self.state, edges, strict=True):
            pairs = [self.model.graph.members[edge] for edge in own[own >= 0]]
            frames.append(self._viewer.render(self.render_mode, state.tolist(), pairs))
        return tuple(frames)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each sub-environment's answer to a method, or its attribute, as from `SyncVectorEnv`."""
        value = self.get_attr(name)
        if not callable(value[0]):
            return value
        if name not in ("action_masks", "render"):
            raise AttributeError(f"The sub-environments offer action_masks and render, not {name!r}.")
        return tuple(getattr(self, name)(*args, **kwargs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        if name == "state":
            return tuple(self.state)
        if name == "np_random" and self._seeded:
            return tuple(self.core.generators)
        own = f"single_{name}" if name in ("observation_space", "action_space") else name
        return (getattr(self, own),) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """One value, or a list with one for each sub-environment. Only `np_random` may differ among them."""
        listed = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(listed) != self.num_envs:
            raise ValueError(f"Give one value, or a list of {self.num_envs}, not {len(listed)}.")
        if name == "np_random":
            self.np_random = values
        elif name in _FIXED:
            raise fixed_error(name)
        elif name == "state":
            raise ValueError("The state cannot be set in mid-episode. Call reset(options={'state': ...}).")
        elif any(value is not listed[0] and value != listed[0] for value in listed):
            raise ValueError(f"The sub-environments share {name}. Give one value, or use vectorization_mode='sync'.")
        elif name == "render_mode" and listed[0] is not None:
            self.render_mode = one_of(listed[0], name, self.metadata["render_modes"])
        else:
            setattr(self, name, listed[0])

    @property
    def np_random(self) -> np.random.Generator:
        """Setting it restarts all arrivals from one generator, or from a list with one for each sub-environment."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: Any) -> None:
        if isinstance(value, np.random.Generator):
            self._np_random = value
            self._np_random_seed = -1
            value = [np.random.default_rng(words) for words in value.integers(2**63, size=(self.num_envs, 2))]
        if len(value) != self.num_envs or not all(isinstance(each, np.random.Generator) for each in value):
            raise ValueError(f"np_random must be a numpy Generator, or a list of {self.num_envs} of them.")
        self.core.reseed(dict(enumerate(value)))
        self._seeded = True

    @property
    def state(self) -> Array:
        """X of each sub-environment, as integers."""
        return self.core.state

    @property
    def last_decision(self) -> Decision:
        return self.core.last_decision

    @property
    def acted(self) -> Array:
        """Where the last step was no reset, which has no reward."""
        return self.core.acted

    @property
    def observation(self) -> Array:
        observations, _ = self.core.observe()
        return observations

    def _require_reset(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _seed(self, seed: int | Sequence[int | None] | None, chosen: Array) -> None:
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + k for k in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed, or a list of {self.num_envs}, not {len(seed)}.")
        generators = {}
        for k in np.flatnonzero(chosen).tolist():
            if seed[k] is not None or not self._seeded:
                own = int(self.np_random.integers(2**63)) if seed[k] is None else seed[k]
                generators[k], _ = seeding.np_random(own)
        if generators:
            self.core.reseed(generators)
        self._seeded = True

    def _checked(self, actions: Any) -> Array:
        """A copy of the actions. Nothing has changed when this raises."""
        self._require_reset()
        if self.core.ending and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("An episode has ended. Call reset(options={'reset_mask': truncated}).")
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(f"Give {self.num_envs} integer actions, not {given.dtype} of shape {given.shape}.")
        numbers = np.array(given, np.int64)
        largest = numbers.view(np.uint64).argmax()  # A negative one reads as huge.
        if not 0 <= numbers[largest] < len(self._actions):
            raise self._outside(int(given[largest]))
        if self._invalid_action == "raise":
            fits = self.action_masks()[np.arange(self.num_envs), numbers]
            for k in np.flatnonzero(~fits & ~self.core.ended):
                raise self._masked(numbers[k], self.state[k])
        return numbers

    def _restart_at_once(self, ended: Array, last: Array, last_info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        observations, info = self.reset(options={"reset_mask": ended})
        final = np.full(self.num_envs, None, dtype=object)
        for k in np.flatnonzero(ended):
            final[k] = last[k]
        info = {key: np.ones_like(value) if key.startswith("_") else value for key, value in info.items()}
        return observations, info | {
            **{key: np.where(ended, 0.0, last_info[key]) for key in last_info.keys() & {"queue_cost", "elapsed"}},
            "invalid_action": last_info["invalid_action"] & ~ended,
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": {key: ended.copy() if key.startswith("_") else value for key, value in last_info.items()},
            "_final_info": ended.copy(),
        }
