"""What the class of a wrapper says about its effect. Whatever it leaves open is found by running the wrapper."""

import gymnasium as gym

from gym_matching.envs import wrappers
from gym_matching.envs.safeguard import Safeguard, VectorSafeguard
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.training import ScaledReward
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.interop.layers import Layer, inner_layers, is_for_training
from gym_matching.interop.libraries import FRAME_STACKS, TRANSPARENT, is_exactly, is_vec_normalize

_OUR_TRANSPARENT_LAYERS = (
    MatchingEnv,
    MatchingVectorEnv,
    Safeguard,
    VectorSafeguard,
    ScaledReward,
    wrappers.WorkloadShaping,
    wrappers.VectorWorkloadShaping,
)
OUR_OBSERVATION_WRAPPERS = (
    wrappers.FeatureObservation,
    wrappers.ActionMaskObservation,
    wrappers.VectorFeatureObservation,
    wrappers.VectorActionMaskObservation,
)


def inherits_step_and_reset(layer: Layer, *bases: type[gym.Wrapper | gym.vector.VectorWrapper]) -> bool:
    """Whether a layer steps and resets just as one of these base classes of Gymnasium does."""
    own = type(layer)
    return any(isinstance(layer, base) and own.step is base.step and own.reset is base.reset for base in bases)


def is_transparent(layer: Layer) -> bool:
    """Whether a layer is known to leave observations and actions alone."""
    if is_vec_normalize(layer):
        return not layer.norm_obs
    return (
        type(layer) in _OUR_TRANSPARENT_LAYERS
        or is_exactly(layer, *TRANSPARENT)
        or is_for_training(layer)
        or inherits_step_and_reset(layer, gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    )


def may_change_actions(layer: Layer) -> bool:
    """Whether this is a wrapper whose class does not show that it passes each action on."""
    passes_actions_on = (
        is_transparent(layer)
        or type(layer) in OUR_OBSERVATION_WRAPPERS
        or is_vec_normalize(layer)
        or is_exactly(layer, *FRAME_STACKS)
        or inherits_step_and_reset(layer, gym.ObservationWrapper, gym.vector.VectorObservationWrapper)
    )
    return bool(inner_layers(layer)) and not passes_actions_on
