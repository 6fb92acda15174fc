"""Wrappers for learning, each for a single environment and, with the prefix `Vector`, for a vector one.

Stack them innermost first: `Safeguard`, `WorkloadShaping`, `FeatureObservation`, `ActionMaskObservation`.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.core import ActType, ObsType
from gymnasium.vector.utils import batch_space

from gym_matching.arguments import one_of
from gym_matching.envs.safeguard import Safeguard, VectorSafeguard
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.systems import Info, add_step_info, vector_info
from gym_matching.envs.vector import MatchingVectorEnv, Seeds, reset_inner
from gym_matching.lookup import as_model, as_slotted_model
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import MASK_LAYOUTS, MaskLayout
from gym_matching.shaping.expected_cost import ExpectedCost
from gym_matching.shaping.workload import VALUES, FeatureMap, ShapedCost
from gym_matching.support import Array, warn

if TYPE_CHECKING:
    from gym_matching.relaxations.afterstate_value import AfterstateValue
    from gym_matching.relaxations.prices import Prices

    Values: TypeAlias = str | AfterstateValue | Prices

Observations: TypeAlias = Array | dict[str, Array]

__all__ = [
    "ActionMaskObservation",
    "FeatureObservation",
    "Safeguard",
    "VectorActionMaskObservation",
    "VectorFeatureObservation",
    "VectorSafeguard",
    "VectorWorkloadShaping",
    "WorkloadShaping",
]


def _feature_space(feature_map: FeatureMap, given: spaces.Space, bare: spaces.Space) -> spaces.Box:
    if given != bare or not isinstance(given, spaces.Box):
        raise ValueError("The feature map needs bare observations. Put it inside other observation wrappers.")
    # The features of the counts come first. They are never negative, and grow with the counts. The others are signed.
    signed_high = np.array(feature_map.signed_limits)
    without_workloads = FeatureMap(feature_map.model, [])
    largest = without_workloads(given.high)
    counts_high = largest[: len(largest) - len(without_workloads.signed_limits)]
    low = np.r_[np.zeros_like(counts_high), -signed_high]
    high = np.r_[counts_high, signed_high]
    return spaces.Box(low.astype(np.float32), high.astype(np.float32))


# The imports inside the next functions load Numba, which the paper's values do without.


def _afterstate_value(model: AnyModel, values: "Values") -> "AfterstateValue | None":
    """The value function that `values` stands for, or None for the paper's values."""
    if isinstance(values, str) and one_of(values, "values", VALUES) == "paper":
        return None
    from gym_matching.relaxations.afterstate_value import AfterstateValue, standard_afterstate_value

    slotted = as_slotted_model(model, "values='joint'", "the default")
    return values if isinstance(values, AfterstateValue) else standard_afterstate_value(slotted)


def _features_from_values(model: AnyModel, values: "Values") -> FeatureMap:
    value = _afterstate_value(model, values)
    if value is None:
        return FeatureMap(model)
    from gym_matching.shaping.joint import JointFeatures

    return JointFeatures(value)


@singledispatch
def _features(model: AnyModel, values: "Values") -> FeatureMap:
    return _features_from_values(model, values)


@_features.register(Market)
def _market_features(model: Market, values: "Values") -> FeatureMap:
    if not isinstance(values, tuple):  # `Prices` is the only tuple among the values.
        return _features_from_values(model, values)
    from gym_matching.shaping.prices import PricedFeatures

    return PricedFeatures(model, values)


@singledispatch
def _shaped_cost(model: AnyModel, values: "Values", has_log: bool) -> Callable[..., Array] | None:
    """The function from the fields of a `Decision` to its shaped cost, or None if the reward must stay as it is."""
    value = _afterstate_value(model, values)
    if value is None:
        return ShapedCost(model)
    from gym_matching.shaping.joint import JointCost

    return JointCost(value)


