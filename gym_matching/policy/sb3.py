"""Stable-Baselines3 and sb3-contrib models as policies, seeing what they saw in training.

The observation transform is read from the model's environment. Whatever cannot be reproduced is refused,
because a network that is fed the wrong inputs still returns actions, and a plausible cost.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching._support import Array
from gym_matching.errors import PolicyError
from gym_matching.model import Model
from gym_matching.model.lookup import environment_attribute
from gym_matching.policy.adapters import ActionPolicy

Stage = Callable[[Any, Array], Any]
"""One layer's work: (observations, masks) → observations."""

_TRANSPARENT = frozenset(
    """ActionMasker Autoreset ClipReward Monitor NormalizeReward OrderEnforcing PassiveEnvChecker
    RecordEpisodeStatistics RecordVideo RenderCollection TimeLimit TransformReward VecCheckNan VecMonitor
    VecVideoRecorder VectorWorkloadShaping WorkloadShaping""".split()  # noqa: SIM905
)
_REMEDY = (
    "Pass the environment that it was trained on, with its wrappers and any VecNormalize: "
    "gm.as_policy(agent, env). Or give gm.as_policy a transform= function of a batch of bare observations."
)


def _layers(env: Any) -> list[tuple[str, Any]]:
    """Each wrapper's class name, with an object that holds its settings. Outermost first."""
    name = type(env).__name__
    if isinstance(env, gym.RewardWrapper | gym.vector.VectorRewardWrapper):
        return _layers(env.env)
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        return [(name, env), *_layers(env.env)]
    for attribute, is_layer in (("venv", True), ("vector_env", False), ("envs", False)):
        if inner := vars(env).get(attribute):
            return [(name, env)] * is_layer + _layers(inner[0] if attribute == "envs" else inner)
    if hasattr(env, "env_method"):  # Its environments live in other processes.
        names = re.findall(r"<(\w+)", env.env_method("__str__", indices=0)[0])
        return [(name, env) for name in names[: names.index("MatchingEnv")]]
    return [(name, env)] if hasattr(env, "get_attr") else []


def _stage(name: str, layer: Any) -> Stage | None:
    if name in ("FeatureObservation", "VectorFeatureObservation"):
        features = layer.get_attr("feature_map")[0] if hasattr(layer, "env_method") else layer.feature_map
        return lambda observations, masks: features(observations)
    if name in ("ActionMaskObservation", "VectorActionMaskObservation"):
        return lambda observations, masks: {"observation": observations, "action_mask": masks.astype(np.int8)}
    if name == "VecNormalize":
        return lambda observations, masks: layer.normalize_obs(observations)
    if name not in _TRANSPARENT:
        raise PolicyError(
            f"The agent's environment has the wrapper {name}, whose effect cannot be reproduced. Give gm.as_policy "
            "a transform= function of a batch of bare observations (lambda x: x if it changes none)."
        )
    return None


def _looks_bare(observations: Any) -> bool:
    counts = observations.get("observation") if isinstance(observations, dict) else observations
    return counts is not None and bool(np.all((counts >= 0) & (counts == np.round(counts))))


def _training_stages(agent: Any, env: Any) -> list[Stage]:
    """The transform, innermost layer first."""
    last = getattr(agent, "_last_obs", None)
    if env is None:
        # A loaded model keeps its last observation, which shows whether it saw bare counts.
        if last is None or not _looks_bare(last):
            raise PolicyError(f"This agent has no environment, and may not have seen bare counts. {_REMEDY}")
        layers = [("ActionMaskObservation", None)] * isinstance(last, dict)
    else:
        layers = _layers(env)
    names = {name for name, _ in layers}
    on_policy = hasattr(agent, "rollout_buffer")
    normalised = (on_policy and getattr(agent, "_last_original_obs", None) is not None) or (
        last is not None and not _looks_bare(last) and not any("Feature" in name for name in names)
    )
    if normalised and "VecNormalize" not in names and (last is None or not _looks_bare(last)):
        raise PolicyError(f"This agent was trained on transformed observations, and they are missing. {_REMEDY}")
    return [stage for layer in reversed(layers) if (stage := _stage(*layer))]


def _shape(value: Any, skip: int = 0) -> Any:
    if isinstance(value, dict | gym.spaces.Dict):
        return {key: _shape(item, skip) for key, item in value.items()}
    return value.shape[skip:]


class SB3Policy(ActionPolicy):
    """The greedy policy of a trained model. `given` is what the user passed for the matching model."""

    def __init__(
        self,
        agent: Any,
        model: Model,
        given: Any,
        invalid_action: str | None,
        transform: Callable[[Array], Any] | None,
    ) -> None:
        self.agent, self.name = agent, type(agent).__name__
        env = agent.get_env() if hasattr(agent, "get_env") else None
        if env is None and hasattr(given, "unwrapped"):
            env = given
        trained_on = environment_attribute(env, "model")
        if env is not None and (trained_on is None or not model._same_graph(trained_on)):
            raise PolicyError(f"This {self.name} agent was trained on another graph than that of {model.name}.")
        count = getattr(agent.action_space, "n", None)
        one_edge_at_a_time = count == len(model.edges) + 1 and model.max_matches > 1
        mode = environment_attribute(env, "action_mode") or ("edge" if one_edge_at_a_time else "flat")
        super().__init__(model, mode, invalid_action or environment_attribute(env, "invalid_action") or "clip")
        if count != len(self.actions):
            raise PolicyError(
                f"This {self.name} agent has {count} actions and {model.name} has {len(self.actions)}: "
                "it was trained on another graph."
            )
        if getattr(agent.policy if hasattr(agent, "policy") else agent, "lstm_actor", None) is not None:
            raise PolicyError("A recurrent agent has memory. Wrap it in a gm.Policy with deterministic = False.")
        self._stages: list[Stage] = [lambda x, masks: transform(x)] if transform else _training_stages(agent, env)
        self._masked = "action_masks" in inspect.signature(agent.predict).parameters
        empty = np.zeros((1, self.actions.observation_size), dtype=np.float32)
        shape = _shape(self._inputs(empty, self.actions.masks(empty)), skip=1)
        if shape != _shape(agent.observation_space):
            raise PolicyError(
                f"This agent takes observations of shape {_shape(agent.observation_space)}, not {shape}. {_REMEDY}"
            )

    def _inputs(self, observations: Any, masks: Array) -> Any:
        for stage in self._stages:
            observations = stage(observations, masks)
        return observations

    def act(self, observations: Array, masks: Array) -> Array:
        extra = {"action_masks": masks} if self._masked else {}
        return np.asarray(self.agent.predict(self._inputs(observations, masks), deterministic=True, **extra)[0])
