"""What the single and the vector environment share: their options, spaces and messages."""

from typing import Any

import numpy as np
from gymnasium import spaces

from gym_matching._support import Array, one_of
from gym_matching.errors import ModelError
from gym_matching.files.lookup import MAX_COUNT, ModelLike, as_model
from gym_matching.model.actions.numbering import ACTION_MODES, INVALID_ACTION_RULES
from gym_matching.workload.process import bottleneck_vector

RENDER_MODES = ["ansi", "rgb_array", "human"]


class MatchingSettings:
    """The model and options of an environment."""

    render_mode: str | None

    def _configure(
        self,
        model: ModelLike,
        delta: float | None,
        action_mode: str,
        invalid_action: str,
        render_mode: str | None,
    ) -> tuple[spaces.Box, spaces.Discrete]:
        """Check the options. Returns one environment's observation and action spaces."""
        if model is None:
            raise ModelError("BipartiteMatching-v0 needs model=: a Model, a scenario name or a model file.")
        self.model = as_model(model, delta)
        self.action_mode = one_of(action_mode, "action_mode", ACTION_MODES)
        self.invalid_action = one_of(invalid_action, "invalid_action", INVALID_ACTION_RULES)
        self.render_mode = None if render_mode is None else one_of(render_mode, "render_mode", RENDER_MODES)
        self._actions = self.model._actions(action_mode)
        self._xi = bottleneck_vector(self.model)
        high = np.full(self._actions.observation_size, MAX_COUNT, dtype=np.float32)
        high[len(self.model.classes) :] = self.model.max_matches
        return spaces.Box(np.zeros_like(high), high, dtype=np.float32), spaces.Discrete(len(self._actions))

    @property
    def matchings(self) -> Array:
        """The matching vector of each action, as (actions, classes)."""
        if self.action_mode == "flat":
            return self.model.matchings
        return self._actions.vectors(np.arange(len(self._actions)))

    def _outside(self, action: Any) -> ValueError:
        return ValueError(f"The action {action!r} is not an integer from 0 to {len(self._actions) - 1}.")

    def _masked(self, action: int, state: Any) -> ValueError:
        return ValueError(
            f"The action {action} does not fit the state {self.model.state_text(np.array(state))}. "
            "Choose from info['action_mask'], or make the environment with invalid_action='clip'."
        )


def reset_options(options: dict[str, Any] | None, *known: str) -> dict[str, Any]:
    for key in options or {}:
        one_of(key, "reset option", known)
    return options or {}
