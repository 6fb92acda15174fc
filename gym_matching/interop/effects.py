"""What a user's wrappers do to observations and actions, and so how an agent behind them can be evaluated.

An agent's decisions can be cached only if its observation is a function of the state. The classes of the wrappers
suggest that function, and a trial run through the real wrappers must then agree with it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from gym_matching.envs import wrappers
from gym_matching.envs.common import EvaluationSettings
from gym_matching.envs.safeguard import Safeguard, VectorSafeguard
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.training import ExploringStarts
from gym_matching.interop.action_watch import Numbering
from gym_matching.interop.layers import (
    Layer,
    duplicate,
    is_bare,
    layers_of_first_row,
    single_observation_space,
)
from gym_matching.interop.libraries import FRAME_STACKS, is_exactly, is_vec_normalize
from gym_matching.interop.scoring_mode import scoring_mode
from gym_matching.interop.spaces import Batch, all_close, row_of, stacked
from gym_matching.interop.stepper import EnvStepper
from gym_matching.interop.trials import TrialStep, run_trial
from gym_matching.interop.wrapper_classes import (
    OUR_OBSERVATION_WRAPPERS,
    inherits_step_and_reset,
    is_transparent,
    may_change_actions,
)
from gym_matching.model import AnyModel
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array

Transform: TypeAlias = Callable[[Any, Array], Batch]
"""What one layer makes of a batch of observations, given their masks. Each layer takes its own kind of batch."""


@dataclass(frozen=True)
class WrapperEffects:
    """What lies between the bare environment and an agent.

    Attributes:
        env: The environment, with its wrappers.
        transforms: The functions that turn bare observations into the agent's, in order. None if none were found.
        unknown_wrappers: The names of the wrappers whose effect is not known from their class.
        runs_user_code: Whether an observation wrapper is not one of ours.
        same_observations: Whether the wrappers leave observations as they are.
        same_actions: Whether they leave actions and masks as they are.
        gets_bare_observations: Whether the agent is given the bare observation in spite of the wrappers.
        time_limits: Whether episodes must end as in training, because the agent may see the time within one.
        safeguard_rule: The rule of a safeguard among the wrappers.
        space: The space that the agent's observations are declared to lie in.
        feature_model: The model whose rates and costs a feature wrapper was built from, if there is one.
        action_wrappers: The names of the wrappers that may change actions, to judge by their class.
        numberings: What the trial showed of each such wrapper, by its position among all the layers.
        restricting_wrappers: The names of those that the trial showed to override actions, or to forbid some.
    """

    env: Layer
    transforms: list[Transform] | None
    unknown_wrappers: tuple[str, ...] = ()
    runs_user_code: bool = False
    same_observations: bool = True
    same_actions: bool = True
    gets_bare_observations: bool = False
    time_limits: bool = True
    safeguard_rule: SafeguardRule | None = None
    space: gym.Space | None = None
    feature_model: AnyModel | None = None
    action_wrappers: tuple[str, ...] = ()
    numberings: Mapping[int, Numbering] = field(default_factory=dict)
    restricting_wrappers: tuple[str, ...] = ()

    def skipping_observation_wrappers(self, transforms: list[Transform]) -> "WrapperEffects":
        """For an agent that takes what `transforms` make of the bare observation. Its actions are still wrapped."""
        skipping = replace(self, gets_bare_observations=True, space=None, feature_model=None)
        if not self.same_actions:
            return replace(skipping, transforms=None)
        return replace(
            skipping,
            transforms=transforms,
            unknown_wrappers=self.action_wrappers,  # One of them may change an action too rarely for the trial.
            runs_user_code=False,
            same_observations=True,
        )

    @property
    def fully_known(self) -> bool:
        """Whether `transforms` can stand in for the wrappers."""
        return self.transforms is not None and not self.unknown_wrappers

    @property
    def changes_nothing(self) -> bool:
        return self.same_observations and self.same_actions


def no_wrappers(model: AnyModel, action_mode: str) -> WrapperEffects:
    return WrapperEffects(MatchingEnv(model, action_mode=action_mode), [])


def apply_transforms(transforms: Sequence[Transform], observations: Batch, masks: Array) -> Batch:
    for transform in transforms:
        observations = transform(observations, masks)
    return observations


def analyse_wrappers(env: Layer, model: AnyModel) -> WrapperEffects:
    """Find what the wrappers of `env` do. It is left as it was."""
    layers = layers_of_first_row(env)
    if all(map(is_transparent, layers)) and is_bare(layers[-1]) and not _wrappers_with_own_masks(layers):
        return WrapperEffects(env, [], safeguard_rule=_safeguard_rule(layers))

    with scoring_mode(env, EvaluationSettings(model, "clip")) as prepared:
        layers = layers_of_first_row(duplicate(prepared))  # Copies, whose normalisers stay frozen afterwards.
        stepper = EnvStepper(prepared)
        watch = stepper.watch_actions({})
        trial = run_trial(model, [stepper])
    bare = np.array([step.bare for step in trial])
    wrapped = stacked([step.wrapped for step in trial], single_observation_space(layers[0]))
    masks = model.action_masks(bare)
    safeguard_rule = _safeguard_rule(layers)
    same_masks = all_close(stacked([step.mask for step in trial]), masks)
    actions_unchanged = _actions_unchanged(model, trial, safeguard_rule)
    same_actions = same_masks and actions_unchanged
    forbidding = _wrappers_with_own_masks(layers) if actions_unchanged and not same_masks else []

    active = [layer for layer in reversed(layers) if not is_transparent(layer)]
    transforms = [transform for layer in active if (transform := _transform_of(layer))]
    confirmed = same_actions and _reproduces(transforms, bare, masks, wrapped)
    unknown = [type(layer).__name__ for layer in active if not (confirmed and _transform_of(layer))]
    return WrapperEffects(
        env,
        transforms if confirmed else None,
        unknown_wrappers=(*unknown, *_wrappers_with_own_masks(layers)),
        runs_user_code=any(map(_is_foreign_observation_wrapper, active)),
        same_observations=all_close(wrapped, bare),
        same_actions=same_actions,
        time_limits=not active or not all(map(_ignores_episode_time, active)),
        safeguard_rule=safeguard_rule,
        space=_declared_space(layers),
        feature_model=_feature_model(layers),
        action_wrappers=tuple(type(layer).__name__ for layer in layers if may_change_actions(layer)),
        numberings=watch.numberings(),
        restricting_wrappers=(*watch.overriding_wrappers(), *forbidding),
    )


def _actions_unchanged(model: AnyModel, trial: list[TrialStep], safeguard_rule: SafeguardRule | None) -> bool:
    """Whether every action of the trial reached the bare environment, except where a safeguard may have acted."""
    for step in trial:
        # In edge mode, some items may have been matched since the start of the slot, when the safeguard took over.
        most_items_at_start = step.bare.sum() + 2 * model.max_matches
        safeguarded = safeguard_rule is not None and most_items_at_start > safeguard_rule.most_items
        if not step.action_unchanged and not safeguarded:
            return False
    return True


def _reproduces(transforms: list[Transform], bare: Array, masks: Array, wrapped: Batch) -> bool:
    """Whether the transforms give the wrapped observations of the trial.

    They get them in reverse order, and after the trial has ended, so one that reads its past or its environment fails.
    """
    try:
        in_reverse = apply_transforms(transforms, bare[::-1].copy(), masks[::-1])
        return all_close(row_of(in_reverse, np.s_[::-1]), wrapped)
    except Exception:
        return False


def _is_foreign_observation_wrapper(layer: Layer) -> bool:
    return isinstance(layer, gym.ObservationWrapper) and not isinstance(layer, OUR_OBSERVATION_WRAPPERS)


def _row_by_row(wrapper: gym.ObservationWrapper, observations: Batch, masks: Array) -> Batch:
    rows = [wrapper.observation(row_of(observations, row)) for row in range(len(masks))]
    return stacked(rows, wrapper.observation_space)


def _transform_of(layer: Layer) -> Transform | None:
    """What a layer does to observations, if its class says so."""
    if isinstance(layer, OUR_OBSERVATION_WRAPPERS) and type(layer) in OUR_OBSERVATION_WRAPPERS:  # No subclass.
        return layer.of_states
    if is_vec_normalize(layer):
        normalize = layer.normalize_obs
        return lambda observations, masks: normalize(observations)
    if isinstance(layer, gym.ObservationWrapper) and inherits_step_and_reset(layer, gym.ObservationWrapper):
        return partial(_row_by_row, layer)
    return None


def _ignores_episode_time(layer: Layer) -> bool:
    """Whether a layer does nothing at the end of an episode, or only empties its stack of recent observations."""
    return (
        _transform_of(layer) is not None
        or inherits_step_and_reset(layer, gym.ActionWrapper)
        or is_exactly(layer, *FRAME_STACKS)
    )


def _safeguard_rule(layers: list[Layer]) -> SafeguardRule | None:
    """The rule of the safeguard that takes over first, if there is any."""
    safeguards = [layer for layer in layers if isinstance(layer, Safeguard | VectorSafeguard)]
    first = min(safeguards, key=lambda layer: layer.safeguard_rule.limit, default=None)
    if first is None:
        return None
    if any(isinstance(layer, ExploringStarts) for layer in layers):
        return first.safeguard_rule  # That of `training_env` belongs to the agent, as in those that we train.
    return replace(first.safeguard_rule, wrapper=type(first).__name__)


def _feature_model(layers: list[Layer]) -> AnyModel | None:
    for layer in layers:
        if isinstance(layer, wrappers.FeatureObservation | wrappers.VectorFeatureObservation):
            return layer.feature_map.model
    return None


def _declared_space(layers: list[Layer]) -> gym.Space | None:
    """None under `VecNormalize`, which declares the space of its input and not that of its output."""
    if any(is_vec_normalize(layer) and layer.norm_obs for layer in layers):
        return None
    return single_observation_space(layers[0])


def _wrappers_with_own_masks(layers: list[Layer]) -> list[str]:
    """The names of the wrappers that define `action_masks`, and do not merely forward it."""
    return [
        type(wrapper).__name__
        for wrapper in layers[:-1]
        if "action_masks" in vars(wrapper) or hasattr(type(wrapper), "action_masks")
    ]
