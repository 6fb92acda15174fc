"""`training_env`: the vector environment that the learning algorithms train on, and its own two wrappers."""

from functools import singledispatch
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

import gymnasium as gym
import numpy as np

from gym_matching.arguments import one_of, whole_number
from gym_matching.envs import registration
from gym_matching.envs.safeguard import VectorSafeguard
from gym_matching.envs.systems import Info, VectorStep
from gym_matching.envs.vector import MatchingVectorEnv, Seeds, first_seed, reset_inner
from gym_matching.envs.wrappers import VectorFeatureObservation, VectorWorkloadShaping
from gym_matching.errors import UnstablePolicyError
from gym_matching.lookup import ModelLike, as_model, as_model_without_log, environment_attribute
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import most_actions
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.prices import Prices
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.support import Array, warn

if TYPE_CHECKING:
    from gym_matching.envs.sb3 import MatchingVecEnv

EPISODE_STEPS = 2_000  # The default length of an ordinary training episode.
EXPLORING_STEPS = 100  # That of an episode from an exploring start. It is short, so that many such starts are seen.
COPIES_PER_EXPLORING_START = 8  # By default, one copy in this many uses exploring starts.
_LEARNABLE_ACTIONS = 1_000  # With more, a network's last layer is too wide to learn in minutes.
_CONCENTRATION = 0.3  # Of the Dirichlet distribution that shares items among classes. Below 1, a few get most.
_WRAPPERS_OF_MAKE = gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker


@singledispatch
def learnable_mode(model: AnyModel) -> str:
    """The action mode in which a network learns best: flat, unless edge mode spares it a very wide last layer."""
    return "flat" if most_actions(model.graph) <= _LEARNABLE_ACTIONS else "edge"


@learnable_mode.register
def _(model: Market) -> str:
    return "flat"  # A market makes one match at a time, so its two modes are the same.


def _chosen_time_limit(env: object) -> int | None:
    """The time limit that an environment was made with, unless it is the one that every id has."""
    spec = env.spec if isinstance(env, gym.Env) else environment_attribute(env, "spec")
    if spec is None:
        return None
    limit: int | None = spec.kwargs.get("max_episode_steps", spec.max_episode_steps)
    return None if limit in (-1, "default", registration.EPISODE_STEPS) else limit


def _render_mode(env: object) -> str | None:
    mode: str | None = environment_attribute(env, "render_mode")
    if mode == "human":
        warn("A training environment has many copies, and opens no window. To film it, use render_mode='rgb_array'.")
        return None
    return mode


def _warn_of_wrappers(env: object) -> None:
    names = []
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        if not isinstance(env, _WRAPPERS_OF_MAKE):
            names.append(type(env).__name__)
        env = env.env
    if names:
        warn(
            f"training_env takes an environment's model and options, and leaves out its wrappers: {', '.join(names)}. "
            "Put vector wrappers around the result instead."
        )


class ScaledReward(gym.vector.VectorWrapper):
    """Replace each reward by the cost as `scale` centres and scales it."""

    def __init__(self, env: gym.vector.VectorEnv, bare: MatchingVectorEnv, scale: RewardScale) -> None:
        super().__init__(env)
        self._bare = bare
        self._scale = scale

    def step(self, actions: Array) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        bare = self._bare
        decision = self._bare.last_decision
        costs = (bare.state - decision.before) @ bare.model.costs if self._scale.differences else -rewards
        scaled = np.where(bare.acted, self._scale(costs, decision.closed), 0.0)
        return observations, scaled, terminated, truncated, info


