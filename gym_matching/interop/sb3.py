"""Stable-Baselines3 and sb3-contrib models as policies.

A network that is fed the wrong inputs still returns actions, and a plausible cost. A model that still holds the
environment that it learned in is safe. Any other is checked against the little that it remembers: its spaces, its
last observation and its number of steps. What those contradict is refused, and what they cannot show is warned about.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.safeguard import Safeguard
from gym_matching.envs.wrappers import ActionMaskObservation, VectorWorkloadShaping, WorkloadShaping
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.effects import Route, Stage, bare_route, study, through
from gym_matching.interop.layers import Layer, first_path, library_name
from gym_matching.interop.spaces import alike, stacked
from gym_matching.lookup import environment_attribute, is_closed
from gym_matching.model import AnyModel
from gym_matching.policy.base import OTHER_RATES, Seed, Training, add_doubt, unpack_observation
from gym_matching.shaping.workload import observations_behind
from gym_matching.support import Array, warn

_REMEDY = (
    "Pass the environment that it was trained on, open and with its wrappers and any VecNormalize: "
    "gm.evaluate(env, agent). Or give gm.as_policy a transform= function of a batch of bare observations."
)
# A normaliser also counts the observations of resets.
_SLACK = 0.01
_RESETS = 4


def _shape(value: Any, skip: int = 0) -> Any:
    if isinstance(value, dict | gym.spaces.Dict):
        return {key: _shape(item, skip) for key, item in value.items()}
    return value.shape[skip:]


def _route(agent: Any, model: AnyModel, given: Layer | None, own: Layer | None, transformed: bool) -> Route:
    """Through the environment that was `given`, or through the agent's `own` if that one adds nothing to the model."""
    route = None if given is None else study(given, model)
    if own is not None and (route is None or (route.changes_nothing and route.certain and not route.safeguard_rule)):
        route = study(own, model)
    if route is None:
        by_edge = getattr(agent.action_space, "n", 0) == len(model.edges) + 1 and model.max_matches > 1
        route = bare_route(model, "edge" if by_edge else "flat")
    if route.changes_nothing and isinstance(agent.observation_space, gym.spaces.Dict) and not transformed:
        plain = bare_route(model, environment_attribute(route.env, "action_mode")).env
        guarded = Safeguard(plain, route.safeguard_rule.limit) if route.safeguard_rule else plain
        route = study(ActionMaskObservation(guarded), model)
    return route


