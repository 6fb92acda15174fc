"""What a user's wrappers do, and so how an agent behind them can be scored.

Playing in the environment itself is always right, and slow. Decisions can be remembered instead if the agent's
observation is a function of the state. The classes of the wrappers suggest that function, and a run through the
real wrappers, from small and from huge queues, must then agree with it.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.hand_over import HandOver
from gym_matching.policy.wrapped.layers import borrowed, duplicate, first_path, is_bare, is_skipped, library_name
from gym_matching.policy.wrapped.session import Session, row_of, stacked
from gym_matching.support import Array

Stage = Callable[[Any, Array], Any]
"""One layer's work on a batch: (observations, masks) → observations."""

_PASSING = frozenset(
    """ActionMasker ClipReward DictInfoToList DummyVecEnv MatchingVecEnv NormalizeReward OrderEnforcing
    PassiveEnvChecker Safeguard ScaledReward SyncVectorEnv TransformReward VecCheckNan VectorSafeguard
    VectorWorkloadShaping WorkloadShaping""".split()  # noqa: SIM905
)
_START_SIZES = 0, 2, 5, 20, 100, 3_000  # Pairs. A wrapper may cap or rescale only large counts.
_STEPS_FROM_EACH = 25


class Sample(NamedTuple):
    bare: Array
    seen: Any  # The observation outside the wrappers.
    mask: Array
    obeyed: bool  # Whether the next action then reached the bare environment, once and unchanged.


@dataclass(frozen=True)
class Route:
    """`stages` turn bare observations into the agent's, or are None where no such function was found.

    `unknown` names the wrappers whose class says nothing, so that `stages` rests on the sample alone.
    """

    env: Any
    stages: list[Stage] | None
    unknown: tuple[str, ...] = ()
    foreign: bool = False  # Whether a stage runs the user's own code.
    same_observations: bool = True
    same_actions: bool = True
    bare: bool = False  # Whether the agent gets the bare observation, past the wrappers.

    @property
    def hand_over(self) -> HandOver | None:
        return _safeguard_of(self.env)

    def past_observation_wrappers(self, stages: list[Stage]) -> "Route":
        """For an agent that takes what `stages` make of the bare observation. Its actions still pass the wrappers."""
        if self.same_actions:
            return Route(self.env, stages, bare=True)
        return replace(self, stages=None, bare=True)

    @property
    def certain(self) -> bool:
        return self.stages is not None and not self.unknown

    @property
    def changes_nothing(self) -> bool:
        return self.same_observations and self.same_actions


def _safeguard_of(env: Any) -> HandOver | None:
    """Of several, the one that takes over first."""
    found = [vars(layer).get("hand_over") for layer in first_path(env)]
    return min((each for each in found if isinstance(each, HandOver)), key=lambda each: each.limit, default=None)


def through(stages: Sequence[Stage], observations: Any, masks: Array) -> Any:
    for stage in stages:
        observations = stage(observations, masks)
    return observations


def alike(one: Any, other: Any, tolerance: float = 1e-6) -> bool:
    if isinstance(one, Mapping) or isinstance(other, Mapping):
        same_keys = isinstance(one, Mapping) and isinstance(other, Mapping) and one.keys() == other.keys()
        return same_keys and all(alike(one[key], other[key], tolerance) for key in one)
    if isinstance(one, tuple):
        return isinstance(other, tuple) and len(one) == len(other) and all(map(alike, one, other))
    return np.shape(one) == np.shape(other) and np.allclose(one, other, tolerance, tolerance)


def _only_overrides(layer: Any, base: type) -> bool:
    """Whether a layer steps and resets as this base class of Gymnasium does."""
    return isinstance(layer, base) and all(
        getattr(type(layer), name) is getattr(base, name) for name in ("step", "reset")
    )


def passes_through(layer: Any) -> bool:
    """Whether a layer is known to leave observations and actions alone."""
    rewards = _only_overrides(layer, gym.RewardWrapper) or _only_overrides(layer, gym.vector.VectorRewardWrapper)
    if library_name(layer) == "VecNormalize":
        return not layer.norm_obs
    return (
        rewards or is_skipped(layer) or library_name(layer) in _PASSING or bool(is_bare(layer) and library_name(layer))
    )


