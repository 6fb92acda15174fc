"""Stable-Baselines3 and sb3-contrib models as policies.

A network that is fed the wrong inputs still returns actions, and a plausible cost. A model that still holds the
environment that it learned in is safe. Any other is checked against the little that it stores: its spaces, its last
observation and its number of steps. What those contradict is refused, and what they cannot show is warned about.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.safeguard import Safeguard
from gym_matching.envs.single import MatchingEnv
from gym_matching.envs.wrappers import ActionMaskObservation, VectorWorkloadShaping, WorkloadShaping
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import Transform, WrapperEffects, analyse_wrappers, apply_transforms, no_wrappers
from gym_matching.interop.layers import Layer, layers_of_first_row, single_action_space, single_observation_space
from gym_matching.interop.libraries import (
    PredictingModel,
    is_vec_normalize,
    kept_unnormalized_observations,
    last_observations,
)
from gym_matching.interop.spaces import Batch, Element, all_close, stacked
from gym_matching.lookup import environment_attribute, is_closed
from gym_matching.model import AnyModel
from gym_matching.policy.base import OTHER_RATES, Seed, Training, add_doubt, unpack_observation
from gym_matching.shaping.workload import observations_behind
from gym_matching.support import Array, warn

_REMEDY = (
    "Pass the environment that it was trained on, open and with its wrappers and any VecNormalize: "
    "gm.evaluate(env, agent). Or give gm.as_policy a transform= function of a batch of bare observations."
)
_EXTRA_SHARE = 0.01  # A normaliser also counts the observations of resets: up to this share of the training steps,
_EXTRA_PER_ENV = 4  # and this many more for each sub-environment.
_FRESH_COUNT = 500  # A normaliser that has seen fewer, and under half of the training steps, was not used in training.
_WHOLE_COUNT_TOLERANCE = 0.01  # For queue lengths that were normalised in float32, and then restored.
_FEATURE_TOLERANCE = 1e-3  # For features that were turned back into a state, and then computed again.


def _shape(value: Any, skipped_axes: int = 0) -> object:
    """The shape of an array or a space, or a dict of shapes."""
    if isinstance(value, dict | gym.spaces.Dict):
        return {key: _shape(item, skipped_axes) for key, item in value.items()}
    return value.shape[skipped_axes:]


def _training_env(agent: PredictingModel) -> Layer | None:
    """The environment that a model holds, unless it has been closed. A network alone holds none."""
    env = agent.get_env() if hasattr(agent, "get_env") else None
    return None if is_closed(env) else env


def _choose_wrappers(
    agent: PredictingModel, model: AnyModel, given_env: Layer | None, training_env: Layer | None
) -> WrapperEffects:
    """The wrappers of the environment that the user gave, unless they do nothing and the agent holds its own."""
    if given_env is not None:
        effects = analyse_wrappers(given_env, model)
        does_nothing = effects.changes_nothing and effects.fully_known and not effects.safeguard_rule
        if training_env is None or not does_nothing:
            return effects
    if training_env is not None:
        return analyse_wrappers(training_env, model)
    has_edge_actions = getattr(agent.action_space, "n", 0) == len(model.edges) + 1 and model.max_matches > 1
    return no_wrappers(model, "edge" if has_edge_actions else "flat")


def _with_mask_in_observation(effects: WrapperEffects, model: AnyModel) -> WrapperEffects:
    """For an agent that takes dicts, and is given an environment whose wrappers change nothing."""
    env: gym.Env = MatchingEnv(model, action_mode=environment_attribute(effects.env, "action_mode"))
    if effects.safeguard_rule:
        env = Safeguard(env, effects.safeguard_rule.limit)
    return analyse_wrappers(ActionMaskObservation(env), model)


class SB3Policy(ExternalAgent):
    """The greedy policy of a trained model, or of its network alone. `as_policy` describes the arguments."""

    rows_are_independent = True

    def __init__(
        self,
        agent: PredictingModel,
        model: AnyModel,
        env: Layer | None,
        invalid_action: str | None,
        transform: Callable[[Array], Any] | None,
        observation: str | None,
    ) -> None:
        self.agent = agent
        self.name = type(agent).__name__
        training_env = _training_env(agent)
        self._check_graph(model, training_env)

        effects = _choose_wrappers(agent, model, env, training_env)
        if effects.changes_nothing and isinstance(agent.observation_space, gym.spaces.Dict) and transform is None:
            effects = _with_mask_in_observation(effects, model)
        action_mode = environment_attribute(effects.env, "action_mode")
        environment_rule = environment_attribute(effects.env, "invalid_action")
        super().__init__(model, action_mode, invalid_action or environment_rule)
        self._record_training(effects.env if training_env is None else training_env)
        if transform is not None or observation == "bare":
            if not effects.safeguard_rule:
                effects = no_wrappers(model, action_mode)
            transforms: list[Transform] = [lambda observations, masks: transform(observations)] if transform else []
            effects = effects.skipping_observation_wrappers(transforms)
        self.set_effects(effects)

        network = getattr(agent, "policy", agent)
        self.deterministic = getattr(network, "lstm_actor", None) is None
        self.verified_deterministic = not effects.runs_user_code
        self.wants_masks = "action_masks" in inspect.signature(agent.predict).parameters
        self._lstm_state = None
        self._transform = transform

        self._check_spaces()
        # `load(path, env=...)` attaches any environment to a trained model, and drops its last observations.
        was_reattached = last_observations(agent) is None and self._steps_trained > 0
        is_in_training_env = effects.env is training_env and not was_reattached
        if transform is None and not is_in_training_env:
            self._check_observations(confirmed_by_user=observation is not None)
        if effects.env in (env, training_env):
            self.check_repeatability()

    def reset(self, seed: Seed = None) -> None:
        self._lstm_state = None

    def respond_to_batch(self, observations: Batch, masks: Array) -> Array:
        options = {"action_masks": masks} if self.wants_masks else {}
        if self.deterministic:
            return self.agent.predict(observations, deterministic=True, **options)[0]
        episode_starts = np.full(len(masks), self._lstm_state is None)
        actions, self._lstm_state = self.agent.predict(
            observations, self._lstm_state, episode_starts, deterministic=True, **options
        )
        return actions

    def respond(self, observations: Sequence[Element], masks: list[Array]) -> Sequence[Element]:
        batch = self._transform(np.array(observations)) if self._transform else stacked(observations)
        mask_rows = np.array(masks) if masks else np.empty((len(observations), 0))
        return list(self.respond_to_batch(batch, mask_rows))

    @property
    def _steps_trained(self) -> int:
        return getattr(self.agent, "num_timesteps", 0)

    def _record_training(self, env: Layer) -> None:
        """Note the discount factor and the reward that it learned with, for `diagnose`. A network alone has neither."""
        if hasattr(self.agent, "gamma"):
            layers = layers_of_first_row(env)
            has_shaping = any(isinstance(layer, WorkloadShaping | VectorWorkloadShaping) for layer in layers)
            shaped = has_shaping and self.model.kind == "model"
            self.training = Training(float(self.agent.gamma), shaped, self.actions.mode == "edge")

    def _check_graph(self, model: AnyModel, training_env: Layer | None) -> None:
        """Our environments put their model's fingerprint on their action space, and a saved agent keeps it."""
        training_model = environment_attribute(training_env, "model")
        fingerprint = getattr(self.agent.action_space, "made_for", None) or (training_model or model).fingerprint
        trained_graph, trained_numbers, trained_name = fingerprint
        graph, numbers, _ = model.fingerprint
        env_agrees = training_env is None or (training_model and training_model.shares_policies_with(model))
        if trained_graph != graph or not env_agrees:
            raise PolicyError(
                f"This {self.name} agent was trained on another graph than that of {model.name}. The classes, the "
                "edges, their order and max_matches must agree."
            )
        if trained_numbers != numbers:
            add_doubt(self, f"trained on {OTHER_RATES} ({trained_name})")

    def _check_spaces(self) -> None:
        action_space = single_action_space(self.effects.env)
        if self.agent.action_space != action_space:
            raise PolicyError(
                f"This {self.name} agent has the actions {self.agent.action_space} and {self.model.name} has "
                f"{action_space}: it was trained on another graph, or under a wrapper. {_REMEDY}"
            )
        shape = _shape(single_observation_space(self.effects.env))
        if self.effects.transforms is not None:
            empty = np.zeros((1, self.model.observation_size(self.actions.mode)), dtype=np.float32)
            example = apply_transforms(self.effects.transforms, empty, self.actions.masks(empty))
            shape = _shape(example, skipped_axes=1)
        expected = _shape(self.agent.observation_space)
        if shape != expected:
            raise PolicyError(f"This agent takes observations of shape {expected}, not {shape}. {_REMEDY}")

    def _check_observations(self, confirmed_by_user: bool) -> None:
        """Refuse observations that differ from those of training, and warn if that cannot be told."""
        reason = self._why_unverified()
        if reason and not confirmed_by_user:
            add_doubt(self, "its observations are not checked against its training")
            warn(
                f"Cannot check that this {self.name} agent sees what it saw in training: {reason}. If this environment "
                "is the right one, say so with gm.as_policy(agent, env, observation='wrapped')."
            )

    def _why_unverified(self) -> str:
        """Why the observations may differ from those of training, or "". Raises if they surely do."""
        last = last_observations(self.agent)
        for layer in layers_of_first_row(self.effects.env):
            if "obs_rms" in vars(layer) and vars(layer).get("norm_obs", True):
                if self._has_training_statistics(layer, last):
                    return ""
                return f"this {type(layer).__name__} does not hold the statistics that training ended with"
        if last is not None and not self._could_produce(last):
            raise PolicyError(f"This agent was trained on other observations than it would get here. {_REMEDY}")
        if last is None and hasattr(self.agent, "get_env") and self._steps_trained:
            # Only an on-policy model that was not normalised, and now has wrappers, is given the benefit of the doubt.
            is_on_policy = hasattr(self.agent, "rollout_buffer")
            if kept_unnormalized_observations(self.agent) or self.effects.changes_nothing or not is_on_policy:
                return "load(path, env=...) drops the evidence of any wrapper or VecNormalize that it was trained under"
        if self.effects.changes_nothing:
            return "it gets the bare counts, and keeps no full record of any wrapper that it was trained under"
        return ""

    def _has_training_statistics(self, normaliser: Layer, last: Batch | None) -> bool:
        """Whether a normaliser holds the statistics that training ended with. Raises if it has hardly any."""
        statistics = vars(normaliser)["obs_rms"]
        parts = statistics.values() if isinstance(statistics, dict) else [statistics]
        count = min(part.count for part in parts)
        num_envs = getattr(self.agent, "n_envs", 1)
        if isinstance(normaliser, gym.Env):  # It saw only its own sub-environment.
            count *= num_envs
        steps = self._steps_trained
        if count < min(steps / 2, _FRESH_COUNT):
            remedy = "Use VecNormalize.load." if is_vec_normalize(normaliser) else "Restore its obs_rms."
            raise PolicyError(f"This {type(normaliser).__name__} has no statistics of the training run. {remedy}")
        if not steps <= count <= (1 + _EXTRA_SHARE) * steps + _EXTRA_PER_ENV * num_envs:
            return False
        is_only_transform = len(self.effects.transforms or ()) == 1
        if isinstance(last, np.ndarray) and is_vec_normalize(normaliser) and is_only_transform:
            # The right statistics give whole queue lengths back, wherever the observation was not clipped.
            queues = normaliser.unnormalize_obs(last)[abs(last) < normaliser.clip_obs]
            return all_close(queues, queues.round(), _WHOLE_COUNT_TOLERANCE)
        return True

    def _could_produce(self, observations: Batch) -> bool:
        """Whether some states give these observations. Only our own wrappers can be inverted, so others pass."""
        transforms = self.effects.transforms
        if transforms is None or self.effects.runs_user_code:
            return True
        values = unpack_observation(observations)[0] if isinstance(observations, Mapping) else observations
        rows = np.atleast_2d(np.asarray(values))
        rows = rows.reshape(len(rows), -1)
        whole = self.actions.observation_size  # The entries after these, such as a phase, need not be whole numbers.
        if rows.shape[1] == self.model.observation_size(self.actions.mode):
            bare = np.nan_to_num(rows).clip(min=0)
            bare[:, :whole] = bare[:, :whole].round()
        else:
            bare = observations_behind(self.model, rows, whole)
        if not self.model.dynamics.is_state(bare[:, : len(self.model.classes)]).all():
            return False
        reproduced = apply_transforms(transforms, bare, self.actions.masks(bare))
        return all_close(reproduced, observations, _FEATURE_TOLERANCE)