class SB3Policy(ExternalAgent):
    """The greedy policy of a trained model, or of its network alone. `env` is the user's environment, or None."""

    side_by_side = True

    def __init__(
        self,
        agent: Any,
        model: AnyModel,
        env: Layer | None,
        invalid_action: str | None,
        transform: Callable[[Array], Any] | None,
        observation: str | None,
    ) -> None:
        self.agent = agent
        self.name = type(agent).__name__
        own = agent.get_env() if hasattr(agent, "get_env") else None
        own = None if is_closed(own) else own
        self._check_graph(model, own)
        route = _route(agent, model, env, own, transform is not None)
        mode, rule = (environment_attribute(route.env, name) for name in ("action_mode", "invalid_action"))
        super().__init__(model, mode, invalid_action or rule)
        if hasattr(agent, "gamma"):
            path = first_path(route.env if own is None else own)
            shaped = any(isinstance(layer, WorkloadShaping | VectorWorkloadShaping) for layer in path)
            self.training = Training(float(agent.gamma), shaped and model.kind == "model", self.actions.mode == "edge")
        if transform is not None or observation == "bare":
            stages: list[Stage] = [lambda observations, masks: transform(observations)] if transform else []
            self.take_route(
                (route if route.safeguard_rule else bare_route(model, mode)).past_observation_wrappers(stages)
            )
        else:
            self.take_route(route)
        self.wants_masks = "action_masks" in inspect.signature(agent.predict).parameters
        self.deterministic = getattr(getattr(agent, "policy", agent), "lstm_actor", None) is None
        self.verified_deterministic = not self.route.foreign
        self._memory = None
        self._transform = transform
        self._check_spaces()
        attached = route.env is own and (agent._last_obs is not None or not agent.num_timesteps)
        if transform is None and not attached:
            self._check_history(confirmed=observation is not None)
        if self.route.env in (env, own):
            self.play_unless_it_repeats_itself()

    def _check_graph(self, model: AnyModel, own: Any) -> None:
        """An environment marks its action space, and a saved agent keeps the mark."""
        trained_on = environment_attribute(own, "model")
        mark = getattr(self.agent.action_space, "made_for", None)
        graph, whole, name = mark or (trained_on or model).fingerprint
        if graph != model.fingerprint[0] or (
            own is not None and not (trained_on and trained_on.shares_policies_with(model))
        ):
            raise PolicyError(
                f"This {self.name} agent was trained on another graph than that of {model.name}. The classes, the "
                "edges, their order and max_matches must agree."
            )
        if whole != model.fingerprint[1]:
            add_doubt(self, f"trained on {OTHER_RATES} ({name})")

    def _check_spaces(self) -> None:
        env = self.route.env
        agent = self.agent
        actions = getattr(env, "single_action_space", env.action_space)
        if agent.action_space != actions:
            raise PolicyError(
                f"This {self.name} agent has the actions {agent.action_space} and {self.model.name} has {actions}: it "
                f"was trained on another graph, or under a wrapper. {_REMEDY}"
            )
        shape = _shape(getattr(env, "single_observation_space", env.observation_space))
        if self.route.stages is not None:
            empty = np.zeros((1, self.model.observation_size(self.actions.mode)), dtype=np.float32)
            shape = _shape(through(self.route.stages, empty, self.actions.masks(empty)), skip=1)
        if shape != _shape(agent.observation_space):
            raise PolicyError(
                f"This agent takes observations of shape {_shape(agent.observation_space)}, not {shape}. {_REMEDY}"
            )

    def _check_history(self, confirmed: bool) -> None:
        """`confirmed` means that the user has said which observation the agent takes."""
        agent = self.agent
        layers = first_path(self.route.env)
        last = getattr(agent, "_last_obs", None)
        raw = getattr(agent, "_last_original_obs", None)
        normalisers = [each for each in layers if "obs_rms" in vars(each) and vars(each).get("norm_obs", True)]
        doubt = ""
        if normalisers:
            doubt = self._statistics_doubt(normalisers[0], last)
        elif last is not None and not self._could_produce(last):
            raise PolicyError(f"This agent was trained on other observations than it would get here. {_REMEDY}")
        elif (
            last is None
            and hasattr(agent, "get_env")
            and agent.num_timesteps
            and (raw is not None or self.route.changes_nothing or not hasattr(agent, "rollout_buffer"))
        ):
            doubt = "load(path, env=...) drops the evidence of any wrapper or VecNormalize that it was trained under"
        elif self.route.changes_nothing:
            doubt = "it gets the bare counts, and keeps no full record of any wrapper that it was trained under"
        if doubt and not confirmed:
            add_doubt(self, "its observations are not checked against its training")
            warn(
                f"Cannot check that this {self.name} agent sees what it saw in training: {doubt}. If this environment "
                "is the right one, say so with gm.as_policy(agent, env, observation='wrapped')."
            )

    def _statistics_doubt(self, normaliser: Any, last: Any) -> str:
        moments = normaliser.obs_rms
        steps = getattr(self.agent, "num_timesteps", 0)
        count = min(each.count for each in (moments.values() if isinstance(moments, dict) else [moments]))
        width = getattr(self.agent, "n_envs", 1)
        count *= width if isinstance(normaliser, gym.Env) else 1
        if count < min(steps, 1000) / 2:
            name = type(normaliser).__name__
            remedy = "Use VecNormalize.load." if name == "VecNormalize" else "Restore its obs_rms."
            raise PolicyError(f"This {name} has no statistics of the training run. {remedy}")
        fits = steps <= count <= (1 + _SLACK) * steps + _RESETS * width
        if (
            fits
            and last is not None
            and library_name(normaliser) == "VecNormalize"
            and len(self.route.stages or ()) == 1
        ):
            counts = normaliser.unnormalize_obs(last)[abs(last) < normaliser.clip_obs]
            fits = alike(counts, counts.round(), _SLACK)  # The right statistics give whole counts back.
        return "" if fits else f"this {type(normaliser).__name__} does not hold the statistics that training ended with"

    def _could_produce(self, seen: Any) -> bool:
        """Whether some state gives the observations `seen`. Only our own wrappers can be undone, to tell."""
        stages = self.route.stages
        actions = self.actions
        if stages is None or self.route.foreign:
            return True
        values = np.atleast_2d(unpack_observation(seen)[0] if isinstance(seen, dict) else seen)
        values = values.reshape(len(values), -1)
        if values.shape[1] == self.model.observation_size(actions.mode):
            counts = np.nan_to_num(values).clip(min=0)
            counts[:, : actions.observation_size] = counts[:, : actions.observation_size].round()
        else:
            counts = observations_behind(self.model, values, actions.observation_size)
        possible = self.model.dynamics.is_state(counts[:, : len(self.model.classes)]).all()
        return bool(possible) and alike(through(stages, counts, actions.masks(counts)), seen, 1e-3)

    def reset(self, seed: Seed = None) -> None:
        self._memory = None

    def respond_to_batch(self, observations: Any, masks: Array) -> Any:
        extra = {"action_masks": masks} if self.wants_masks else {}
        if self.deterministic:
            return self.agent.predict(observations, deterministic=True, **extra)[0]
        starts = np.full(len(masks), self._memory is None)
        actions, self._memory = self.agent.predict(observations, self._memory, starts, deterministic=True, **extra)
        return actions

    def respond(self, observations: list[Any], masks: list[Array]) -> Sequence[Any]:
        batch = stacked(observations)
        seen = self._transform(batch) if self._transform else batch
        return list(self.respond_to_batch(seen, np.array(masks) if masks else np.empty((len(observations), 0))))
