"""The single environment."""

from operator import index
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.common import RENDER_MODES, MatchingSettings, reset_options
from gym_matching.envs.cores import Core, Decision
from gym_matching.envs.rendering import Viewer
from gym_matching.envs.slots.single import SlotCore
from gym_matching.logs.reading.review import TimeLike
from gym_matching.lookup import ModelLike
from gym_matching.model import Market
from gym_matching.model.actions.numbering import Action, check_graph
from gym_matching.model.states import as_states
from gym_matching.support import Array


class MatchingEnv(MatchingSettings, gym.Env[Array, Any]):
    """Dynamic bipartite matching (Bušić and Meyn). One demand and one supply item arrive in each slot.

    - **Observation:** X = Q + A, the items present, as float32 counts with demand classes first.
    - **Action:** a row of `matchings`. The mask is `action_masks()` (bool) and `info["action_mask"]` (int8).
    - **Reward:** −c·X for the observation that the step returns. `info` has `queue_cost` (c·Q),
      `workload` (ξ·X) and `invalid_action`.
    - **Ending:** none. The registered ids truncate at 10,000 steps.

    An episode starts from empty queues, and NN takes about 6,000 slots to forget that. So an episode's
    mean cost understates the long-run cost, and can fall below η̂*. Score policies with `gm.evaluate`.

    A `Market` has one step for each arrival. Action 0 waits, e + 1 matches edge e, and a masked action waits. The
    reward is the match's, less the holding costs and losses until the next arrival. `info` has that time as `elapsed`,
    and no `workload`. Over a `log`, the episode has one step for each row, and is truncated at the last.
    Where the market has a period, the observation ends with the fraction of it that has passed.

    Args:
        model: A `Model`, a `Market`, a scenario name or a model file.
        delta: δ, for the scenario NN.
        action_mode: With "edge", action e + 1 matches edge e for no reward, and action 0 closes the
            slot and earns its reward. The observation ends with the number of matches left.
        invalid_action: What a masked action does. "clip" applies those of its edges that fit, in
            order; "noop" matches nothing; "raise" raises. In edge mode the first two close the slot.
            The default clips, and warns once if much is masked.
        render_mode: "ansi", "rgb_array" or "human".
        log: For a `Market`: the arrivals to replay.
        start, end: Replay those from `start` and before `end`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012
    core: Core

    def __init__(
        self,
        model: ModelLike = None,
        delta: float | None = None,
        action_mode: str = "flat",
        invalid_action: str | None = None,
        render_mode: str | None = None,
        log: Any = None,
        start: TimeLike = None,
        end: TimeLike = None,
    ) -> None:
        self.observation_space, self.action_space = self._configure(
            model, delta, action_mode, invalid_action, render_mode, log, start, end
        )
        self._build()

    def _build(self) -> None:
        if isinstance(self.model, Market):
            from gym_matching.envs.markets.single import MarketCore  # It loads the compiler, which a Model can spare.

            self.core = MarketCore(self.model, self.log)
        else:
            self.core = SlotCore(self.model, self.action_mode)
        self._action_count = len(self._actions)
        self._several_edges = self._actions.edges.shape[1] > 1
        self._viewer = Viewer(self.model, self.metadata["render_fps"])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start from empty queues plus one arrival, or from `options={"state": x}`. A cycle starts at 0, or `phase`."""
        core = self.core
        options = reset_options(options, "state", "phase")
        state = None if options.get("state") is None else as_states(self.model, options["state"], 1)[0].tolist()
        phases = self._start_phases(options, 1)
        if self._restarts(core.over):
            super().reset(seed=seed)
            core.restart(self.np_random, state, phases)
        if self.render_mode == "human":
            self.render()
        return core.report()

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        core = self.core
        if type(action) is Action and action.graph is not self._actions.graph:
            check_graph(action, self._actions.graph)
        try:
            number = index(action)
        except TypeError:
            raise self._outside(action) from None
        if not core.state or core.over:
            raise gym.error.ResetNeeded("Call reset() before step(), and again once a log has ended.")
        if not 0 <= number < self._action_count:
            raise self._outside(action)
        self._actions_taken += 1
        invalid = not core.fits(number)
        if invalid:
            number = self._in_place_of(number)
        result = core.step(number, self._np_random, invalid)  # type: ignore[arg-type]  # A reset has made it.
        if self.render_mode == "human":
            self.render()
        return result

    def action_masks(self) -> Array:
        """Which actions fit the current state, as booleans."""
        self._require_reset("action_masks()")
        return self.core.mask.astype(bool)

    def render(self) -> Any:
        self._require_reset("render()")
        return self._viewer.render(self.render_mode, self.core.state, self.core.matched)

    def close(self) -> None:
        self._viewer.close()

    @property
    def state(self) -> Array:
        """X, as integers."""
        return np.array(self.core.state)

    @property
    def last_decision(self) -> Decision:
        return self.core.last_decision

    @property
    def observation(self) -> Array:
        return self.core.report()[0]

    def _require_reset(self, what: str) -> None:
        if not self.core.state:
            raise gym.error.ResetNeeded(f"Call reset() before {what}.")

    def _in_place_of(self, masked: int) -> int:
        """The action to try, by the rule `invalid_action`. An action of one edge has nothing to clip."""
        rule = self._invalid_action
        if rule == "raise":
            raise self._masked(masked, self.core.state)
        if self._watching:
            self._count_masked(1)
        return masked if rule == "clip" and self._several_edges else 0
