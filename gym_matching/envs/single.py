"""The single environment."""

from functools import singledispatch
from operator import index
from typing import Any, SupportsIndex

import gymnasium as gym
import numpy as np

from gym_matching.envs.common import RENDER_MODES, MatchingSettings, checked_reset_options
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.slots.single import ModelSystem
from gym_matching.envs.systems import Decision, Info, QueueSystem
from gym_matching.logs.reading.review import TimeLike
from gym_matching.logs.sources import LogLike
from gym_matching.lookup import ModelLike
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.actions.numbering import Action, check_graph
from gym_matching.model.log import ArrivalLog
from gym_matching.model.states import as_states
from gym_matching.support import Array


@singledispatch
def _system_for(model: AnyModel, action_mode: str, log: ArrivalLog | None) -> QueueSystem:
    raise TypeError(f"There is no environment for a {type(model).__name__}. Give a Model or a Market.")


@_system_for.register
def _(model: Model, action_mode: str, log: ArrivalLog | None) -> QueueSystem:
    return ModelSystem(model, action_mode)


@_system_for.register
def _(model: Market, action_mode: str, log: ArrivalLog | None) -> QueueSystem:
    from gym_matching.envs.markets.single import MarketSystem  # It loads Numba, which a Model does without.

    return MarketSystem(model, log)


