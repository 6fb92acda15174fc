"""Wrappers for learning, each for a single environment and, with the prefix `Vector`, for a vector one.

Stack them innermost first: `Safeguard`, `WorkloadShaping`, `FeatureObservation`, `ActionMaskObservation`.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space

from gym_matching.arguments import one_of
from gym_matching.envs.common import MatchingSettings
from gym_matching.envs.cores import vector_info
from gym_matching.envs.safeguard import Safeguard, VectorSafeguard
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.vector import MatchingVectorEnv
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
    signed = np.array(feature_map.signed_limits)
    plain = FeatureMap(feature_map.model, [])
    largest = plain(given.high)
    counts = largest[: len(largest) - len(plain.signed_limits)]
    return spaces.Box(np.r_[0 * counts, -signed].astype(np.float32), np.r_[counts, signed].astype(np.float32))


def _guide(model: AnyModel, values: "Values") -> "AfterstateValue | None":
    """None for the paper's values."""
    if isinstance(values, str) and one_of(values, "values", VALUES) == "paper":
        return None
    from gym_matching.relaxations.afterstate_value import (  # This and `guided_learning` load the compiler.
        AfterstateValue,
        standard_afterstate_value,
    )

    slotted = as_slotted_model(model, "values='joint'", "the default")
    return values if isinstance(values, AfterstateValue) else standard_afterstate_value(slotted)


def _features(model: AnyModel, values: "Values") -> FeatureMap:
    if isinstance(model, Market) and isinstance(values, tuple):
        from gym_matching.shaping.prices import PricedFeatures

        return PricedFeatures(model, values)
    if guide := _guide(model, values):
        from gym_matching.shaping.joint import JointFeatures

        return JointFeatures(guide)
    return FeatureMap(model)


def _shaped_cost(bare: MatchingSettings, values: "Values") -> Callable[..., Array] | None:
    """None where the reward must stay as it is."""
    if isinstance(bare.model, Market) and isinstance(values, tuple):
        from gym_matching.shaping.prices import PricedCost

        return PricedCost(bare.model, values)
    if guide := _guide(bare.model, values):
        from gym_matching.shaping.joint import JointCost

        return JointCost(guide)
    if bare.log is not None:
        warn("A log does not follow the market's rates, so shaping leaves its reward as it is.")
        return None
    if isinstance(bare.model, Market) and not bare.model.is_exponential:
        warn(
            "The counts do not tell a step's mean cost unless patience is exponential, so shaping leaves the reward "
            "as it is. Leave the shaping out."
        )
        return None
    return ExpectedCost(bare.model) if isinstance(bare.model, Market) else ShapedCost(bare.model)


def _layout(library: str) -> MaskLayout:
    return MASK_LAYOUTS[one_of(str(library).casefold(), "library", MASK_LAYOUTS)]


def _agreeing(info: dict[str, Any], layout: MaskLayout) -> dict[str, Any]:
    """TorchRL writes `info` over the observation, so a mask of the same name there must have the same type."""
    return info | {"action_mask": info["action_mask"].astype(bool)} if layout == MASK_LAYOUTS["torchrl"] else info


def _masked_space(observations: spaces.Space, actions: Any, layout: MaskLayout) -> spaces.Dict:
    count = int(actions.n)
    masks = spaces.MultiBinary(count) if layout.dtype is np.int8 else spaces.Box(0, 1, (count,), layout.dtype)
    return spaces.Dict({layout.observation: observations, layout.mask: masks})


class FeatureObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Replace the counts by well-scaled features of them and of each tight workload.

    For each count x: log(1 + x)/2, min(x, 4)/4 and min(x, 1). Then for each tight set: w/τ* clipped
    to ±3, and tanh((w + τ*)/2). With `values="joint"`, the sets are the dearest closed ones, and each edge adds what
    one match on it gains by the joint relaxation.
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
        """The same for a batch, with no environment. `evaluate` uses it to remember an agent's decisions."""
        return self.feature_map(observations)


