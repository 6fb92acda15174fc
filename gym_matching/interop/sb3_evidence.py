"""Whether a Stable-Baselines3 model gets the observations that it was trained on.

A network that is fed the wrong inputs still returns actions, and a plausible cost. A model that is still in the
environment that it learned in is safe. Any other is checked against the little that it stores: its last observation,
its number of steps and its optimiser's state. What those contradict is refused, and what they leave open is reported.
"""

from collections.abc import Mapping

import gymnasium as gym
import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.interop.effects import WrapperEffects, apply_transforms
from gym_matching.interop.layers import Layer, layers_of_first_row
from gym_matching.interop.libraries import (
    PredictingModel,
    has_initial_weights,
    has_learned_since_loading,
    has_optimiser_state,
    is_vec_normalize,
    kept_unnormalized_observations,
    last_observations,
)
from gym_matching.interop.spaces import Batch, all_close
from gym_matching.model import AnyModel
from gym_matching.model.actions.numbering import Actions
from gym_matching.policy.base import unpack_observation
from gym_matching.shaping.workload import observations_behind

REMEDY = (
    "Pass the environment that it was trained on, open and with its wrappers and any VecNormalize: "
    "gm.evaluate(env, agent). Or give gm.as_policy a transform= function of a batch of bare observations."
)
_EXTRA_SHARE = 0.01  # A normaliser also counts the observations of resets: up to this share of the training steps,
_EXTRA_PER_ENV = 4  # and this many more for each sub-environment.
_FRESH_COUNT = 500  # A normaliser that has seen fewer, and under half of the training steps, was not used in training.
_WHOLE_COUNT_TOLERANCE = 0.01  # For queue lengths that were normalised in float32, and then restored.
_FLOAT32_ERROR = 1e-5  # The relative error that this adds at long queues.
_FEATURE_TOLERANCE = 1e-3  # For features that were turned back into a state, and then computed again.


def _observation_count(normaliser: Layer) -> float:
    statistics = vars(normaliser)["obs_rms"]
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return float(min(part.count for part in parts))


def _no_statistics_error(normaliser: Layer) -> PolicyError:
    remedy = "Use VecNormalize.load." if is_vec_normalize(normaliser) else "Restore its obs_rms."
    return PolicyError(f"This {type(normaliser).__name__} has no statistics of the training run. {remedy}")