class MatchingEnv(MatchingSettings, gym.Env[Array, SupportsIndex]):
    """Dynamic matching: items of several classes arrive, and wait at a cost until the agent matches them.

    In a `Model` (Bušić and Meyn), one demand item and one supply item arrive in each time slot. In a `Market`, items
    arrive one at a time in continuous time, may abandon, and earn a reward when matched. It has one step for each
    arrival. `gym.make` builds this class for every id.

    .. rubric:: Action Space

    `Discrete`. An action is a row of `matchings`, and action 0 matches nothing. The feasible actions are given by
    `action_masks()` as booleans, and by `info["action_mask"]` as int8.

    In edge mode, action e + 1 matches edge e, and action 0 closes the slot. In a market, action e + 1 matches edge e,
    and action 0 waits, as a masked action does.

    .. rubric:: Observation Space

    `Box` of float32. It holds X = Q + A, the number of items of each class that are present, with demand classes first.
    Q is what the last action left, and A is what has just arrived. In edge mode one more entry gives the number of
    matches left in the slot. In a market with a period, one more gives the fraction of the period that has passed.

    .. rubric:: Rewards

    In a `Model` the reward is −c·X for the observation that the step returns, where c holds the costs. In edge mode,
    only the step that closes a slot has a reward. In a `Market` it is the reward of the match, less the holding costs
    and losses until the next arrival.

    .. rubric:: Starting State

    Empty queues and one arrival, unless `reset` is given a state. NN takes about 6,000 slots to forget an empty start.
    So an episode's mean cost understates the long-run cost, and can even fall below the lower bound. Use `gm.evaluate`
    to score a policy.

    .. rubric:: Episode End

    An episode never terminates. The registered ids truncate it at 10,000 steps. With a log, that limit does not apply:
    the episode has one step for each row, and is truncated at the last.

    .. rubric:: Information

    `info` has `action_mask`, `queue_cost` (c·Q) and `invalid_action` (whether the action was masked). A `Model` adds
    `workload` (ξ·X, for its bottleneck), and a `Market` adds `elapsed` (the time that the step took).

    .. rubric:: Arguments

    `gym.make` passes these on. `model`, `delta`, `action_mode`, `log`, `start` and `end` cannot change afterwards.

    Args:
        model: A `Model`, a `Market`, a scenario's name, or a model file's path. A scenario's id supplies it.
        delta: The distance δ from the edge of the stability region, for the scenario NN only.
        action_mode: "flat" for one whole matching in each step, or "edge" for one match in each step.
        invalid_action: What a masked action does. "clip" makes those of its matches that are feasible, in order.
            "noop" matches nothing. "raise" raises `ValueError`, and changes nothing. In edge mode the first two close
            the slot. The default clips, and warns once if over a quarter of recent actions are masked.
        render_mode: "ansi", "rgb_array" or "human".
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
        >>> env = gym.make("BipartiteMatching-N-v0")
        >>> observation, info = env.reset(seed=0, options={"state": [1, 0, 1, 0]})
        >>> env.unwrapped.matchings[1].tolist()
        [1, 0, 1, 0]
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> observation.tolist(), reward
        ([0.0, 1.0, 1.0, 0.0], -6.0)
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    system: QueueSystem

    def __init__(
        self,
        model: ModelLike | None = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str | None = None,
        render_mode: str | None = None,
        log: LogLike | None = None,
        start: TimeLike = None,
        end: TimeLike = None,
    ) -> None:
        self.observation_space, self.action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode, log, start, end
        )
        self._build()

    def _build(self) -> None:
        self.system = _system_for(self.model, self.action_mode, self.log)
        self._action_count = len(self._actions)
        self._several_edges = self._actions.edges.shape[1] > 1
        self._viewer = Viewer(self.model, self.metadata["render_fps"])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        """Start an episode.

        Args:
            seed: Seeds the arrivals, which never depend on the actions.
            options: `{"state": x}` starts from the counts x, in place of empty queues and one arrival. In a market with
                a period, `{"phase": p}` starts at the fraction p of it, in place of 0.

        Returns:
            The observation and `info`.

        Raises:
            ValueError: If an option is unknown or invalid.
        """
        system = self.system
        given = checked_reset_options(options, "state", "phase")
        state = None
        if given.get("state") is not None:
            (state,) = as_states(self.model, given["state"], 1).tolist()
        phases = self._start_phases(given.get("phase"), 1)
        if self._reset_restarts_queues(system.log_ended):
            super().reset(seed=seed)
            self._check_seed(seed)
            system.restart(self.np_random, state, phases)
        if self.render_mode == "human":
            self.render()
        return system.report()

    def step(self, action: SupportsIndex) -> tuple[Array, float, bool, bool, Info]:
        """Make the action's matches, and go on to the next arrival.

        Args:
            action: The number of an action.

        Returns:
            The observation, the reward, `terminated` (always False), `truncated` and `info`.

        Raises:
            ValueError: If the action is outside the action space, or is masked and `invalid_action` is "raise".
            PolicyError: If the action comes from a policy that was built for another graph.
            gymnasium.error.ResetNeeded: Before the first reset, or after a log has ended.
        """
        system = self.system
        if type(action) is Action and action.graph is not self._actions.graph:
            check_graph(action, self._actions.graph)
        try:
            number = index(action)
        except TypeError:
            raise self._out_of_range_error(action) from None
        if not system.state or system.log_ended:
            raise gym.error.ResetNeeded("Call reset() before step(), and again once a log has ended.")
        if not 0 <= number < self._action_count:
            raise self._out_of_range_error(action)
        self._actions_taken += 1
        invalid = not system.is_feasible(number)
        if invalid:
            number = self._in_place_of(number)
        result = system.step(number, self._np_random, invalid)  # type: ignore[arg-type]  # Set by the reset.
        if self.render_mode == "human":
            self.render()
        return result

    def action_masks(self) -> Array:
        """Which actions are feasible now. sb3-contrib finds this method by itself.

        Returns:
            One boolean for each action.
        """
        self._require_reset("action_masks()")
        return self.system.mask.astype(bool)

    def render(self) -> Any:  # Gymnasium's own return type is an unbound type variable.
        """Show the graph, the queues, the last matches, and the workload against its threshold.

        Returns:
            Text in the mode "ansi", an image array in the mode "rgb_array", and otherwise None.
        """
        self._require_reset("render()")
        return self._viewer.render(self.render_mode, self.system.state, self.system.matched)

    def close(self) -> None:
        """Close the window, if there is one."""
        self._viewer.close()

    @property
    def state(self) -> Array:
        """The counts X, as integers."""
        return np.array(self.system.state)

    @property
    def last_decision(self) -> Decision:
        return self.system.last_decision

    @property
    def observation(self) -> Array:
        """The current observation."""
        observation, _ = self.system.report()
        return observation

    def _require_reset(self, what: str) -> None:
        if not self.system.state:
            raise gym.error.ResetNeeded(f"Call reset() before {what}.")

    def _in_place_of(self, masked: int) -> int:
        """The action to try in place of a masked one. An action of one edge has nothing to clip, and becomes 0."""
        rule = self._invalid_action
        if rule == "raise":
            raise self._masked_action_error(masked, self.system.state)
        if self._warn_if_masked:
            self._count_masked(1)
        return masked if rule == "clip" and self._several_edges else 0
