"""What a user's wrappers do, and so how an agent behind them can be scored.

Playing in the environment itself is always right, and slow. Decisions can be remembered instead if the agent's
observation is a function of the state. The classes of the wrappers suggest that function, and a run through the
real wrappers, from small and from huge queues, must then agree with it.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_matching.envs.common import Scoring
from gym_matching.envs.safeguard import Safeguard, VectorSafeguard
from gym_matching.envs.single import MatchingEnv
from gym_matching.interop.layers import Layer, duplicate, first_path, is_bare, is_for_training, library_name
from gym_matching.interop.scoring_mode import borrowed
from gym_matching.interop.spaces import Observation, alike, row_of, stacked
from gym_matching.interop.stepper import EnvStepper
from gym_matching.model import AnyModel
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array

Stage = Callable[[Observation, Array], Observation]
"""One layer's work on a batch: (observations, masks) → observations."""

_PASSING = frozenset(
    """ActionMasker ClipReward DictInfoToList DummyVecEnv MatchingEnv MatchingVecEnv MatchingVectorEnv NormalizeReward
    OrderEnforcing PassiveEnvChecker Safeguard ScaledReward SyncVectorEnv TimeLimit TransformReward VecCheckNan
    VectorSafeguard VectorWorkloadShaping WorkloadShaping""".split()  # noqa: SIM905
)
_FRAME_STACKS = "FrameStackObservation", "VecFrameStack"
_START_SIZES = 0, 2, 5, 20, 100, 3_000  # Pairs. A wrapper may cap or rescale only large counts.
_STEPS_FROM_EACH = 25


class Sample(NamedTuple):
    bare: Array
    seen: Observation  # Outside the wrappers.
    mask: Array
    obeyed: bool  # Whether the next action then reached the bare environment, once and unchanged.


@dataclass(frozen=True)
class Route:
    """`stages` turn bare observations into the agent's, or are None where no such function was found.

    `unknown` names the wrappers whose class says nothing, so that `stages` rests on the sample alone.
    """

    env: Layer
    stages: list[Stage] | None
    unknown: tuple[str, ...] = ()
    foreign: bool = False  # Whether a stage runs the user's own code.
    same_observations: bool = True
    same_actions: bool = True
    bare: bool = False  # Whether the agent gets the bare observation, past the wrappers.
    time_limits: bool = True  # Whether episodes must end as in training, since the agent may see a clock.
    safeguard_rule: SafeguardRule | None = None  # Of a safeguard among the wrappers.
    space: gym.Space | None = None  # What the agent's observations are declared to keep to.

    def past_observation_wrappers(self, stages: list[Stage]) -> "Route":
        """For an agent that takes what `stages` make of the bare observation. Its actions still pass the wrappers."""
        if self.same_actions:
            return Route(self.env, stages, bare=True, safeguard_rule=self.safeguard_rule)
        return replace(self, stages=None, bare=True, space=None)

    @property
    def certain(self) -> bool:
        return self.stages is not None and not self.unknown

    @property
    def changes_nothing(self) -> bool:
        return self.same_observations and self.same_actions


def bare_route(model: AnyModel, action_mode: str) -> Route:
    return Route(MatchingEnv(model, action_mode=action_mode), [])


def through(stages: Sequence[Stage], observations: Observation, masks: Array) -> Observation:
    for stage in stages:
        observations = stage(observations, masks)
    return observations


def _only_overrides(layer: Layer, *bases: type) -> bool:
    """Whether a layer steps and resets as one of these base classes of Gymnasium does."""
    return any(
        isinstance(layer, base) and all(getattr(type(layer), name) is getattr(base, name) for name in ("step", "reset"))
        for base in bases
    )


def _passes_through(layer: Layer) -> bool:
    """Whether a layer is known to leave observations and actions alone."""
    if library_name(layer) == "VecNormalize":
        return not layer.norm_obs
    rewards = _only_overrides(layer, gym.RewardWrapper, gym.vector.VectorRewardWrapper)
    return rewards or is_for_training(layer) or library_name(layer) in _PASSING


def _stage(layer: Layer) -> Stage | None:
    if library_name(layer) and hasattr(type(layer), "of_states"):
        stage: Stage = layer.of_states
        return stage
    if library_name(layer) == "VecNormalize":
        return lambda observations, masks: layer.normalize_obs(observations)
    if _only_overrides(layer, gym.ObservationWrapper):
        return lambda batch, masks: stacked([layer.observation(row_of(batch, row)) for row in range(len(masks))])
    return None


def _keeps_no_clock(layer: Layer) -> bool:
    """Whether a layer never hears of an episode's end, or only empties a stack of the last few frames then."""
    return bool(_stage(layer)) or _only_overrides(layer, gym.ActionWrapper) or library_name(layer) in _FRAME_STACKS


def _safeguard(path: list[Layer]) -> SafeguardRule | None:
    """Of several, the one that takes over first."""
    found = [layer.safeguard_rule for layer in path if isinstance(layer, Safeguard | VectorSafeguard)]
    return min(found, key=lambda each: each.limit, default=None)


