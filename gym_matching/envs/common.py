"""What the single and the vector environment share: their options, spaces and messages."""

import os
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from gym_matching.arguments import one_of
from gym_matching.errors import ModelError
from gym_matching.files.document import to_document
from gym_matching.logs.lookup import as_log, refuse_window
from gym_matching.logs.reading.review import TimeLike
from gym_matching.lookup import ModelLike, as_market, as_model
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import ACTION_MODES, INVALID_ACTION_RULES
from gym_matching.model.log import ArrivalLog
from gym_matching.model.states import MAX_COUNT, as_phases
from gym_matching.support import Array, warn

Result = TypeVar("Result")

RENDER_MODES = ["ansi", "rgb_array", "human"]


MASKED_BATCH = 128
"""After each this many masked actions, an environment looks at how many actions it took to make them."""
_MASKED_SHARE = 0.25


FIXED = "model", "delta", "log", "start", "end", "action_mode"
"""The options that an environment's tables and spaces rest on."""


class Scoring(NamedTuple):
    """How an environment runs while an agent is scored in it."""

    model: AnyModel  # On the environment's own graph.
    invalid_action: str | None = None  # None keeps the environment's own rule.
    log: ArrivalLog | None = None
    time_limits: bool = False  # Whether they still end episodes.


def fixed_error(name: str) -> ValueError:
    return ValueError(f"{name} is fixed once the environment is made. Make another with the {name} that you want.")


class _Fixed:
    """An option that can be read, and that refuses another value. Reading it runs no code of ours."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, env: object, value: object) -> None:
        if vars(env).setdefault(self._name, value) != value:
            raise fixed_error(self._name)


class _SpecOfModel(EnvSpec):
    """A spec whose JSON holds the model itself, so that it opens on any machine."""

    def to_json(self) -> str:
        kwargs = self.kwargs | {"model": to_document(as_model(self.kwargs["model"]))}
        log: Any = kwargs.get("log")
        files = log if isinstance(log, list | tuple) else [log]
        if log is not None and not all(isinstance(each, str | os.PathLike) for each in files):
            raise ValueError("A spec's JSON cannot hold a log itself. Make the environment with the log's path.")
        if log is not None:
            kwargs["log"] = list(map(os.fspath, files)) if files is log else os.fspath(log)
        kwargs |= {key: str(kwargs[key]) for key in ("start", "end") if kwargs.get(key) is not None}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


class MatchingSettings:
    """The model and options of an environment. Those in `FIXED` cannot change.

    Attributes:
        resets_ignored: None in ordinary use. An evaluator sets it to 0 so that the queues outlast each episode: a
            reset is then counted here, and leaves them as they are, until a log has ended.
        first_phases: None in ordinary use. An evaluator sets where in the period its run starts, since a wrapper may
            not pass on the options of a reset.
    """

    model: Any = _Fixed()
    delta: Any = _Fixed()
    log: Any = _Fixed()
    start: Any = _Fixed()
    end: Any = _Fixed()
    action_mode: Any = _Fixed()
    render_mode: str | None
    _spec: EnvSpec | None = None
    resets_ignored: int | None = None
    first_phases: Array | None = None

    @property
    def invalid_action(self) -> str:
        return self._invalid_action

    @invalid_action.setter
    def invalid_action(self, rule: str) -> None:
        self._invalid_action = one_of(rule, "invalid_action", INVALID_ACTION_RULES)
        self._watching = False

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and (self.log is not None or not isinstance(spec.kwargs.get("model"), str | dict | None)):
            spec = _SpecOfModel(**{field.name: getattr(spec, field.name) for field in fields(spec) if field.init})
            if self.log is not None:
                spec.max_episode_steps = spec.kwargs.get("max_episode_steps")
        self._spec = spec

    def _configure(
        self,
        model: ModelLike,
        delta: float | None,
        action_mode: str,
        invalid_action: str | None,
        render_mode: str | None,
        log: Any,
        start: TimeLike,
        end: TimeLike,
    ) -> tuple[spaces.Box, spaces.Discrete]:
        """Check the options. Returns one environment's observation and action spaces."""
        if model is None:
            raise ModelError("This id needs model=: a Model, a Market, a scenario name or a model file.")
        model = as_model(model, delta)
        if log is not None:
            market = as_market(model, "log=")
            log = as_log(log, market, start, end)
        else:
            refuse_window(start, end)
        vars(self).update(
            model=model,
            delta=delta,
            log=log,
            start=start,
            end=end,
            action_mode=one_of(action_mode, "action_mode", ACTION_MODES),
        )
        self.invalid_action = "clip" if invalid_action is None else invalid_action
        self._watching = invalid_action is None
        self._masked_count = self._counted_from = self._actions_taken = 0
        self.render_mode = None if render_mode is None else one_of(render_mode, "render_mode", RENDER_MODES)
        self._actions = model.actions(action_mode)
        high = np.full(model.observation_size(action_mode), MAX_COUNT, dtype=np.float32)
        high[len(model.classes) :] = 1 if model.period else model.max_matches
        actions: Any = spaces.Discrete(len(self._actions))
        actions.made_for = model.fingerprint  # An agent saves its spaces, and so remembers its graph.
        return spaces.Box(np.zeros_like(high), high, dtype=np.float32), actions

    def _build(self) -> None:
        """Make the core, as it is before the first reset."""
        raise NotImplementedError

    def prepare_for(self, scoring: Scoring) -> None:
        """For the evaluators: start afresh, with no rendering."""
        vars(self).update(model=scoring.model, log=scoring.log)
        self.invalid_action = scoring.invalid_action or self.invalid_action
        self.render_mode = None
        self._build()

    def _start_phases(self, options: dict[str, Any], copies: int) -> Array | None:
        phase = options.get("phase")
        phases = None if phase is None else as_phases(self.model, phase, copies)
        return phases if self.first_phases is None else self.first_phases

    def _restarts(self, log_has_ended: bool) -> bool:
        """Whether a reset is to restart the queues."""
        if self.resets_ignored is None or log_has_ended:
            return True
        self.resets_ignored += 1
        return False

    def apply(self, function: Callable[..., Result], *arguments: object) -> Result:
        """For the evaluators, which can only call methods of an environment that lives in a worker process."""
        return function(self, *arguments)

    @property
    def matchings(self) -> Array:
        """The matching vector of each action, as (actions, classes)."""
        if self.action_mode == "flat":
            return self.model.matchings
        return self._actions.vectors(np.arange(len(self._actions)))

    def _count_masked(self, masked: int) -> None:
        """Clipping is silent, so a learner that never sees the mask seems to work. Say so, once."""
        self._masked_count += masked
        if self._masked_count >= MASKED_BATCH:
            if self._watching and self._masked_count > _MASKED_SHARE * (self._actions_taken - self._counted_from):
                self._watching = False
                warn(
                    f"More than {_MASKED_SHARE:.0%} of the recent actions were masked, and were clipped to what fits. "
                    "The agent probably does not get the mask: see ActionMaskObservation, and MaskableEvalCallback in "
                    "place of EvalCallback. If this is meant, make the environment with invalid_action='clip'."
                )
            self._masked_count = 0
            self._counted_from = self._actions_taken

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
