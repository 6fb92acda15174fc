"""What the single and the vector environment share: their options, spaces and messages."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from gym_matching.arguments import one_of
from gym_matching.envs import registration
from gym_matching.errors import ModelError
from gym_matching.files.document import to_document
from gym_matching.logs.lookup import as_log, refuse_window
from gym_matching.logs.reading.review import TimeLike
from gym_matching.logs.sources import LogLike
from gym_matching.lookup import ModelLike, as_market, as_model
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import ACTION_MODES, INVALID_ACTION_RULES
from gym_matching.model.log import ArrivalLog
from gym_matching.model.states import MAX_COUNT, as_phases
from gym_matching.support import Array, warn

Result = TypeVar("Result")
Value = TypeVar("Value")

RENDER_MODES = ["ansi", "rgb_array", "human"]
FIXED_OPTIONS = "model", "delta", "log", "start", "end", "action_mode"
"""The options that an environment's spaces and queues are built from, which therefore cannot change."""

_MASKED_BATCH = 128  # After this many masked actions, an environment works out what share of all actions they were.
_MASKED_SHARE = 0.25  # A larger share suggests that the agent does not get the mask.


class EvaluationSettings(NamedTuple):
    """How an environment runs while an agent is evaluated in it."""

    model: AnyModel  # It must have the environment's own graph.
    invalid_action: str | None = None  # None keeps the environment's own rule.
    log: ArrivalLog | None = None
    time_limits: bool = False  # Whether time limits still end episodes.


def fixed_option_message(name: str) -> str:
    return f"{name} is fixed once the environment is made. Make another with the {name} that you want."


class _FixedOption(Generic[Value]):
    """An attribute that refuses a new value. With no `__get__` at run time, it is as quick to read as a plain one."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, env: object, value: Value) -> None:
        if vars(env).setdefault(self._name, value) != value:
            raise ValueError(fixed_option_message(self._name))

    if TYPE_CHECKING:

        def __get__(self, env: object, owner: type | None = None) -> Value: ...


def _log_as_json(log: object) -> str | list[str]:
    """The path of a log's file, or those of its files."""
    if isinstance(log, str | os.PathLike):
        return os.fspath(log)
    if isinstance(log, list | tuple) and all(isinstance(file, str | os.PathLike) for file in log):
        return [os.fspath(file) for file in log]
    raise ValueError("A spec's JSON cannot hold a log itself. Make the environment with the log's path.")


def _warn_if_truncated(log: ArrivalLog) -> None:
    """The fallback for a version of Gymnasium in which an id's time limit cannot be lifted for a log."""
    limit = registration.EPISODE_STEPS
    if len(log) > limit and not registration.time_limit_spares_logs():
        warn(
            f"This log has {len(log):,} arrivals, and with this version of Gymnasium an environment id truncates each "
            f"episode at {limit:,} steps. To replay the whole log, make the environment with max_episode_steps=-1."
        )


class _SpecOfModel(EnvSpec):
    """A spec whose JSON holds the model itself, so that it opens on any machine."""

    def to_json(self) -> str:
        kwargs = self.kwargs | {"model": to_document(as_model(self.kwargs["model"]))}
        if kwargs.get("log") is not None:
            kwargs["log"] = _log_as_json(kwargs["log"])
        kwargs |= {key: str(kwargs[key]) for key in ("start", "end") if kwargs.get(key) is not None}
        return EnvSpec.to_json(replace(self, kwargs=kwargs))