@_shaped_cost.register(Market)
def _market_shaped_cost(model: Market, values: "Values", has_log: bool) -> Callable[..., Array] | None:
    if isinstance(values, tuple):
        from gym_matching.shaping.prices import PricedCost

        return PricedCost(model, values)
    _afterstate_value(model, values)  # In a market, this refuses any values but the default.
    if has_log:
        warn("A log does not follow the market's rates, so shaping leaves its reward as it is.")
        return None
    if not model.is_exponential:
        warn(
            "The counts do not determine a step's mean cost unless patience is exponential, so shaping leaves the "
            "reward as it is. Leave the shaping out."
        )
        return None
    return ExpectedCost(model)


def _layout(library: str) -> MaskLayout:
    return MASK_LAYOUTS[one_of(str(library).casefold(), "library", MASK_LAYOUTS)]


def _with_matching_mask_type(info: Info, layout: MaskLayout) -> Info:
    """TorchRL writes `info` over the observation, so a mask of the same name there must have the same type."""
    if layout != MASK_LAYOUTS["torchrl"]:
        return info
    return info | {"action_mask": info["action_mask"].astype(bool)}


def _masked_space(observations: spaces.Space, actions: spaces.Space, layout: MaskLayout) -> spaces.Dict:
    count = spaces.flatdim(actions)
    masks = spaces.MultiBinary(count) if layout.dtype is np.int8 else spaces.Box(0, 1, (count,), layout.dtype)
    return spaces.Dict({layout.observation: observations, layout.mask: masks})


class FeatureObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Replace the counts by well-scaled features of them and of the workloads.

    Each count x gives log(1 + x)/2, min(x, 4)/4 and min(x, 1). Each tight set of demand classes, with workload w and
    threshold τ, gives w/τ clipped to ±3, and tanh((w + τ)/2). With `values="joint"`, the sets are the most costly
    closed sets, and each edge adds what one match on it gains according to the joint relaxation.

    Args:
        env: A single matching environment, with no other observation wrapper.
        values: "paper" for the workload relaxation of each tight set, or "joint" for the joint relaxation, which suits
            a model with several bottlenecks. A market takes only the default.

    Raises:
        ValueError: If the observations are already wrapped, or `values` is unknown.
        ModelError: If `values` is "joint" and the model is a market.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import FeatureObservation
        >>> env = FeatureObservation(gym.make("BipartiteMatching-N-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape
        (14,)
    """

    def __init__(self, env: gym.Env, values: str = "paper") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, values=values)
        super().__init__(env)
        self.feature_map = _features(as_model(env), values)
        bare = env.unwrapped.observation_space
        self.observation_space = _feature_space(self.feature_map, env.observation_space, bare)

    def observation(self, observation: Array) -> Array:
        return self.feature_map(observation)

    def of_states(self, observations: Array, masks: Array) -> Array:
        # The same for a batch, with no environment. `evaluate` needs this method to cache an agent's decisions.
        return self.feature_map(observations)


class ActionMaskObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observe a dict of the observation and its mask, in the layout that `library` expects.

    - "gymnasium": the keys are `observation` and `action_mask`, and the mask is int8.
    - "tianshou": the keys are `obs` and `mask`, and the mask is bool.
    - "torchrl": the keys are `observation` and `action_mask`, and the mask is bool.
    - "rllib": the keys are `observations` and `action_mask`, and the mask is float32.

    Args:
        env: A single matching environment, under any wrappers.
        library: "gymnasium", "tianshou", "torchrl" or "rllib".

    Raises:
        ValueError: If `library` is unknown.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import ActionMaskObservation
        >>> env = ActionMaskObservation(gym.make("BipartiteMatching-N-v0"), "tianshou")
        >>> observation, info = env.reset(seed=0)
        >>> sorted(observation)
        ['mask', 'obs']
    """

    def __init__(self, env: gym.Env, library: str = "gymnasium") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, library=library)
        super().__init__(env)
        self.layout = _layout(library)
        self.observation_space = _masked_space(env.observation_space, env.action_space, self.layout)

    def observation(self, observation: Array) -> dict[str, Array]:
        mask = self.get_wrapper_attr("action_masks")().astype(self.layout.dtype)
        return {self.layout.observation: observation, self.layout.mask: mask}

    def of_states(self, observations: Array, masks: Array) -> dict[str, Array]:
        return {self.layout.observation: observations, self.layout.mask: masks.astype(self.layout.dtype)}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[dict[str, Array], Info]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, _with_matching_mask_type(info, self.layout)

    def step(self, action: int) -> tuple[dict[str, Array], SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, _with_matching_mask_type(info, self.layout)


class WorkloadShaping(gym.Wrapper[ObsType, ActType, ObsType, ActType], gym.utils.RecordConstructorArgs):
    """Shape the reward so that a match's long-term effect on the workloads is charged at once.

    The reward becomes −[c·Q + Σ (E ĥ(next W) − ĥ(W))], with one term for each tight set, where W is the set's workload
    and ĥ is the value function of its relaxation. The long-run mean is that of −c·X plus the constant c·α. A
    cross-match otherwise pays off thousands of slots later, so with shaping an ordinary discount suffices.
    `info["unshaped_reward"]` keeps the original reward. Shaping uses knowledge of the model, so say whether your
    results used it.

    A market has no workload. There the reward is replaced by its mean given the decision, which only removes noise.
    With a log, or with patience that is not exponential, that mean is unknown. The wrapper then warns, and leaves the
    reward as it is.

    Args:
        env: A single matching environment.
        values: "paper" for the workload relaxation of each tight set, or "joint" for the joint relaxation, which suits
            a model with several bottlenecks. A market takes only the default.

    Raises:
        ValueError: If `env` is not a single matching environment, or `values` is unknown.
        ModelError: If `values` is "joint" and the model is a market.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import WorkloadShaping
        >>> env = WorkloadShaping(gym.make("BipartiteMatching-N-v0"))
        >>> observation, info = env.reset(seed=0, options={"state": [1, 0, 1, 0]})
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> info["unshaped_reward"]
        -6.0
    """

    def __init__(self, env: gym.Env, values: str = "paper") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, values=values)
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingEnv):
            raise ValueError("WorkloadShaping wraps a single matching environment, as gym.make returns it.")
        self._bare = env.unwrapped
        self._cost = _shaped_cost(self._bare.model, values, self._bare.log is not None)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ObsType, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"unshaped_reward": 0.0}

    def step(self, action: ActType) -> tuple[ObsType, SupportsFloat, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        shaped = -float(self._cost(*self._bare.last_decision)) if self._cost else reward
        return observation, shaped, terminated, truncated, info | {"unshaped_reward": reward}


class _VectorObservation(gym.vector.VectorWrapper):
    """The base of the vector observation wrappers. Unlike Gymnasium's, it sees masks, in every autoreset mode."""

    _masks: Array = np.zeros((), dtype=np.int8)
    layout = MASK_LAYOUTS["gymnasium"]

    def _set_space(self, space: spaces.Space) -> None:
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def of_states(self, observations: Array, masks: Array) -> Observations:
        # What the wrapper makes of these observations and masks. It must not depend on the environment's state.
        raise NotImplementedError

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Observations, Info]:
        observations, info = reset_inner(self.env, seed, options)
        # After a partial reset, Gymnasium's own vector environments report only the masks that are new.
        self._masks = np.where(info["_action_mask"][:, None], info["action_mask"], self._masks)
        return self.of_states(observations, self._masks), _with_matching_mask_type(info, self.layout)

    def step(self, actions: Array) -> tuple[Observations, Array, Array, Array, Info]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._masks = info["action_mask"]
        restarted = np.flatnonzero(info["_final_obs"]) if "_final_obs" in info else ()
        for k in restarted:
            info["final_obs"][k] = self.of_states(info["final_obs"][k], info["final_info"]["action_mask"][k])
        info = _with_matching_mask_type(info, self.layout)
        return self.of_states(observations, self._masks), rewards, terminated, truncated, info