class ExploringStarts(gym.vector.VectorWrapper):
    """Run the first `copies` sub-environments in episodes of `steps` steps, from random long queues.

    Those queues hold up to about `limit` pairs. A good policy keeps its queues short, so without these exploring starts
    a network never learns to drain long ones. In a market with a period, every episode starts at a random phase, since
    one episode may not cover the period. `seed` is used by the first reset, unless that is given one.
    """

    def __init__(self, env: gym.vector.VectorEnv, copies: int, steps: int, limit: int, seed: int | None) -> None:
        super().__init__(env)
        self._model = as_model(env)
        self._steps = steps
        self._limit = limit
        self._exploring = np.arange(self.num_envs) < copies
        self._episode_steps = np.zeros(self.num_envs, np.int64)
        self._ended = np.zeros(self.num_envs, bool)
        self._first_seed = seed
        self._rng = np.random.default_rng(seed)

    def _large_queues(self) -> Array:
        """Sizes are log-uniform up to the limit, and most of each side's items are in few classes."""
        model = self._model
        rng = self._rng
        sizes = np.exp(rng.uniform(1, np.log(self._limit + 3), self.num_envs)).astype(int)
        sides = [side for side in (model.demand, model.supply) if side]
        queues = []
        for side in sides:
            shares = rng.dirichlet(np.full(len(side), _CONCENTRATION), self.num_envs)
            queues.append(rng.multinomial(sizes, shares))
        return np.hstack(queues)

    def _restart(self, chosen: Array, state: Array | None, info: Info) -> tuple[Array, Info]:
        """Restart the chosen copies. The others keep their entries of `info`."""
        options = {"reset_mask": chosen, "state": state}
        if self._model.cycle is not None:
            options["phase"] = self._model.cycle.phases_of_arrivals(self._rng.random(self.num_envs))
        observations, fresh = self.env.reset(options=options)
        for key in info:
            if not key.startswith("_"):
                info[key] = info[key].copy()
                info[key][chosen] = fresh[key][chosen]
        return observations, info

    def _place_starts(self, chosen: Array, observations: Array, info: Info) -> tuple[Array, Info]:
        """Give the copies that have just restarted their long queues, or their random phase."""
        exploring = chosen & self._exploring
        if exploring.any():
            observations, info = self._restart(exploring, self._large_queues(), info)
        if self._model.period:
            ordinary = chosen & ~self._exploring
            if ordinary.any():
                observations, info = self._restart(ordinary, None, info)
        return observations, info

    def reset(self, *, seed: Seeds = None, options: dict[str, Any] | None = None) -> tuple[Array, Info]:
        first = first_seed(seed)
        if first is None:
            seed = self._first_seed
            first = self._first_seed
        observations, info = reset_inner(self.env, seed, options)
        self._first_seed = None
        if first is not None:
            self._rng = np.random.default_rng([first, 1])  # A stream apart from the arrivals, which use the seed.
        options = options or {}
        chosen = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        self._episode_steps[chosen] = 0
        self._ended[chosen] = False
        if options.get("state") is not None or options.get("phase") is not None:  # The caller has chosen the start.
            return observations, info
        return self._place_starts(chosen, observations, info)

    def step(self, actions: Array) -> VectorStep:
        """As in Gymnasium's default mode, the step after an episode's last only restarts it."""
        restarting = self._ended
        any_restarting = np.count_nonzero(restarting) > 0
        if any_restarting and np.shape(actions) == restarting.shape:
            actions = np.where(restarting, 0, actions)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if any_restarting:
            observations, info = self._place_starts(restarting, observations, info)
        self._episode_steps = np.where(restarting, 0, self._episode_steps + 1)
        self._ended = (truncated & ~restarting) | (self._exploring & (self._episode_steps >= self._steps))
        return observations, np.where(restarting, 0.0, rewards), terminated, self._ended.copy(), info


class _TrainingOptions(TypedDict, total=False):
    """The keyword arguments of `training_env`, for its overloads."""

    action_mode: str | None
    invalid_action: str | None
    features: bool
    values: str | AfterstateValue | Prices
    limit: int | None
    episode_steps: int | None
    overload_environments: int | None
    overload_steps: int
    reward: RewardScale | None


@overload
def training_env(
    model: ModelLike,
    num_envs: int = ...,
    shaping: bool = ...,
    seed: int | None = ...,
    library: Literal["gymnasium"] | None = ...,
    **options: Unpack[_TrainingOptions],
) -> gym.vector.VectorEnv: ...


@overload
def training_env(
    model: ModelLike,
    num_envs: int = ...,
    shaping: bool = ...,
    seed: int | None = ...,
    *,
    library: Literal["sb3"],
    **options: Unpack[_TrainingOptions],
) -> "MatchingVecEnv": ...


@overload
def training_env(
    model: ModelLike,
    num_envs: int = ...,
    shaping: bool = ...,
    seed: int | None = ...,
    library: str | None = ...,
    **options: Unpack[_TrainingOptions],
) -> "gym.vector.VectorEnv | MatchingVecEnv": ...