class ActionMaskObservation(gym.ObservationWrapper, gym.utils.RecordConstructorArgs):
    """Observe a dict of the observation and its mask, in the layout that `library` expects.

    | `library` | keys | mask |
    |---|---|---|
    | "gymnasium" | `observation`, `action_mask` | int8 |
    | "tianshou" | `obs`, `mask` | bool |
    | "torchrl" | `observation`, `action_mask` | bool |
    | "rllib" | `observations`, `action_mask` | float32 |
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

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, _agreeing(info, self.layout)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, _agreeing(info, self.layout)


class WorkloadShaping(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Reward −[c·Q + Σ (E ĥ(next W) − ĥ(W))], with one term for each tight set.

    Its long-run mean is that of −c·X plus c·α, but a cross-match is charged at once, so an ordinary
    discount suffices. It uses knowledge of the model: say so when you report results.
    `info["unshaped_reward"]` keeps the reward that it replaces. With `values="joint"`, the joint relaxation's value
    function stands in for ĥ, which suits a model with several bottlenecks.

    A market has no workload. There the reward is replaced by its mean given the decision, which only removes noise.
    Over a log, or with patience that is not exponential, that mean is unknown, and the reward stays as it is.
    """

    def __init__(self, env: gym.Env, values: str = "paper") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, values=values)
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingEnv):
            raise ValueError("WorkloadShaping wraps a single matching environment, as gym.make returns it.")
        self._bare = env.unwrapped
        self._cost = _shaped_cost(env.unwrapped, values)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"unshaped_reward": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        shaped = -float(self._cost(*self._bare.last_decision)) if self._cost else reward
        return observation, shaped, terminated, truncated, info | {"unshaped_reward": reward}


class _VectorObservation(gym.vector.VectorWrapper):
    """Unlike Gymnasium's base class, this one passes `info` on, and serves every autoreset mode."""

    _masks: Array = np.zeros((), dtype=np.int8)
    layout = MASK_LAYOUTS["gymnasium"]

    def _set_space(self, space: spaces.Space) -> None:
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def of_states(self, observations: Any, masks: Array) -> Any:
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        # After a partial reset, Gymnasium's own vector environments report only the masks that are new.
        self._masks = np.where(info["_action_mask"][:, None], info["action_mask"], self._masks)
        return self.of_states(observations, self._masks), _agreeing(info, self.layout)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._masks = info["action_mask"]
        for k in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][k] = self.of_states(info["final_obs"][k], info["final_info"]["action_mask"][k])
        return self.of_states(observations, self._masks), rewards, terminated, truncated, _agreeing(info, self.layout)


class VectorFeatureObservation(_VectorObservation):
    """`FeatureObservation` for a vector environment."""

    def __init__(self, env: gym.vector.VectorEnv, values: "Values" = "paper") -> None:
        super().__init__(env)
        self.feature_map = _features(as_model(env), values)
        bare = env.unwrapped.single_observation_space
        self._set_space(_feature_space(self.feature_map, env.single_observation_space, bare))

    def of_states(self, observations: Array, masks: Array) -> Array:
        return self.feature_map(observations)


class VectorActionMaskObservation(_VectorObservation):
    """`ActionMaskObservation` for a vector environment."""

    def __init__(self, env: gym.vector.VectorEnv, library: str = "gymnasium") -> None:
        super().__init__(env)
        self.layout = _layout(library)
        self._set_space(_masked_space(env.single_observation_space, env.single_action_space, self.layout))

    def of_states(self, observations: Array, masks: Array) -> dict[str, Array]:
        return {self.layout.observation: observations, self.layout.mask: masks.astype(self.layout.dtype)}


class VectorWorkloadShaping(gym.vector.VectorWrapper):
    """`WorkloadShaping` for the native vector environment."""

    def __init__(self, env: gym.vector.VectorEnv, values: "Values" = "paper") -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, MatchingVectorEnv):
            raise ValueError(
                "VectorWorkloadShaping wraps the native vector environment. "
                "With another vectorization_mode, pass wrappers=[WorkloadShaping] to gym.make_vec."
            )
        self._bare = env.unwrapped
        self._cost = _shaped_cost(env.unwrapped, values)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        shaped = np.where(self._bare.acted, -self._cost(*self._bare.last_decision), 0.0) if self._cost else rewards
        info |= vector_info(np.ones(self.num_envs, bool), unshaped_reward=rewards)
        return observations, shaped, terminated, truncated, info

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return observations, info | vector_info(info["_action_mask"], unshaped_reward=np.zeros(self.num_envs))
