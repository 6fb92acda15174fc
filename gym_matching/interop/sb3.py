"""Stable-Baselines3 and sb3-contrib models as policies. `sb3_evidence` checks the observations that they get."""

import inspect
from collections.abc import Callable, Sequence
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
from gym_matching.interop.libraries import PredictingModel
from gym_matching.interop.sb3_evidence import REMEDY, TrainingEvidence
from gym_matching.interop.spaces import Batch, Element, stacked
from gym_matching.lookup import environment_attribute, is_closed
from gym_matching.model import AnyModel
from gym_matching.policy.base import OTHER_RATES, Seed, Training, add_doubt, features_doubt
from gym_matching.policy.safeguard import ASSUMED_BARE_COUNTS
from gym_matching.support import Array, warn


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
        fingerprint = self._check_graph(model, training_env)

        effects = _choose_wrappers(agent, model, env, training_env)
        if effects.changes_nothing and isinstance(agent.observation_space, gym.spaces.Dict) and transform is None:
            effects = _with_mask_in_observation(effects, model)
        action_mode = environment_attribute(effects.env, "action_mode")
        environment_rule = environment_attribute(effects.env, "invalid_action")
        super().__init__(model, action_mode, invalid_action or environment_rule)
        self._record_training(effects.env if training_env is None else training_env)
        if transform is not None or observation == "bare":
            if not effects.safeguard_rule and not effects.action_wrappers:
                effects = no_wrappers(model, action_mode)
            transforms: list[Transform] = [lambda observations, masks: transform(observations)] if transform else []
            effects = effects.skipping_observation_wrappers(transforms)
        self.set_effects(effects)
        self._note_features(fingerprint)

        network = getattr(agent, "policy", agent)
        self.deterministic = getattr(network, "lstm_actor", None) is None
        self.verified_deterministic = not effects.runs_user_code
        self.wants_masks = "action_masks" in inspect.signature(agent.predict).parameters
        self._lstm_state = None
        self._transform = transform

        self._check_spaces()
        if transform is None:
            evidence = TrainingEvidence(agent, model, self.actions, effects, effects.env is training_env)
            self._check_observations(evidence, confirmed_by_user=observation is not None)
        if effects.env in (env, training_env):
            self.check_repeatability()

    def reset(self, seed: Seed = None) -> None:
        self._lstm_state = None

    def respond_to_batch(self, observations: Batch, masks: Array) -> Array:
        options = {"action_masks": masks} if self.wants_masks else {}
        if self.deterministic:
            actions, _ = self.agent.predict(observations, deterministic=True, **options)
            return actions
        episode_starts = np.full(len(masks), self._lstm_state is None)
        actions, self._lstm_state = self.agent.predict(
            observations, self._lstm_state, episode_starts, deterministic=True, **options
        )
        return actions

    def respond(self, observations: Sequence[Element], masks: list[Array]) -> Sequence[Element]:
        batch = self._transform(np.array(observations)) if self._transform else stacked(observations)
        mask_rows = np.array(masks) if masks else np.empty((len(observations), 0))
        return list(self.respond_to_batch(batch, mask_rows))

    def _record_training(self, env: Layer) -> None:
        """Note the discount factor and the reward that it learned with, for `diagnose`. A network alone has neither."""
        if hasattr(self.agent, "gamma"):
            layers = layers_of_first_row(env)
            has_shaping = any(isinstance(layer, WorkloadShaping | VectorWorkloadShaping) for layer in layers)
            shaped = has_shaping and self.model.kind == "model"
            self.training = Training(float(self.agent.gamma), shaped, self.actions.mode == "edge")

    def _check_graph(self, model: AnyModel, training_env: Layer | None) -> tuple[int, int | str, str]:
        """Refuse another graph than that of training. Returns the fingerprint of the model of training.

        Our environments put their model's fingerprint on their action space, and a saved agent keeps it.
        """
        training_model = environment_attribute(training_env, "model")
        fingerprint = getattr(self.agent.action_space, "made_for", None) or (training_model or model).fingerprint
        trained_graph, _, trained_name = fingerprint
        graph, _, _ = model.fingerprint
        env_agrees = training_env is None or (training_model and training_model.shares_policies_with(model))
        if trained_graph != graph or not env_agrees:
            raise PolicyError(
                f"This {self.name} agent was trained on another graph than that of {model.name}. The classes, the "
                "edges, their order and max_matches must agree."
            )
        if not model.has_fingerprint(fingerprint):
            add_doubt(self, f"trained on {OTHER_RATES} ({trained_name})")
        return fingerprint

    def _note_features(self, trained_on: tuple[int, int | str, str]) -> None:
        """Features depend on the rates and costs, so an agent that is moved to others has two different costs."""
        if self.feature_model is None:
            return
        if not self.feature_model.has_fingerprint(trained_on):
            name = self.feature_model.name
            add_doubt(self, f"its features were rebuilt for {name}, and are not those that it was trained with")
        add_doubt(self, features_doubt(self, self.model))

    def _check_spaces(self) -> None:
        action_space = single_action_space(self.effects.env)
        if self.agent.action_space != action_space:
            raise PolicyError(
                f"This {self.name} agent has the actions {self.agent.action_space} and {self.model.name} has "
                f"{action_space}: it was trained on another graph, or under a wrapper. {REMEDY}"
            )
        shape = _shape(single_observation_space(self.effects.env))
        if self.effects.transforms is not None:
            empty = np.zeros((1, self.model.observation_size(self.actions.mode)), dtype=np.float32)
            example = apply_transforms(self.effects.transforms, empty, self.actions.masks(empty))
            shape = _shape(example, skipped_axes=1)
        expected = _shape(self.agent.observation_space)
        if shape != expected:
            raise PolicyError(f"This agent takes observations of shape {expected}, not {shape}. {REMEDY}")

    def _check_observations(self, evidence: TrainingEvidence, confirmed_by_user: bool) -> None:
        """Refuse observations that differ from those of training, and warn if there is reason to think that they do."""
        reason = evidence.why_unverified()
        if confirmed_by_user:
            return
        if reason:
            add_doubt(self, f"its observations are not checked against its training, because {reason}")
            warn(
                f"Cannot check that this {self.name} agent sees what it saw in training: {reason}. If this environment "
                "is the right one, say so with gm.as_policy(agent, env, observation='wrapped')."
            )
        elif self.effects.changes_nothing and not evidence.is_in_training_environment:
            add_doubt(self, ASSUMED_BARE_COUNTS)
