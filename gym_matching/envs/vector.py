"""The native vector environment."""

import sys
from collections.abc import Iterable, Sequence
from functools import singledispatch
from operator import index
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from gym_matching.arguments import one_of, whole_number
from gym_matching.envs import EPISODE_STEPS
from gym_matching.envs.common import (
    FIXED_OPTIONS,
    EvaluationSettings,
    MatchingSettings,
    checked_reset_options,
    fixed_option_message,
)
from gym_matching.envs.markets.vector import MarketVectorSystem
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.slots.vector import ModelVectorSystem
from gym_matching.envs.systems import Decision, Info, VectorQueueSystem, VectorStep, vector_info
from gym_matching.logs.reading.review import TimeLike
from gym_matching.logs.sources import LogLike
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.actions.search import split_into_edges
from gym_matching.model.log import ArrivalLog
from gym_matching.model.states import as_states
from gym_matching.support import Array

Seeds = int | Sequence[int | None] | None
"""One seed for a vector environment, or one for each of its copies."""

_NO_TIME_LIMIT = sys.maxsize // 2  # The kernels take an integer, and no episode reaches this one.
_FIXED_OPTIONS = (*FIXED_OPTIONS, "num_envs", "autoreset_mode", "observation_space", "action_space")
_UNKNOWN_SEED = -1  # Gymnasium's mark for a generator that was set, and not seeded.
METHODS_OF_COPIES = "action_masks", "render"
"""The methods that change nothing, and return one result for each copy."""


@singledispatch
def _system_for(model: AnyModel, action_mode: str, log: ArrivalLog | None, copies: int) -> VectorQueueSystem:
    raise TypeError(f"There is no environment for a {type(model).__name__}. Give a Model or a Market.")


@_system_for.register
def _(model: Model, action_mode: str, log: ArrivalLog | None, copies: int) -> VectorQueueSystem:
    return ModelVectorSystem(model, action_mode, copies)


@_system_for.register
def _(model: Market, action_mode: str, log: ArrivalLog | None, copies: int) -> VectorQueueSystem:
    return MarketVectorSystem(model, log, copies)


def reset_inner(env: gym.vector.VectorEnv, seed: Seeds, options: dict[str, Any] | None) -> tuple[Array, Info]:
    """For a wrapper's reset. Gymnasium annotates `seed` as one integer, although vector environments take lists."""
    return env.reset(seed=seed, options=options)  # type: ignore[arg-type]


def first_seed(seeds: Seeds) -> int | None:
    """The seed itself, or the first one in a list that is not None."""
    for seed in np.ravel(np.array(seeds, dtype=object)):
        if seed is not None:
            return int(seed)
    return None