def _stage(layer: Any) -> Stage | None:
    if library_name(layer) and hasattr(type(layer), "of_states"):
        stage: Stage = layer.of_states
        return stage
    if library_name(layer) == "VecNormalize":
        return lambda observations, masks: layer.normalize_obs(observations)
    if _only_overrides(layer, gym.ObservationWrapper):
        return lambda batch, masks: stacked([layer.observation(row_of(batch, row)) for row in range(len(masks))])
    return None


def sample(
    model: AnyModel, sessions: Sequence[Session], choose: Callable[[Any, Array], Any] | None = None
) -> list[Sample]:
    """What the first session shows under random actions, or those of `choose`. The others step in between."""
    rngs, samples = [np.random.default_rng(number) for number in range(len(sessions))], []
    actions, (first, *_) = model.actions(sessions[0].bares[0].action_mode), sessions
    spaces = [copy.deepcopy(session.action_space) for session in sessions]
    for space in spaces:
        space.seed(0)

    def random_action(number: int) -> Any:
        mask, space = sessions[number].masks()[0], spaces[number]
        return rngs[number].choice(np.flatnonzero(mask)) if getattr(space, "n", 0) == mask.size else space.sample()

    for size in _START_SIZES:
        starts = [model.dynamics.random_state(size, rng) if size else None for rng in rngs]
        seen = [session.reset([rng], start) for session, rng, start in zip(sessions, rngs, starts, strict=True)][0]  # noqa: RUF015
        for _ in range(_STEPS_FROM_EACH):
            bare, mask, shown = first.bare_observations()[0], first.masks()[0], copy.deepcopy(seen[0])
            action = choose(seen[0], mask) if choose else random_action(0)
            seen = first.step([action])
            for number in range(1, len(sessions)):
                sessions[number].step([random_action(number)])
            before, queue = (np.atleast_2d(each)[0] for each in first.bares[0].last_decision[:2])
            numbered = np.ndim(action) == 0 and action in range(len(actions)) and alike(before, bare[: len(before)])
            meant = actions.vectors(np.array([int(action)]))[0] if numbered else None
            samples.append(Sample(bare, shown, mask, numbered and alike(before - queue, meant)))
    return samples


def study(env: Any, model: AnyModel) -> Route:
    if all(map(passes_through, first_path(env))) and is_bare(first_path(env)[-1]) and not _own_masks(env):
        return Route(env, [])
    with borrowed(env, model, "clip") as endless:
        layers = [layer for layer in first_path(duplicate(endless))[::-1] if not passes_through(layer)]
        samples = sample(model, [Session(endless)])
    found = [_stage(layer) for layer in layers]
    stages, bare = [stage for stage in found if stage], np.array([each.bare for each in samples])
    masks, seen = model.action_masks(bare), stacked([each.seen for each in samples])
    obeyed = np.array([each.obeyed for each in samples])
    if hand_over := _safeguard_of(env):  # In edge mode, a slot that it opened may have lost some items since.
        obeyed |= bare.sum(axis=1) + 2 * model.max_matches > hand_over.most_items
    same_actions = bool(obeyed.all()) and alike(stacked([each.mask for each in samples]), masks)
    try:  # Backwards, and with the environment elsewhere: a stage must need neither the past nor the environment.
        agrees = same_actions and alike(row_of(through(stages, bare[::-1].copy(), masks[::-1]), np.s_[::-1]), seen)  # type: ignore[arg-type]
    except Exception:
        agrees = False
    unknown = [type(layer).__name__ for layer, stage in zip(layers, found, strict=True) if not (stage and agrees)]
    foreign = any(isinstance(layer, gym.ObservationWrapper) and not hasattr(layer, "of_states") for layer in layers)
    return Route(
        env, stages if agrees else None, (*unknown, *_own_masks(env)), foreign, alike(seen, bare), same_actions
    )


def _own_masks(env: Any) -> list[str]:
    """The wrappers that give masks of their own."""
    return [type(each).__name__ for each in first_path(env)[:-1] if {"action_masks"} & {*vars(each), *dir(type(each))}]


def copies_behave(endless: Any, model: AnyModel) -> bool:
    """Whether copies of a borrowed environment act as it does. State that they share, as in a closure, spoils that."""
    own = sample(model, [Session(endless)])
    try:
        copied = sample(model, [Session(duplicate(endless)) for _ in range(2)])
    except Exception:
        return False
    return all(alike(tuple(one), tuple(other)) for one, other in zip(own, copied, strict=True))