class MatchingSettings:
    """The base of both environments: their model and options. Those in `FIXED_OPTIONS` cannot change.

    Attributes:
        chosen_invalid_action: The rule for masked actions that the user chose, or None if the default is in force.
        resets_ignored: None in ordinary use. An evaluator sets it to 0 so that the queues carry on from one episode to
            the next. A reset is then only counted here, and leaves the queues as they are, unless a log has ended.
        first_phases: None in ordinary use. An evaluator sets it to the phases at which its run starts, since a wrapper
            may not pass on the options of a reset.
    """

    model = _FixedOption[AnyModel]()
    delta = _FixedOption[float | None]()
    log = _FixedOption[ArrivalLog | None]()
    start = _FixedOption[TimeLike]()
    end = _FixedOption[TimeLike]()
    action_mode = _FixedOption[str]()
    metadata: dict[str, Any]
    render_mode: str | None
    chosen_invalid_action: str | None
    _spec: EnvSpec | None = None
    resets_ignored: int | None = None
    first_phases: Array | None = None

    @property
    def invalid_action(self) -> str:
        """What a masked action does: "clip", "noop" or "raise". It can be set."""
        return self._invalid_action

    @invalid_action.setter
    def invalid_action(self, rule: str) -> None:
        self._invalid_action = one_of(rule, "invalid_action", INVALID_ACTION_RULES)
        self.chosen_invalid_action = self._invalid_action
        self._warn_if_masked = False

    @property
    def spec(self) -> EnvSpec | None:
        """The spec from which Gymnasium can make this environment again, or None if it was not made from an id."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else self._portable(spec)

    def _portable(self, spec: EnvSpec) -> EnvSpec:
        """A spec that can be written as JSON even if the model is an object or a `Path`, or there is a log."""
        plain_model = isinstance(spec.kwargs.get("model"), str | dict | None)
        if plain_model and self.log is None:
            return spec
        portable = _SpecOfModel(**{field.name: getattr(spec, field.name) for field in fields(spec) if field.init})
        if self.log is not None:  # Only a limit that the user asked for applies to a log.
            portable.max_episode_steps = portable.kwargs.get("max_episode_steps")
        return portable

    def _configure(
        self,
        model: ModelLike | None,
        delta: float | None,
        action_mode: str,
        invalid_action: str | None,
        render_mode: str | None,
        log: LogLike | None,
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
            _warn_if_truncated(log)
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
        self.chosen_invalid_action = invalid_action
        self._warn_if_masked = invalid_action is None
        self.metadata = copy.deepcopy(self.metadata)  # Before version 1.4, Gymnasium's vector environments write to it.
        self._checked_seeds: set[int] = set()
        self._actions_taken = 0
        self._masked_count = 0
        self._counted_from = 0  # The value of `_actions_taken` when `_masked_count` was last 0.
        self.render_mode = None if render_mode is None else one_of(render_mode, "render_mode", RENDER_MODES)
        self._actions = model.actions(action_mode)
        high = np.full(model.observation_size(action_mode), MAX_COUNT, dtype=np.float32)
        # After the counts may come the phase, or in edge mode the number of matches left.
        high[len(model.classes) :] = 1 if model.period else model.max_matches
        actions: spaces.Discrete = spaces.Discrete(len(self._actions))
        vars(actions)["made_for"] = model.fingerprint  # An agent saves its spaces, and so remembers its graph.
        return spaces.Box(np.zeros_like(high), high, dtype=np.float32), actions

    def _build(self) -> None:
        """Make the queueing system, as it is before the first reset."""
        raise NotImplementedError

    def prepare_for(self, scoring: EvaluationSettings) -> None:
        """For evaluators only: start afresh with these settings, and with no rendering."""
        vars(self).update(model=scoring.model, log=scoring.log)
        self.invalid_action = scoring.invalid_action or self.invalid_action
        self.render_mode = None
        self._build()

    def _start_phases(self, phase: object, copies: int) -> Array | None:
        """The phase at which each copy starts, from the reset option `phase`, unless an evaluator has chosen them."""
        phases = None if phase is None else as_phases(self.model, phase, copies)
        return phases if self.first_phases is None else self.first_phases

    def _check_seed(self, seed: int | None) -> None:
        """Warn, once for each seed, if what it draws for a log is correlated with the log itself."""
        if self.log is None or seed is None or seed in self._checked_seeds:
            return
        from gym_matching.engine.independence import check_seed  # It loads SciPy, which only a log needs here.

        self._checked_seeds.add(seed)
        check_seed(as_market(self.model, "log="), self.log, seed)

    def _reset_restarts_queues(self, log_has_ended: bool) -> bool:
        """Whether a reset is to restart the queues. If not, it is counted in `resets_ignored`."""
        if self.resets_ignored is None or log_has_ended:
            return True
        self.resets_ignored += 1
        return False

    def apply(self, function: Callable[..., Result], *arguments: object) -> Result:
        """For evaluators only: call `function` on this environment, which may live in a worker process."""
        return function(self, *arguments)

    @property
    def matchings(self) -> Array:
        """How many items of each class each action takes, as an (actions, classes) array."""
        if self.action_mode == "flat":
            return self.model.matchings
        return self._actions.vectors(np.arange(len(self._actions)))

    def _count_masked(self, masked: int) -> None:
        """Clipping is silent, so a learner that never sees the mask seems to work. Say so, once."""
        self._masked_count += masked
        if self._masked_count < _MASKED_BATCH:
            return
        recent_actions = self._actions_taken - self._counted_from
        if self._warn_if_masked and self._masked_count > _MASKED_SHARE * recent_actions:
            self._warn_if_masked = False
            warn(
                f"More than {_MASKED_SHARE:.0%} of the recent actions were masked, and were clipped to their feasible "
                "matches. The agent probably does not get the mask: see ActionMaskObservation, and "
                "MaskableEvalCallback in place of EvalCallback. If this is intended, make the environment with "
                "invalid_action='clip'."
            )
        self._masked_count = 0
        self._counted_from = self._actions_taken

    def _out_of_range_error(self, action: object) -> ValueError:
        return ValueError(f"The action {action!r} is not an integer from 0 to {len(self._actions) - 1}.")

    def _masked_action_error(self, action: int, state: Sequence[int] | Array) -> ValueError:
        return ValueError(
            f"The action {action} is not feasible in the state {self.model.state_text(np.array(state))}. "
            "Choose from info['action_mask'], or make the environment with invalid_action='clip'."
        )


def checked_reset_options(options: Mapping[str, Value] | None, *known: str) -> Mapping[str, Value]:
    """The options of a reset, after checking that each is one of those `known`."""
    if not options:
        return {}
    for key in options:
        one_of(key, "reset option", known)
    return options