class MatchingVectorEnv(MatchingSettings, gym.vector.VectorEnv):
    """Many copies of `MatchingEnv`, stepped together in compiled code. `gym.make_vec` builds it.

    .. rubric:: Action Space

    `MultiDiscrete`, with one action of `MatchingEnv` for each copy. `action_masks()` and `info["action_mask"]` have a
    row for each copy.

    .. rubric:: Observation Space

    `Box` of float32, with one observation of `MatchingEnv` in each row.

    .. rubric:: Rewards

    Those of `MatchingEnv`. A step that only resets a copy has the reward 0.

    .. rubric:: Starting State

    That of `MatchingEnv`. After `reset(seed=s)`, copy k follows the path of a single environment seeded with s + k.
    Runs with the seeds 0 and 1 therefore share all but one of their arrival streams. For independent runs, space the
    seeds by `num_envs`.

    .. rubric:: Episode End

    An episode never terminates. It is truncated after `max_episode_steps`, or at the end of a log. All three of
    Gymnasium's autoreset modes work.

    .. rubric:: Information

    `info` has the keys of `MatchingEnv`, as arrays, each with Gymnasium's usual `_key` mask.

    .. rubric:: Arguments

    `gym.make_vec` passes these on.

    Args:
        num_envs: The number of copies.
        model: A `Model`, a `Market`, a scenario's name, or a model file's path. A scenario's id supplies it.
        delta: The distance δ from the edge of the stability region, for the scenario NN only.
        action_mode: "flat" for one whole matching in each step, or "edge" for one match in each step.
        invalid_action: What a masked action does. "clip" makes those of its matches that are feasible, in order.
            "noop" matches nothing. "raise" raises `ValueError`, and changes nothing. In edge mode the first two close
            the slot. The default clips, and warns once if over a quarter of recent actions are masked.
        render_mode: "ansi" or "rgb_array".
        max_episode_steps: The time limit, or None or −1 for none. The default is 10,000, or none with a log.
        autoreset_mode: When a copy whose episode has ended restarts. By default it does so on the next step.
        log: For a `Market`, the arrivals to replay: an `ArrivalLog`, or anything that `read_log` takes.
        start: Replay only the arrivals of the log from this time on.
        end: Replay only the arrivals of the log before this time.

    Raises:
        ModelError: If the model is missing or invalid, has too many matchings for flat mode, or is given a log
            although it is not a market.
        ValueError: If another argument is invalid.

    Example:
        >>> import gymnasium as gym
        >>> import gym_matching as gm
        >>> envs = gym.make_vec("BipartiteMatching-N-v0", num_envs=3)
        >>> observations, info = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = envs.step([0, 0, 0])
        >>> observations.sum(axis=1).tolist()
        [4.0, 4.0, 4.0]
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    system: VectorQueueSystem

    def __init__(
        self,
        num_envs: int = 1,
        model: ModelLike | None = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | Literal["default"] | None = "default",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        log: LogLike | None = None,
        start: TimeLike = None,
        end: TimeLike = None,
    ) -> None:
        if render_mode == "human":
            raise ValueError("A vector environment renders 'ansi' or 'rgb_array'. Use gym.make for 'human'.")
        self.single_observation_space, self.single_action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode, log, start, end
        )
        self.num_envs = whole_number(num_envs, "num_envs", 1)
        default_limit = EPISODE_STEPS if log is None else None
        self.max_episode_steps = default_limit if max_episode_steps == "default" else max_episode_steps
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata["autoreset_mode"] = self.autoreset_mode
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._build()

    def _build(self) -> None:
        self.system = _system_for(self.model, self.action_mode, self.log, self.num_envs)
        self._viewer = Viewer(self.model, self.metadata["render_fps"])
        self._action_count = len(self._actions)
        self._started = False
        self._copy_seeds: dict[int, int] = {}  # Empty until the copies have generators.

    def prepare_for(self, scoring: EvaluationSettings) -> None:
        super().prepare_for(scoring)
        if not scoring.time_limits:
            self.max_episode_steps = None

    @property
    def max_episode_steps(self) -> int | None:
        return None if self._limit == _NO_TIME_LIMIT else self._limit

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        self._limit = _NO_TIME_LIMIT if steps in (None, -1) else whole_number(steps, "max_episode_steps", 1)

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """Start new episodes.

        Args:
            seed: A seed s, which gives copy k the seed s + k, or a list with one seed for each copy.
            options: `reset_mask` says which copies restart, by default all. `state` and `phase` are as in
                `MatchingEnv.reset`, and may be one value for all copies or one for each.

        Returns:
            The observations and `info`.

        Raises:
            ValueError: If an option is unknown or invalid, or the number of seeds is wrong.
        """
        given = checked_reset_options(options, "state", "phase", "reset_mask")
        chosen = np.array(given.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not (self._started or chosen.all()):
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, all true at the first reset.")
        start = None if given.get("state") is None else as_states(self.model, given["state"], self.num_envs)
        phases = self._start_phases(given.get("phase"), self.num_envs)
        if self._reset_restarts_queues(self.system.log_ended):
            self._seed(seed, chosen)
            self.system.restart(chosen, start, phases)
        self._started = True
        self.system.begin_episodes(chosen)
        observations, info = self.system.report()
        return observations, vector_info(chosen, **info)

    def step(self, actions: ArrayLike) -> VectorStep:
        """Take one step in every copy.

        Args:
            actions: One integer for each copy.

        Returns:
            The observations, the rewards, `terminated` (all False), `truncated` and `info`.

        Raises:
            ValueError: If an action is outside the action space, or is masked and `invalid_action` is "raise".
                No copy has then moved.
            gymnasium.error.ResetNeeded: Before the first reset, or after an episode's end if autoreset is disabled.
        """
        numbers = self._checked(actions)
        system = self.system
        result, masked = system.step(numbers, self._invalid_action == "clip", self._limit)
        self._actions_taken += self.num_envs
        if masked:
            self._count_masked(masked)
        if system.any_ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            last, rewards, terminated, truncated, last_info = result
            observations, info = self._restart_at_once(truncated, last, last_info)
            return observations, rewards, terminated, truncated, info
        return result

    def action_masks(self) -> Array:
        """Which actions are feasible now.

        Returns:
            Booleans, as (copies, actions).
        """
        self._require_reset()
        _, masks = self.system.observe()
        return masks.astype(bool)

    def render(self) -> tuple[Any, ...]:
        """Render each copy, with the matches of its last step.

        Returns:
            One frame for each copy: text in the mode "ansi", or an image array in the mode "rgb_array".
        """
        self._require_reset()
        decision = self.last_decision
        has_stepped = self.system.episode_steps[:, None] > 0
        matchings = np.where(has_stepped, decision.before - decision.queue, 0)
        edges, _ = split_into_edges(self.model.graph, matchings, matchings)
        frames = []
        for state, row in zip(self.state, edges, strict=True):
            matched = [self.model.graph.members[edge] for edge in row[row >= 0]]
            frames.append(self._viewer.render(self.render_mode, state.tolist(), matched))
        return tuple(frames)

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Call a method of each copy, or read an attribute, as `SyncVectorEnv.call` does.

        Args:
            name: "action_masks", "render", or the name of an attribute.
            *args: Passed to the method.
            **kwargs: Passed to the method.

        Returns:
            One result for each copy.

        Raises:
            AttributeError: If `name` is any other method, or is unknown.
        """
        if name in METHODS_OF_COPIES:
            return tuple(getattr(self, name)(*args, **kwargs))
        values = self.attribute_of_copies(name)
        if callable(values[0]):
            raise AttributeError(f"The sub-environments offer action_masks and render, not {name!r}.")
        return values

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each copy. As in `SyncVectorEnv`, this is the same as `call`.

        Once `np_random` has been read or set in this way, the copies draw each arrival only when it is needed, so that
        you can save, restore or use their generators. That is slower, and lasts until a reset seeds every copy.

        Args:
            name: The attribute's name. The copies share all but `state`, `observation`, `last_decision`, `acted`,
                `np_random` and `np_random_seed`.

        Returns:
            One value for each copy.
        """
        return self.call(name)

    def attribute_of_copies(self, name: str) -> tuple[object, ...]:
        # Unlike `get_attr`, this does not call a method.
        if name in ("state", "observation", "acted"):
            return tuple(getattr(self, name))
        if name == "last_decision":
            decision = self.last_decision
            columns = [[None] * self.num_envs if field is None else np.array(field) for field in decision]
            return tuple(map(Decision, *columns))
        if name in ("np_random", "np_random_seed") and not self._copy_seeds:
            self._seed(None, np.ones(self.num_envs, bool))
        if name == "np_random":
            return tuple(self.system.share_generators())
        if name == "np_random_seed":
            return tuple(self._copy_seeds.values())
        shared = f"single_{name}" if name in ("observation_space", "action_space") else name
        return (getattr(self, shared),) * self.num_envs

    def set_attr(self, name: str, values: object) -> None:
        """Set an attribute of every copy.

        Args:
            name: The attribute's name.
            values: One value, or a list with one for each copy. Only `np_random` may differ among the copies.

        Raises:
            ValueError: If the attribute is fixed or is the state, or the values are invalid or differ.
        """
        listed = list(values) if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(listed) != self.num_envs:
            raise ValueError(f"Give one value, or a list of {self.num_envs}, not {len(listed)}.")
        if name == "np_random":
            self._set_generators(values)
            if not isinstance(values, np.random.Generator):
                self.system.share_generators()
        elif name in _FIXED_OPTIONS:
            raise ValueError(fixed_option_message(name))
        elif name == "state":
            raise ValueError("The state cannot be set in mid-episode. Call reset(options={'state': ...}).")
        elif any(value is not listed[0] and value != listed[0] for value in listed):
            raise ValueError(f"The sub-environments share {name}. Give one value, or use vectorization_mode='sync'.")
        elif name == "render_mode" and listed[0] is not None:
            self.render_mode = one_of(str(listed[0]), name, self.metadata["render_modes"])
        else:
            setattr(self, name, listed[0])

    @property
    def np_random(self) -> np.random.Generator:
        """A generator for vector wrappers. Set it, to one generator or one for each copy, to reseed the arrivals."""
        return super().np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator | Sequence[np.random.Generator]) -> None:
        self._set_generators(value)

    def _set_generators(self, value: object) -> None:
        if isinstance(value, np.random.Generator):
            self._np_random = value
            self._np_random_seed = _UNKNOWN_SEED
            value = [np.random.default_rng(words) for words in value.integers(2**63, size=(self.num_envs, 2))]
        generators = list(value) if isinstance(value, Iterable) else []
        if len(generators) != self.num_envs or not all(isinstance(each, np.random.Generator) for each in generators):
            raise ValueError(f"np_random must be a numpy Generator, or a list of {self.num_envs} of them.")
        self.system.reseed(dict(enumerate(generators)))
        self._copy_seeds = dict.fromkeys(range(self.num_envs), _UNKNOWN_SEED)
        if len({id(each.bit_generator) for each in generators}) < self.num_envs:
            self.system.share_generators()  # Copies with the same generator take turns, or their arrivals would agree.

    @property
    def state(self) -> Array:
        """The counts X of each copy, as integers."""
        return self.system.state

    @property
    def last_decision(self) -> Decision:
        return self.system.last_decision

    @property
    def acted(self) -> Array:
        """Whether each copy's last step applied an action. If not, it was an automatic reset, with no reward."""
        return self.system.acted

    @property
    def observation(self) -> Array:
        """The current observation of each copy."""
        observations, _ = self.system.observe()
        return observations

    def _require_reset(self) -> None:
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() first.")

    def _seed(self, seed: Seeds, chosen: Array) -> None:
        """Give a new generator to each chosen copy that has a seed. At the first reset, every copy gets one."""
        if seed is None and self._copy_seeds:
            return
        if seed is None or isinstance(seed, int | np.integer):
            seed = [None if seed is None else int(seed) + k for k in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed, or a list of {self.num_envs}, not {len(seed)}.")
        generators = {}
        copy_seeds = {}
        for k in np.flatnonzero(chosen).tolist():
            given = seed[k]
            if given is not None or not self._copy_seeds:
                generators[k], copy_seeds[k] = seeding.np_random(None if given is None else index(given))
                self._check_seed(given)
        super().reset(seed=first_seed(seed))
        if generators:
            self.system.reseed(generators)
            self._copy_seeds |= copy_seeds

    def _checked(self, actions: ArrayLike) -> Array:
        """Check the actions before anything changes, and return them as a new array."""
        if not self._started:  # This spares every other step the call.
            self._require_reset()
        if self.system.any_ended and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("An episode has ended. Call reset(options={'reset_mask': truncated}).")
        given = np.asarray(actions)
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise ValueError(f"Give {self.num_envs} integer actions, not {given.dtype} of shape {given.shape}.")
        numbers = np.array(given, np.int64)
        largest = numbers.view(np.uint64).argmax()  # A negative one reads as huge.
        if not 0 <= numbers.item(largest) < self._action_count:
            raise self._out_of_range_error(int(given[largest]))
        if self._invalid_action == "raise":
            feasible = self.action_masks()[np.arange(self.num_envs), numbers]
            refused = ~feasible & ~self.system.ended
            if refused.any():
                first = refused.argmax()
                raise self._masked_action_error(numbers[first], self.state[first])
        return numbers

    def _restart_at_once(self, ended: Array, last: Array, last_info: Info) -> tuple[Array, Info]:
        """For the autoreset mode `SAME_STEP`: restart the copies that have ended, and put their last step in `info`."""
        observations, reset_info = self.reset(options={"reset_mask": ended})
        # Every copy has every key, whether it restarted or not.
        info = {key: np.ones_like(value) if key.startswith("_") else value for key, value in reset_info.items()}
        # These describe the step, so the copies that go on keep theirs.
        for key in last_info.keys() & {"queue_cost", "elapsed"}:
            info[key] = np.where(ended, 0.0, last_info[key])
        info["invalid_action"] = last_info["invalid_action"] & ~ended
        final_observations = np.full(self.num_envs, None, dtype=object)
        for k in np.flatnonzero(ended):
            final_observations[k] = last[k]
        return observations, info | {
            "final_obs": final_observations,
            "_final_obs": ended.copy(),
            "final_info": {key: ended.copy() if key.startswith("_") else value for key, value in last_info.items()},
            "_final_info": ended.copy(),
        }
