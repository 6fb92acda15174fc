"""Stable-Baselines3 and sb3-contrib models as policies, seeing what they saw in training.

The observation transform is read from the model's environment. Whatever cannot be reproduced is refused,
because a network that is fed the wrong inputs still returns actions, and a plausible cost.
"""

import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.files.lookup import environment_attribute
from gym_matching.model import Model
from gym_matching.model.actions.numbering import Actions
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.base import OTHER_RATES, add_doubt
from gym_matching.support import Array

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
    return [(name, env)] if hasattr(env, "get_attr") and not hasattr(env, "tape") else []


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


def _could_produce(stages: list[Stage], seen: Any, actions: Actions, featured: bool) -> bool:
    """Whether these stages turn some bare counts into the observations `seen`."""

    def values(observations: Any) -> Array:
        return np.atleast_2d(
            observations.get("observation", np.nan) if isinstance(observations, dict) else observations
        )

    head = values(seen).reshape(len(values(seen)), -1)[:, : actions.observation_size]
    counts = np.nan_to_num(np.expm1(2 * head.clip(max=10)) if featured else head).round().clip(min=0)
    if counts.shape[1] != actions.observation_size:
        return False
    produced = values(_through(stages, counts, actions.masks(counts)))
    return produced.shape == values(seen).shape and np.allclose(produced, values(seen), atol=1e-3)


def _through(stages: list[Stage], observations: Any, masks: Array) -> Any:
    for stage in stages:
        observations = stage(observations, masks)
    return observations


def _training_stages(agent: Any, env: Any, actions: Actions) -> list[Stage]:
    """The transform of `env`, innermost layer first, checked against the last observation that the agent keeps."""
    last, steps = getattr(agent, "_last_obs", None), getattr(agent, "num_timesteps", 0)
    if env is None and last is None:
        raise PolicyError(f"This agent has no environment, and no record of what it observed. {_REMEDY}")
    layers = [("ActionMaskObservation", None)] * isinstance(last, dict) if env is None else _layers(env)
    stages = [stage for layer in reversed(layers) if (stage := _stage(*layer))]
    normaliser = dict(layers).get("VecNormalize")
    if normaliser is not None and normaliser.norm_obs:
        moments = normaliser.obs_rms
        if (
            min(each.count for each in (moments.values() if isinstance(moments, dict) else [moments]))
            < min(steps, 1000) / 2
        ):
            raise PolicyError("This VecNormalize has no statistics of the training run. Use VecNormalize.load.")
    elif last is not None:
        if not _could_produce(stages, last, actions, any("Feature" in name for name, _ in layers)):
            raise PolicyError(f"This agent was trained on other observations than it would get here. {_REMEDY}")
    elif steps and normaliser is None:
        # load(path, env=...) drops the last observation. An on-policy model keeps a trace of VecNormalize.
        if not hasattr(agent, "rollout_buffer"):
            warnings.warn(
                "Cannot check that this agent was trained without VecNormalize, because load(path, env=...) drops "
                "the evidence. Load it without env=, and pass the environment to gm.as_policy.",
                stacklevel=4,
            )
        elif agent._last_original_obs is not None:
            raise PolicyError(f"This agent was trained under VecNormalize, which is missing. {_REMEDY}")
    return stages


def _shape(value: Any, skip: int = 0) -> Any:
    if isinstance(value, dict | gym.spaces.Dict):
        return {key: _shape(item, skip) for key, item in value.items()}
    return value.shape[skip:]


class SB3Policy(ActionPolicy):
    """The greedy policy of a trained model. `given` is what the user passed for the matching model."""

    vouched = True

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
        if env is not None and (trained_on is None or model.graph != trained_on.graph):
            raise PolicyError(f"This {self.name} agent was trained on another graph than that of {model.name}.")
        count = getattr(agent.action_space, "n", None)
        one_edge_at_a_time = count == len(model.edges) + 1 and model.max_matches > 1
        mode = environment_attribute(env, "action_mode") or ("edge" if one_edge_at_a_time else "flat")
        super().__init__(model, mode, invalid_action or environment_attribute(env, "invalid_action") or "clip")
        if trained_on is not None and trained_on != model:
            add_doubt(self, f"trained on {OTHER_RATES} ({trained_on.name})")
        if count != len(self.actions):
            raise PolicyError(
                f"This {self.name} agent has {count} actions and {model.name} has {len(self.actions)}: "
                "it was trained on another graph."
            )
        if getattr(agent.policy if hasattr(agent, "policy") else agent, "lstm_actor", None) is not None:
            raise PolicyError("A recurrent agent has memory. Wrap it in a gm.Policy with deterministic = False.")
        self._stages: list[Stage] = (
            [lambda x, masks: transform(x)] if transform else _training_stages(agent, env, self.actions)
        )
        self._masked = "action_masks" in inspect.signature(agent.predict).parameters
        empty = np.zeros((1, self.actions.observation_size), dtype=np.float32)
        shape = _shape(_through(self._stages, empty, self.actions.masks(empty)), skip=1)
        if shape != _shape(agent.observation_space):
            raise PolicyError(
                f"This agent takes observations of shape {_shape(agent.observation_space)}, not {shape}. {_REMEDY}"
            )

    def act(self, observations: Array, masks: Array) -> Array:
        extra = {"action_masks": masks} if self._masked else {}
        return np.asarray(
            self.agent.predict(_through(self._stages, observations, masks), deterministic=True, **extra)[0]
        )
