"""What we know of other libraries: their interfaces, and what their wrappers do.

No interface says whether a wrapper changes observations, so the classes are listed here by their public import paths.
They are looked up among the modules that are already imported, which keeps the libraries optional. A class that moves
is then treated as a wrapper that we do not know: the agent is run through it, slowly but correctly.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeGuard

import gymnasium as gym

from gym_matching.interop.spaces import Batch
from gym_matching.support import Array

VEC_NORMALIZE = "stable_baselines3.common.vec_env.VecNormalize"

RECORDERS = (
    "gymnasium.wrappers.Autoreset",
    "gymnasium.wrappers.HumanRendering",
    "gymnasium.wrappers.RecordEpisodeStatistics",
    "gymnasium.wrappers.RecordVideo",
    "gymnasium.wrappers.RenderCollection",
    "gymnasium.wrappers.vector.HumanRendering",
    "gymnasium.wrappers.vector.RecordEpisodeStatistics",
    "gymnasium.wrappers.vector.RecordVideo",
    "minari.DataCollector",
    "stable_baselines3.common.monitor.Monitor",
    "stable_baselines3.common.vec_env.VecMonitor",
    "stable_baselines3.common.vec_env.VecVideoRecorder",
)
"""Wrappers that only record, show or restart episodes."""

TRANSPARENT = (
    "gym_matching.envs.sb3.MatchingVecEnv",  # Ours, but importing it needs Stable-Baselines3.
    "gymnasium.vector.SyncVectorEnv",
    "gymnasium.wrappers.ClipReward",
    "gymnasium.wrappers.NormalizeReward",
    "gymnasium.wrappers.OrderEnforcing",
    "gymnasium.wrappers.PassiveEnvChecker",
    "gymnasium.wrappers.TimeLimit",
    "gymnasium.wrappers.TransformReward",
    "gymnasium.wrappers.vector.ClipReward",
    "gymnasium.wrappers.vector.DictInfoToList",
    "gymnasium.wrappers.vector.NormalizeReward",
    "gymnasium.wrappers.vector.TransformReward",
    "sb3_contrib.common.wrappers.ActionMasker",
    "stable_baselines3.common.vec_env.DummyVecEnv",
    "stable_baselines3.common.vec_env.VecCheckNan",
)
"""Layers that leave observations and actions alone."""

FRAME_STACKS = (
    "gymnasium.wrappers.FrameStackObservation",
    "stable_baselines3.common.vec_env.VecFrameStack",
)
"""Wrappers that show the last few observations."""


class SB3VecEnv(Protocol):
    """The part of Stable-Baselines3's `VecEnv` that we use."""

    num_envs: int
    observation_space: gym.Space
    action_space: gym.Space

    @property
    def unwrapped(self) -> "SB3VecEnv": ...

    def reset(self) -> Batch: ...

    def step(self, actions: Batch) -> tuple[Batch, Array, Array, Sequence[Mapping[str, object]]]: ...

    def set_options(self, options: Mapping[str, object] | None) -> None: ...

    def env_method(self, method_name: str, *arguments: object) -> list[Any]: ...


class SB3Normalizer(SB3VecEnv, Protocol):
    """The part of Stable-Baselines3's `VecNormalize` that we use."""

    norm_obs: bool
    clip_obs: float

    def normalize_obs(self, observations: Batch) -> Batch: ...

    def unnormalize_obs(self, observations: Array) -> Array: ...


class PredictingModel(Protocol):
    """A Stable-Baselines3 or sb3-contrib model, or its network alone."""

    @property
    def observation_space(self) -> gym.Space: ...

    @property
    def action_space(self) -> gym.Space: ...

    @property
    def predict(self) -> Callable[..., Any]: ...


def loaded_class(path: str) -> object:
    """The class at this import path, or None if its module has not been imported or lacks it."""
    module, _, name = path.rpartition(".")
    return getattr(sys.modules.get(module), name, None)


def is_exactly(layer: object, *paths: str) -> bool:
    """Whether `layer` is of one of these classes. A subclass does not count, since it may behave differently."""
    return any(type(layer) is loaded_class(path) for path in paths)


def is_vec_normalize(layer: object) -> TypeGuard[SB3Normalizer]:
    return is_exactly(layer, VEC_NORMALIZE)


def is_predicting_model(policy: object) -> TypeGuard[PredictingModel]:
    return all(hasattr(policy, name) for name in ("predict", "observation_space", "action_space"))


def has_learned_since_loading(agent: PredictingModel) -> bool:
    """`learn` gives a model its logger, and a saved model does not keep one."""
    return hasattr(agent, "logger")


def has_optimiser_state(agent: PredictingModel) -> bool:
    """Whether the weights were trained. Both `load` and `set_parameters` restore the optimiser with them."""
    optimiser = getattr(getattr(agent, "policy", agent), "optimizer", None)
    return bool(getattr(optimiser, "state", None))


def has_initial_weights(agent: PredictingModel) -> bool:
    """Whether the weights are surely untrained. An actor-critic network starts with biases of zero."""
    head = getattr(getattr(agent, "policy", agent), "action_net", None)
    bias = getattr(head, "bias", None)
    return bias is not None and not bias.any() and not has_optimiser_state(agent)


# The three functions below hold every use of a private part of Stable-Baselines3.


def last_observations(agent: PredictingModel) -> Batch | None:
    """The last observations that a model saw in training.

    They are the only trace of its wrappers that a saved model keeps, and have no public accessor. Without them, the
    user is warned that the observations cannot be checked.
    """
    return getattr(agent, "_last_obs", None)


def kept_unnormalized_observations(agent: PredictingModel) -> bool:
    """Whether a model kept observations from before normalisation, as it does when trained under `VecNormalize`.

    An off-policy model, such as DQN, keeps them in any case.

    This has no public accessor either. Without it, one warning about a forgotten `VecNormalize` is not given.
    """
    return getattr(agent, "_last_original_obs", None) is not None


def forget_pending_seeds(layer: object) -> None:
    """Drop the seeds that a `VecEnv` holds for its next reset, which would replace the evaluator's random numbers.

    `VecEnv.seed(None)` draws new seeds, so no public method does this. Without it, an environment that was seeded and
    not yet reset is evaluated on the arrivals of its own seed.
    """
    if reset_seeds := getattr(type(layer), "_reset_seeds", None):
        reset_seeds(layer)
