"""What the single and the vector environment share: their options, spaces and messages."""

import inspect
import os
from dataclasses import fields, replace
from typing import Any, NamedTuple, cast

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from gym_matching.envs import just_made
from gym_matching.errors import ModelError
from gym_matching.files.document import to_document
from gym_matching.files.lookup import MAX_COUNT, ModelLike, as_log, as_market, as_model
from gym_matching.model import Market
from gym_matching.model.actions.numbering import ACTION_MODES, INVALID_ACTION_RULES
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array, load_entry_point, one_of, warn

RENDER_MODES = ["ansi", "rgb_array", "human"]


MASKED_BATCH = 128
"""After each this many masked actions, an environment looks at how many actions it took to make them."""
_MASKED_SHARE = 0.25


class Decision(NamedTuple):
    """The last action: the state that it was chosen in, what it left, and whether it closed its slot."""

    before: Any
    queue: Any
    closed: Any


class _SpecOfModel(EnvSpec):
    """A spec whose JSON holds the model itself, so that it opens on any machine."""

    def to_json(self) -> str:
        kwargs = self.kwargs | {"model": to_document(as_model(self.kwargs["model"]))}
        if isinstance(log := kwargs.get("log"), os.PathLike):
            kwargs["log"] = os.fspath(log)
        elif not isinstance(log, str | None):
            raise ValueError("A spec's JSON cannot hold a log itself. Make the environment with the log's path.")
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


class MatchingSettings:
    """The model and options of an environment.

    Attributes:
        tape: None, or a list to which each closed slot adds the queue that it left and the state that followed.
            A reset sets it to None. `evaluate` reads it, to see past any wrappers.
    """

    render_mode: str | None
    tape: list[Any] | None = None
    log: ArrivalLog | None = None
    MARKET_CLASS: str
    _spec: EnvSpec | None = None

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """A market gets the market's environment."""
        given = (
            inspect.signature(cls.__init__).bind_partial(None, *arguments, **options).arguments
            if "MARKET_CLASS" in vars(cls)
            else {}
        )
        model = None if given.get("model") is None else as_model(given["model"], given.get("delta"))
        made = super().__new__(load_entry_point(cls.MARKET_CLASS) if isinstance(model, Market) else cls)
        vars(made).update({"_resolved": model} if model else {})
        return made

    def _checked_log(self, log: Any) -> ArrivalLog | None:
        if log is not None:
            log = as_log(log, market := as_market(self.model, "log="))
            log.positions_in(market)
            log.times_in(market.unit)
        return cast(ArrivalLog | None, log)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        just_made.over_a_log = isinstance(self, gym.Env) and self.log is not None
        if spec is not None and (self.log is not None or not isinstance(spec.kwargs.get("model"), str | dict | None)):
            spec = _SpecOfModel(**{field.name: getattr(spec, field.name) for field in fields(spec) if field.init})
        self._spec = spec

    def _configure(
        self,
        model: ModelLike,
        delta: float | None,
        action_mode: str,
        invalid_action: str | None,
        render_mode: str | None,
    ) -> tuple[spaces.Box, spaces.Discrete]:
        """Check the options. Returns one environment's observation and action spaces."""
        if model is None:
            raise ModelError("BipartiteMatching-v0 needs model=: a Model, a scenario name or a model file.")
        self.model = vars(self).pop("_resolved", None) or as_model(model, delta)
        self.action_mode = one_of(action_mode, "action_mode", ACTION_MODES)
        self.invalid_action = one_of(
            "clip" if invalid_action is None else invalid_action, "invalid_action", INVALID_ACTION_RULES
        )
        self._watching, self._masked_count, self._counted_from = invalid_action is None, 0, 0
        self.render_mode = None if render_mode is None else one_of(render_mode, "render_mode", RENDER_MODES)
        self._actions = self.model.actions(action_mode)
        high = np.full(self._actions.observation_size, MAX_COUNT, dtype=np.float32)
        high[len(self.model.classes) :] = self.model.max_matches
        actions: Any = spaces.Discrete(len(self._actions))
        actions.made_for = self.model.fingerprint  # An agent saves its spaces, and so remembers its graph.
        return spaces.Box(np.zeros_like(high), high, dtype=np.float32), actions

    def packed_with_wrappers(self) -> bytes | str:
        """For `evaluate`, which fetches a copy of an environment that lives in a worker process."""
        packed: bytes | str = load_entry_point("gym_matching.policy.wrapped.layers:packed_with_wrappers")(self)
        return packed

    @property
    def matchings(self) -> Array:
        """The matching vector of each action, as (actions, classes)."""
        if self.action_mode == "flat":
            return self.model.matchings
        return self._actions.vectors(np.arange(len(self._actions)))

    def _count_masked(self, masked: int, actions_so_far: int) -> None:
        """Clipping is silent, so a learner that never sees the mask seems to work. Say so, once."""
        self._masked_count += masked
        if self._masked_count >= MASKED_BATCH:
            if self._watching and self._masked_count > _MASKED_SHARE * (actions_so_far - self._counted_from):
                self._watching = False
                warn(
                    f"More than {_MASKED_SHARE:.0%} of the recent actions were masked, and were clipped to what fits. "
                    "The agent probably does not get the mask: see ActionMaskObservation, and MaskableEvalCallback in "
                    "place of EvalCallback. If this is meant, make the environment with invalid_action='clip'."
                )
            self._masked_count, self._counted_from = 0, actions_so_far

    def _outside(self, action: Any) -> ValueError:
        return ValueError(f"The action {action!r} is not an integer from 0 to {len(self._actions) - 1}.")

    def _masked(self, action: int, state: Any) -> ValueError:
        return ValueError(
            f"The action {action} does not fit the state {self.model.state_text(np.array(state))}. "
            "Choose from info['action_mask'], or make the environment with invalid_action='clip'."
        )


def vector_info(present: Array, **entries: Array) -> dict[str, Array]:
    """Entries for a vector environment's `info`, each with the mask that says which copies have it."""
    return entries | {f"_{key}": present.copy() for key in entries}


def reset_options(options: dict[str, Any] | None, *known: str) -> dict[str, Any]:
    for key in options or {}:
        one_of(key, "reset option", known)
    return options or {}