class TrainingEvidence:
    """What a model stores of its training, beside the wrappers that it is to act through.

    `holds_environment` says whether those are the wrappers of the environment that the model holds.
    """

    def __init__(
        self,
        agent: PredictingModel,
        model: AnyModel,
        actions: Actions,
        effects: WrapperEffects,
        holds_environment: bool,
    ) -> None:
        self._agent = agent
        self._model = model
        self._actions = actions
        self._effects = effects
        self._holds_environment = holds_environment
        self._last = last_observations(agent)
        self._steps: int = getattr(agent, "num_timesteps", 0)
        self._num_envs: int = getattr(agent, "n_envs", None) or 1
        self._layers = layers_of_first_row(effects.env)
        normalisers = (each for each in self._layers if "obs_rms" in vars(each) and vars(each).get("norm_obs", True))
        self._normaliser = next(normalisers, None)

    @property
    def is_in_training_environment(self) -> bool:
        """Whether the model learned in this very environment, or has yet to learn anything."""
        if not self._holds_environment:
            return False
        if self._last is not None and has_learned_since_loading(self._agent):
            return True
        return not self._steps and has_initial_weights(self._agent)

    def why_unverified(self) -> str:
        """Why the observations may differ from those of training, or "". Raises `PolicyError` if they surely do."""
        if self.is_in_training_environment:
            self._refuse_replaced_environment()
            return ""
        if self._normaliser is not None:
            return self._doubt_about_statistics(self._normaliser)
        if self._last is not None:
            self._refuse_other_observations(self._last)
            return ""
        if not self._steps:
            return self._doubt_about_weights_alone()
        normalises_rewards_only = any(map(is_vec_normalize, self._layers))
        if kept_unnormalized_observations(self._agent) and not normalises_rewards_only:
            return "it may have been trained under VecNormalize, and load(path, env=...) drops the evidence"
        return ""

    def _refuse_replaced_environment(self) -> None:
        """`set_env(env, force_reset=False)` leaves a model looking as if it had learned in `env`."""
        if self._last is None or not kept_unnormalized_observations(self._agent):
            return
        if self._normaliser is None:
            self._refuse_other_observations(self._last)
        elif vars(self._normaliser).get("training") and _observation_count(self._normaliser) < 1:
            raise _no_statistics_error(self._normaliser)

    def _refuse_other_observations(self, last: Batch) -> None:
        if not self._could_produce(last):
            raise PolicyError(f"This agent was trained on other observations than it would get here. {REMEDY}")

    def _doubt_about_weights_alone(self) -> str:
        """For a network alone, and for a model that took no steps but may have been given trained weights."""
        is_model = hasattr(self._agent, "get_env")
        if is_model and has_optimiser_state(self._agent):
            return "its weights were set from another run, and carry no record of that run's wrappers or statistics"
        if not is_model and self._effects.changes_nothing:
            return "it gets the bare counts, and a network alone keeps no record of the wrappers of its training"
        return ""

    def _doubt_about_statistics(self, normaliser: Layer) -> str:
        """Raises if the normaliser has hardly any statistics, although the weights were trained."""
        name = type(normaliser).__name__
        count = _observation_count(normaliser)
        if isinstance(normaliser, gym.Env):  # It saw only its own sub-environment.
            count *= self._num_envs
        resets = _EXTRA_PER_ENV * self._num_envs
        if not self._steps and count <= resets:
            if has_optimiser_state(self._agent):
                raise _no_statistics_error(normaliser)
            return "" if has_initial_weights(self._agent) else f"this {name} has no statistics of any training"
        if not self._steps:
            return "" if self._holds_environment else f"nothing ties the statistics of this {name} to its training"
        if count < min(self._steps / 2, _FRESH_COUNT):
            raise _no_statistics_error(normaliser)
        # The counts also differ when nothing is wrong, since each call of `learn` counts its steps from zero.
        verified = self._restores_whole_counts(normaliser)
        if verified is None:
            verified = self._steps <= count <= (1 + _EXTRA_SHARE) * self._steps + resets
        return "" if verified else f"this {name} does not hold the statistics that training ended with"

    def _restores_whole_counts(self, normaliser: Layer) -> bool | None:
        """The right statistics turn the last observation into whole queue lengths. None if that cannot be tried."""
        is_only_transform = len(self._effects.transforms or ()) == 1
        if not (isinstance(self._last, np.ndarray) and is_vec_normalize(normaliser) and is_only_transform):
            return None
        counts = np.s_[:, : self._actions.observation_size]  # A phase may follow them.
        unclipped = abs(self._last[counts]) < normaliser.clip_obs
        queues = normaliser.unnormalize_obs(self._last)[counts][unclipped]
        if not queues.size:
            return None
        return np.allclose(queues, queues.round(), _FLOAT32_ERROR, _WHOLE_COUNT_TOLERANCE)

    def _could_produce(self, observations: Batch) -> bool:
        """Whether some states give these observations. Only our own wrappers can be inverted, so others pass."""
        transforms = self._effects.transforms
        if transforms is None or self._effects.runs_user_code:
            return True
        values = unpack_observation(observations)[0] if isinstance(observations, Mapping) else observations
        rows = np.atleast_2d(np.asarray(values))
        rows = rows.reshape(len(rows), -1)
        whole = self._actions.observation_size  # The entries after these, such as a phase, need not be whole numbers.
        if rows.shape[1] == self._model.observation_size(self._actions.mode):
            bare = np.nan_to_num(rows).clip(min=0)
            bare[:, :whole] = bare[:, :whole].round()
        else:
            bare = observations_behind(self._model, rows, whole)
        if not self._model.dynamics.is_state(bare[:, : len(self._model.classes)]).all():
            return False
        reproduced = apply_transforms(transforms, bare, self._actions.masks(bare))
        return all_close(reproduced, observations, _FEATURE_TOLERANCE)
