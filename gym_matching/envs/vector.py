"""The native vector environment."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from gym_matching.envs import EPISODE_STEPS, stepping
from gym_matching.envs.common import Decision, MatchingSettings, reset_options
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.stepping import (
    ACTED,
    CLOSED,
    CURSOR,
    ENDED,
    INVALID,
    LEFT,
    PRESENT,
    STEPS,
    TERMINATED,
    TRUNCATED,
)
from gym_matching.files.lookup import ModelLike, as_states
from gym_matching.model.actions.numbering import Actions
from gym_matching.support import Array, whole_number
from gym_matching.workload.process import bottleneck_vector

_DRAWN_AHEAD = 2000
_TABLE_BYTES = 2**22


@lru_cache(maxsize=4)
def _mask_table(actions: Actions) -> Array | None:
    """The flat mask of every state, by its counts up to `max_matches`. None if that would be large."""
    shape = (actions.graph.max_matches + 1,) * len(actions.graph.classes)
    if math.prod(shape) * len(actions) > _TABLE_BYTES:
        return None
    return actions.masks(np.indices(shape).reshape(len(shape), -1).T).astype(np.int8)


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

    MARKET_CLASS = "gym_matching.envs.markets.vector:MarketVectorEnv"

    def __init__(
        self,
        num_envs: int = 1,
        model: ModelLike = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        log: Any = None,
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
        # X when the last action was chosen, what that action left before any arrival, and X now.
        self._stages = np.zeros((3, len(self.model.classes), count))
        self._counters, self._marks = np.zeros((3, count), dtype=np.int64), np.zeros((3, count), dtype=bool)
        self._generators: dict[int, np.random.Generator] = {}
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        self._started, self._spent, self._ending, self._taken = False, True, False, 0
        self._build(log)

    def _build(self, log: Any) -> None:
        self._checked_log(log)
        law, edges = self.model.dynamics, self._actions.edges
        # Events are drawn ahead, from each sub-environment's own generator.
        self._events = np.zeros((_DRAWN_AHEAD, self.num_envs), dtype=law.number_type)
        self._arrivals = np.column_stack([law.demand, law.supply])
        self._moves = np.where(edges[:, :, None] < 0, -1, self.model.ends[edges]).astype(np.int16)
        self._weights = np.array([self.model.costs, bottleneck_vector(self.model)])
        self._scratch = np.zeros((2, self.num_envs))
        self._flags = np.repeat(np.arange(PRESENT + 4)[:, None] >= PRESENT, self.num_envs, axis=1)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """`options` may hold `reset_mask`, and `state`: one state for all, or one for each."""
        options = reset_options(options, "state", "reset_mask")
        chosen = np.array(options.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, all true at the first reset.")
        start = None if options.get("state") is None else as_states(self.model, options["state"], self.num_envs)
        self._seed(seed, chosen)
        self._started = True
        self._counters[LEFT, chosen], self._counters[STEPS, chosen] = self.model.max_matches, 0
        self._marks[ENDED, chosen], self._marks[CLOSED, chosen] = False, True
        self._ending = bool(self._marks[ENDED].any())
        observations, info = self._restart(chosen, start)
        return observations, info | {f"_{key}": chosen.copy() for key in info}

    def _restart(self, chosen: Array, start: Array | None) -> tuple[Array, dict[str, Any]]:
        state, self.tape = self._stages[2].T, None
        state[chosen] = 0 if start is None else start[chosen]
        queue_costs = state @ self.model.costs
        if start is None:
            self._draw_ahead()
            rows = np.flatnonzero(chosen)
            state[rows[:, None], self._arrivals[self._events[self._counters[CURSOR, rows], rows]]] += 1
            self._counters[CURSOR, rows] += 1
        self._spent, (observations, masks) = True, self._observe()
        info = {"action_mask": masks, "queue_cost": queue_costs, "workload": (state @ self._weights[1]).astype(int)}
        info["invalid_action"] = np.zeros(self.num_envs, dtype=bool)
        return observations, info

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        actions, count, stages = self._checked(actions), self.num_envs, self._stages
        if self._spent:
            self._draw_ahead()
        if self._ending:
            self.tape = None
        numbers, workloads, flags = np.empty((3, count)), np.empty(count, np.int64), self._flags.copy()
        masked, self._ending, self._spent = stepping.step(
            actions,
            stages,
            self._counters,
            self._marks,
            self._events,
            self._arrivals,
            self._moves,
            self._weights,
            self.action_mode == "edge",
            self.invalid_action == "clip",
            self.model.max_matches,
            self.max_episode_steps,
            self._ending,
            self._scratch,
            numbers,
            workloads,
            flags,
        )
        self._taken += count
        if masked:
            self._count_masked(masked, self._taken)
        if self.tape is not None:
            self.tape.append((stages[1].T.astype(np.int64), self.state, self._marks[CLOSED].copy()))
        observations, masks = self._observe()
        info = {
            "action_mask": masks,
            "queue_cost": numbers[1],
            "workload": workloads,
            "invalid_action": flags[INVALID],
            "_action_mask": flags[PRESENT],
            "_queue_cost": flags[PRESENT + 1],
            "_workload": flags[PRESENT + 2],
            "_invalid_action": flags[PRESENT + 3],
        }
        if self._ending and self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, info = self._restart_at_once(flags[TRUNCATED], observations, info)
        return observations, numbers[0], flags[TERMINATED], flags[TRUNCATED], info

    def action_masks(self) -> Array:
        """Which actions fit, as (num_envs, actions) booleans."""
        self._require_reset()
        return self._observe()[1].astype(bool)

    def render(self) -> tuple[Any, ...]:
        """One frame for each sub-environment, with the matches of its last step."""
        from gym_matching.model.actions.search import split_into_edges

        self._require_reset()
        matchings = (self._stages[0] - self._stages[1]).T * (self._counters[STEPS, :, None] > 0)
        frames = []
        for state, edges in zip(self.state, split_into_edges(self.model.graph, matchings, matchings)[0], strict=True):
            pairs = [(d, s) for d, s in self.model.ends[edges[edges >= 0]].tolist()]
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
        if name == "np_random" and self._generators:
            return tuple(self._generators[k] for k in range(self.num_envs))
        own = f"single_{name}" if name in ("observation_space", "action_space") else name
        return (getattr(self, own),) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """One value, or a list with one for each sub-environment. Only `np_random` may differ among them."""
        listed = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(listed) != self.num_envs:
            raise ValueError(f"Give one value, or a list of {self.num_envs}, not {len(listed)}.")
        if name == "np_random":
            self.np_random = values
        elif name in ("model", "action_mode", "num_envs"):
            raise ValueError(f"{name} is fixed once the environment is made. Make another with gym.make_vec.")
        elif any(value is not listed[0] and value != listed[0] for value in listed):
            raise ValueError(f"The sub-environments share {name}. Give one value, or use vectorization_mode='sync'.")
        else:
            setattr(self, name, listed[0])

    @property
    def np_random(self) -> np.random.Generator:
        """Setting it restarts all arrivals from one generator, or from a list with one for each sub-environment."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: Any) -> None:
        if isinstance(value, np.random.Generator):
            self._np_random, self._np_random_seed = value, -1
            value = [np.random.default_rng(words) for words in value.integers(2**63, size=(self.num_envs, 2))]
        if len(value) != self.num_envs or not all(isinstance(each, np.random.Generator) for each in value):
            raise ValueError(f"np_random must be a numpy Generator, or a list of {self.num_envs} of them.")
        self._generators = dict(enumerate(value))
        self._counters[CURSOR], self._spent = _DRAWN_AHEAD, True

    @property
    def state(self) -> Array:
        """X of each sub-environment, as integers."""
        return self._stages[2].T.astype(np.int64, order="C")

    @property
    def last_decision(self) -> Decision:
        return Decision(self._stages[0].T, self._stages[1].T, self._marks[CLOSED])

    @property
    def acted(self) -> Array:
        """Where the last step was no reset, which has no reward."""
        return np.array(self._marks[ACTED])

    @property
    def observation(self) -> Array:
        return self._observe()[0]

    def make_endless(self, model: ModelLike, invalid_action: str | None) -> None:
        """For `evaluate`: start afresh, on another model of the same graph and with no time limit."""
        rule = invalid_action or self.invalid_action
        MatchingVectorEnv.__init__(
            self, self.num_envs, model, None, self.action_mode, rule, None, None, self.autoreset_mode
        )

    def _require_reset(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _seed(self, seed: int | Sequence[int | None] | None, chosen: Array) -> None:
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            seed = [None if seed is None else int(seed) + k for k in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed, or a list of {self.num_envs}, not {len(seed)}.")
        for k in np.flatnonzero(chosen).tolist():
            if seed[k] is not None or k not in self._generators:
                own = int(self.np_random.integers(2**63)) if seed[k] is None else seed[k]
                self._generators[k] = seeding.np_random(own)[0]
                self._counters[CURSOR, k], self._spent = _DRAWN_AHEAD, True

    def _checked(self, actions: Any) -> Array:
        """A copy of the actions. Nothing has changed when this raises."""
        self._require_reset()
        if self._ending and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("An episode has ended. Call reset(options={'reset_mask': truncated}).")
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(f"Give {self.num_envs} integer actions, not {given.dtype} of shape {given.shape}.")
        numbers = np.array(given, np.int64)
        if (
            not 0 <= numbers[largest := numbers.view(np.uint64).argmax()] < len(self._actions)
        ):  # Negatives read as huge.
            raise self._outside(int(given[largest]))
        if self.invalid_action == "raise":
            for k in np.flatnonzero((self._observe()[1][np.arange(self.num_envs), numbers] == 0) & ~self._marks[ENDED]):
                raise self._masked(numbers[k], self.state[k])
        return numbers

    def _draw_ahead(self) -> None:
        spent = np.flatnonzero(self._counters[CURSOR] == _DRAWN_AHEAD)
        drawn = self.model.dynamics.draw([self._generators[k] for k in spent.tolist()], _DRAWN_AHEAD)
        self._events[:, slice(None) if len(spent) == self.num_envs else spent] = drawn.T
        self._counters[CURSOR, spent] = 0

    def _observe(self) -> tuple[Array, Array]:
        """The observations and their masks."""
        count, actions = self.num_envs, self._actions
        observations, keys = np.empty((count, actions.observation_size), np.float32), np.zeros(count, np.int32)
        stepping.observe(self._stages[2], self.model.max_matches, observations, keys)
        if self.action_mode == "edge":
            observations[:, -1] = self._counters[LEFT]
            return observations, actions.masks(observations).view(np.int8)
        if (table := _mask_table(actions)) is not None:
            return observations, table.take(keys, axis=0)
        packed = self.model.flat_actions.packed
        stepping.mask_bits(observations, packed, bits := np.empty((count, len(packed)), "<u8"))
        return observations, np.unpackbits(bits.view(np.uint8), 1, len(actions), "little").view(np.int8)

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