class VectorFeatureObservation(_VectorObservation):
    """`FeatureObservation` for a vector environment.

    Args:
        env: A vector of matching environments, with no other observation wrapper.
        values: "paper" for the workload relaxation of each tight set, or "joint" for the joint relaxation, which suits
            a model with several bottlenecks. A market takes only the default.

    Raises:
        ValueError: If the observations are already wrapped, or `values` is unknown.
        ModelError: If `values` is "joint" and the model is a market.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import VectorFeatureObservation
        >>> env = VectorFeatureObservation(gym.make_vec("BipartiteMatching-N-v0", 2))
        >>> observations, info = env.reset(seed=0)
        >>> observations.shape
        (2, 14)
    """

    def __init__(self, env: gym.vector.VectorEnv, values: "Values" = "paper") -> None:
        super().__init__(env)
        self.feature_map = _features(as_model(env), values)
        bare = env.unwrapped.single_observation_space
        self._set_space(_feature_space(self.feature_map, env.single_observation_space, bare))

    def of_states(self, observations: Array, masks: Array) -> Array:
        return self.feature_map(observations)


class VectorActionMaskObservation(_VectorObservation):
    """`ActionMaskObservation` for a vector environment.

    Args:
        env: A vector of matching environments, under any wrappers.
        library: "gymnasium", "tianshou", "torchrl" or "rllib".

    Raises:
        ValueError: If `library` is unknown.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import VectorActionMaskObservation
        >>> env = VectorActionMaskObservation(gym.make_vec("BipartiteMatching-N-v0", 2))
        >>> observations, info = env.reset(seed=0)
        >>> observations["action_mask"].shape
        (2, 35)
    """

    def __init__(self, env: gym.vector.VectorEnv, library: str = "gymnasium") -> None:
        super().__init__(env)
        self.layout = _layout(library)
        self._set_space(_masked_space(env.single_observation_space, env.single_action_space, self.layout))

    def of_states(self, observations: Array, masks: Array) -> dict[str, Array]:
        return {self.layout.observation: observations, self.layout.mask: masks.astype(self.layout.dtype)}


class VectorWorkloadShaping(gym.vector.VectorWrapper):
    """`WorkloadShaping` for the native vector environment.

    Args:
        env: What `gym.make_vec` returns by default, under any wrappers.
        values: "paper" for the workload relaxation of each tight set, or "joint" for the joint relaxation, which suits
            a model with several bottlenecks. A market takes only the default.

    Raises:
        ValueError: If `env` is not the native vector environment, or `values` is unknown.
        ModelError: If `values` is "joint" and the model is a market.

    Example:
        >>> import gymnasium as gym
        >>> from gym_matching.envs.wrappers import VectorWorkloadShaping
        >>> env = VectorWorkloadShaping(gym.make_vec("BipartiteMatching-N-v0", 2))
        >>> observations, info = env.reset(seed=0, options={"state": [1, 0, 1, 0]})
        >>> observations, rewards, terminated, truncated, info = env.step([1, 1])
        >>> info["unshaped_reward"].tolist()
        [-6.0, -2.0]
    """

    def __init__(self, env: gym.vector.VectorEnv, values: "Values" = "paper") -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingVectorEnv):
            raise ValueError(
                "VectorWorkloadShaping wraps the native vector environment. "
                "With another vectorization_mode, pass wrappers=[WorkloadShaping] to gym.make_vec."
            )
        self._bare = env.unwrapped
        self._cost = _shaped_cost(self._bare.model, values, self._bare.log is not None)

    def step(self, actions: Array) -> tuple[Observations, Array, Array, Array, Info]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        shaped = rewards
        if self._cost is not None:
            shaped = np.where(self._bare.acted, -self._cost(*self._bare.last_decision), 0.0)
        add_step_info(info, len(rewards), unshaped_reward=rewards)
        return observations, shaped, terminated, truncated, info

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Observations, Info]:
        observations, info = reset_inner(self.env, seed, options)
        return observations, info | vector_info(info["_action_mask"], unshaped_reward=np.zeros(self.num_envs))