def _declared_space(path: list[Layer]) -> gym.Space | None:
    """`VecNormalize` goes on declaring the space of what it takes in, so there is nothing to keep to."""
    if any(library_name(layer) == "VecNormalize" and layer.norm_obs for layer in path):
        return None
    outermost = path[0]
    vector = isinstance(outermost, gym.vector.VectorEnv)
    space: gym.Space = outermost.single_observation_space if vector else outermost.observation_space
    return space


def sample(
    model: AnyModel, sessions: Sequence[EnvStepper], choose: Callable[[EnvStepper, Observation], Any] | None = None
) -> list[Sample]:
    """What the first session shows under random actions, or those of `choose`. The others step in between."""
    first = sessions[0]
    actions = model.actions(first.bares[0].action_mode)
    rngs = [np.random.default_rng(number) for number in range(len(sessions))]
    spaces = [copy.deepcopy(session.action_space) for session in sessions]
    for space in spaces:
        space.seed(0)

    def random_action(number: int) -> Any:
        (mask,) = sessions[number].masks()
        space = spaces[number]
        return rngs[number].choice(np.flatnonzero(mask)) if getattr(space, "n", 0) == mask.size else space.sample()

    def obeyed(action: Any, bare: Array) -> bool:
        decision = first.bares[0].last_decision
        before = np.atleast_2d(decision.before)[0]
        queue = np.atleast_2d(decision.queue)[0]
        numbered = np.ndim(action) == 0 and action in range(len(actions)) and alike(before, bare[: len(before)])
        return numbered and alike(before - queue, actions.vectors(np.array([int(action)]))[0])

    samples = []
    for size in _START_SIZES:
        starts = [model.dynamics.random_state(size, rng) if size else None for rng in rngs]
        (seen,), *_ = [session.reset([rng], start) for session, rng, start in zip(sessions, rngs, starts, strict=True)]
        for _ in range(_STEPS_FROM_EACH):
            (bare,) = first.bare_observations()
            (mask,) = first.masks()
            shown = copy.deepcopy(seen)
            action = choose(first, seen) if choose else random_action(0)
            (seen,) = first.step([action])
            for number in range(1, len(sessions)):
                sessions[number].step([random_action(number)])
            samples.append(Sample(bare, shown, mask, obeyed(action, bare)))
    return samples


def study(env: Layer, model: AnyModel) -> Route:
    path = first_path(env)
    if all(map(_passes_through, path)) and is_bare(path[-1]) and not _own_masks(path):
        return Route(env, [], safeguard_rule=_safeguard(path))
    with borrowed(env, Scoring(model, "clip")) as endless:
        path = first_path(duplicate(endless))
        samples = sample(model, [EnvStepper(endless)])
    layers = [layer for layer in path[::-1] if not _passes_through(layer)]
    found = [_stage(layer) for layer in layers]
    stages = [stage for stage in found if stage]
    bare = np.array([each.bare for each in samples])
    masks = model.action_masks(bare)
    seen = stacked([each.seen for each in samples])
    obeyed = np.array([each.obeyed for each in samples])
    if safeguard_rule := _safeguard(path):  # In edge mode, a slot that it opened may have lost some items since.
        obeyed |= bare.sum(axis=1) + 2 * model.max_matches > safeguard_rule.most_items
    same_actions = bool(obeyed.all()) and alike(stacked([each.mask for each in samples]), masks)
    try:  # Backwards, and with the environment elsewhere: a stage must need neither the past nor the environment.
        agrees = same_actions and alike(row_of(through(stages, bare[::-1].copy(), masks[::-1]), np.s_[::-1]), seen)
    except Exception:
        agrees = False
    unknown = [type(layer).__name__ for layer, stage in zip(layers, found, strict=True) if not (stage and agrees)]
    return Route(
        env,
        stages if agrees else None,
        unknown=(*unknown, *_own_masks(path)),
        foreign=any(isinstance(layer, gym.ObservationWrapper) and not hasattr(layer, "of_states") for layer in layers),
        same_observations=alike(seen, bare),
        same_actions=same_actions,
        time_limits=not (layers and all(map(_keeps_no_clock, layers))),
        safeguard_rule=safeguard_rule,
        space=_declared_space(path),
    )


def _own_masks(path: list[Layer]) -> list[str]:
    """The wrappers that give masks of their own."""
    return [type(each).__name__ for each in path[:-1] if "action_masks" in (*vars(each), *dir(type(each)))]


def copies_behave(endless: Layer, model: AnyModel) -> bool:
    """Whether copies of a borrowed environment act as it does. State that they share, as in a closure, spoils that."""
    own = sample(model, [EnvStepper(endless)])
    try:
        copied = sample(model, [EnvStepper(duplicate(endless)) for _ in range(2)])
    except Exception:
        return False
    return all(alike(tuple(one), tuple(other)) for one, other in zip(own, copied, strict=True))