def training_env(
    model: ModelLike,
    num_envs: int = 64,
    shaping: bool = True,
    seed: int | None = 0,
    library: str | None = None,
    *,
    action_mode: str | None = None,
    invalid_action: str | None = None,
    features: bool = True,
    values: str | AfterstateValue | Prices = "paper",
    limit: int | None = None,
    episode_steps: int | None = None,
    overload_environments: int | None = None,
    overload_steps: int = EXPLORING_STEPS,
    reward: RewardScale | None = None,
) -> "gym.vector.VectorEnv | MatchingVecEnv":
    """Make a vector environment on which a standard learning algorithm succeeds.

    It adds four things to the bare environment: features of the counts, a centred and scaled reward, a safeguard, and
    exploring starts, which are short episodes from long queues. In a market with a period, each episode starts at a
    random phase.

    Args:
        model: A `Model`, a `Market`, a scenario's name or id, a model file's path, or an environment. An environment
            passes on its `action_mode`, `invalid_action`, `render_mode` and `max_episode_steps`, but not its wrappers.
        num_envs: The number of copies.
        shaping: Whether the reward is that of `WorkloadShaping`, which uses knowledge of the model. Otherwise it is the
            environment's own reward or, for a `Model`, the change in it, which has the same best policy for each
            discount.
        seed: The seed of the first reset, unless that is given one. Copy k gets `seed + k`, so for independent
            runs, space the seeds by `num_envs`. A Stable-Baselines3 algorithm's own `seed` replaces this one.
        library: "sb3" for a `VecEnv` of Stable-Baselines3. The default, "gymnasium", gives a Gymnasium vector
            environment that resets a copy on the step after its episode ends.
        action_mode: "flat" or "edge". The default is that of an environment given as `model`, or else "flat" up to
            1,000 actions and "edge" beyond.
        invalid_action: What a masked action does, as in `MatchingEnv`. The default is that of an environment given as
            `model`.
        features: Whether observations are those of `FeatureObservation`, and not the bare counts.
        values: "paper" or "joint", the relaxation behind the features and the shaping.
        limit: The number of pairs above which the safeguard decides. Exploring starts have up to about that many. For
            a `Model` the default is 8σ²/δ + 20, where the 20 becomes the number of classes in a larger model.
        episode_steps: The length of an ordinary episode. The default is 2,000, unless `model` is an environment with
            another time limit than its id's.
        overload_environments: How many copies use exploring starts. The default is one in eight.
        overload_steps: The length of an episode from an exploring start.
        reward: The reward scale of a saved training run, in order to continue that run.

    Returns:
        The wrapped vector environment, or a `MatchingVecEnv` if `library` is "sb3".

    Raises:
        ModelError: If the model is invalid, or is an environment that was made with a log.
        UnstablePolicyError: If no policy is stable on the model.
        ValueError: If another argument is invalid.
        ImportError: If `library` is "sb3" and the `agents` extra is not installed.

    Example:
        >>> import gym_matching as gm
        >>> envs = gm.training_env("N", num_envs=8)
        >>> observations, info = envs.reset()
        >>> observations.shape, info["action_mask"].shape
        ((8, 14), (8, 35))
    """
    action_mode = action_mode or environment_attribute(model, "action_mode")
    invalid_action = invalid_action or environment_attribute(model, "chosen_invalid_action")
    render_mode = _render_mode(model)
    if episode_steps is None:
        episode_steps = _chosen_time_limit(model) or EPISODE_STEPS
    _warn_of_wrappers(model)
    model = as_model_without_log(model, "training_env")
    if model.why_no_policy_is_stable:
        raise UnstablePolicyError(f"{model.name} has no finite cost: {model.why_no_policy_is_stable}.")
    if not isinstance(shaping, bool):
        raise ValueError(f"shaping must be True or False, not {shaping!r}.")
    library = one_of(str(library or "gymnasium").casefold(), "library", ("gymnasium", "sb3"))
    bare = MatchingVectorEnv(
        num_envs,
        model,
        action_mode=action_mode or learnable_mode(model),
        invalid_action=invalid_action,
        render_mode=render_mode,
        max_episode_steps=whole_number(episode_steps, "episode_steps", 1),
    )
    if overload_environments is None:
        overload_environments = bare.num_envs // COPIES_PER_EXPLORING_START
    if whole_number(overload_environments, "overload_environments") >= bare.num_envs:
        raise ValueError("overload_environments must be fewer than num_envs.")
    safeguarded = VectorSafeguard(bare, limit)
    env: gym.vector.VectorEnv = VectorWorkloadShaping(safeguarded, values) if shaping else safeguarded
    env = ScaledReward(env, bare, reward or RewardScale.for_model(model, shaping))
    env = ExploringStarts(
        env,
        int(overload_environments),
        whole_number(overload_steps, "overload_steps", 1),
        safeguarded.safeguard_rule.limit,
        None if seed is None else whole_number(seed, "seed"),
    )
    if features:
        env = VectorFeatureObservation(env, values)
    if library == "gymnasium":
        return env
    from gym_matching.envs.sb3 import MatchingVecEnv  # It needs the agents extra.

    return MatchingVecEnv(env)
