"""`training_env`: the vector environment that the recipes learn on."""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.arguments import one_of, whole_number
from gym_matching.envs.safeguard import VectorSafeguard
from gym_matching.envs.vector import MatchingVectorEnv
from gym_matching.envs.wrappers import VectorFeatureObservation, VectorWorkloadShaping
from gym_matching.errors import UnstablePolicyError
from gym_matching.lookup import ModelLike, as_model, as_steady, environment_attribute
from gym_matching.model import AnyModel, Market
from gym_matching.model.actions.numbering import most_actions
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.prices import Prices
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.support import Array

EPISODE_STEPS = 2_000
EXPLORING_STEPS = 100
COPIES_PER_EXPLORING_START = 8
_LEARNABLE_ACTIONS = 1_000  # With more, a network's last layer is too wide to learn in minutes.


def learnable_mode(model: AnyModel) -> str:
    return "flat" if model.kind == "market" or most_actions(model.graph) <= _LEARNABLE_ACTIONS else "edge"


class ScaledReward(gym.vector.VectorWrapper):
    """Gives the reward that `scale` makes of the cost."""

    def __init__(self, env: gym.vector.VectorEnv, bare: MatchingVectorEnv, scale: RewardScale) -> None:
        super().__init__(env)
        self._bare = bare
        self._scale = scale

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        bare = self._bare
        decision = self._bare.last_decision
        costs = (bare.state - decision.before) @ bare.model.costs if self._scale.differences else -rewards
        scaled = np.where(bare.acted, self._scale(costs, decision.closed), 0.0)
        return observations, scaled, terminated, truncated, info


class ExploringStarts(gym.vector.VectorWrapper):
    """Runs the first `copies` sub-environments in episodes of `steps` steps, from queues of up to `limit` pairs.

    Without those a network never learns to drain queues that its own good control prevents. Over a cycle, every episode
    starts at a random hour, since one may be too short to reach the evening. `seed` serves the first reset, if that
    brings none.
    """

    def __init__(self, env: gym.vector.VectorEnv, copies: int, steps: int, limit: int, seed: int | None) -> None:
        super().__init__(env)
        self._model = as_model(env)
        self._steps = steps
        self._limit = limit
        self._overloaded = np.arange(self.num_envs) < copies
        self._ages = np.zeros(self.num_envs, np.int64)
        self._ended = np.zeros(self.num_envs, bool)
        self._first_seed = seed
        self._rng = np.random.default_rng(seed)

    def _large_queues(self) -> Array:
        """Sizes are log-uniform up to the limit, and most of each side's items are in few classes."""
        model = self._model
        rng = self._rng
        sizes = np.exp(rng.uniform(1, np.log(self._limit + 3), self.num_envs)).astype(int)
        shares = (
            rng.dirichlet(np.full(len(side), 0.3), self.num_envs) for side in (model.demand, model.supply) if side
        )
        return np.hstack([rng.multinomial(sizes, each) for each in shares])

    def _restart(
        self, chosen: Array, state: Array | None, observations: Array, info: dict[str, Any]
    ) -> tuple[Array, dict[str, Any]]:
        """The others keep their entries of `info`."""
        options = {"reset_mask": chosen, "state": state}
        if isinstance(self._model, Market) and self._model.cycle is not None:
            options["phase"] = self._model.cycle.phases_of_arrivals(self._rng.random(self.num_envs))
        observations, fresh = self.env.reset(options=options)
        for key in info:
            if not key.startswith("_"):
                info[key] = info[key].copy()
                info[key][chosen] = fresh[key][chosen]
        return observations, info

    def _begin(self, chosen: Array, observations: Array, info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        """Move the copies that have just restarted to where they are to practise."""
        if (overloaded := chosen & self._overloaded).any():
            observations, info = self._restart(overloaded, self._large_queues(), observations, info)
        if self._model.period and (usual := chosen & ~self._overloaded).any():
            observations, info = self._restart(usual, None, observations, info)
        return observations, info

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if all(each is None for each in np.ravel(seed)):
            seed = self._first_seed
        observations, info = self.env.reset(seed=seed, options=options)
        self._first_seed = None
        if seed is not None:
            first = next(int(each) for each in np.ravel(seed) if each is not None)
            self._rng = np.random.default_rng([first, 1])  # The arrivals have the seed itself.
        options = options or {}
        chosen = np.asarray(options.get("reset_mask", np.ones(self.num_envs, bool)))
        self._ages[chosen] = 0
        self._ended[chosen] = False
        placed = options.get("state") is not None or options.get("phase") is not None
        return (observations, info) if placed else self._begin(chosen, observations, info)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """As in Gymnasium's default mode, the step after an episode's last only restarts it."""
        restarting = self._ended
        if restarting.any() and np.shape(actions) == restarting.shape:
            actions = np.where(restarting, 0, actions)
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        observations, info = self._begin(restarting, observations, info)
        self._ages = np.where(restarting, 0, self._ages + 1)
        self._ended = (truncated & ~restarting) | (self._overloaded & (self._ages >= self._steps))
        return observations, np.where(restarting, 0.0, rewards), terminated, self._ended.copy(), info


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
    episode_steps: int = EPISODE_STEPS,
    overload_environments: int | None = None,
    overload_steps: int = EXPLORING_STEPS,
    reward: RewardScale | None = None,
) -> Any:
    """A vector environment on which a stock learner succeeds: features, a scaled reward, overload and a safeguard.

    Args:
        shaping: Whether the reward is that of `WorkloadShaping`, which uses knowledge of the model. Otherwise it is
            the change in the environment's own reward, which has the same best policy for each discount.
        seed: For the first reset, if that brings none.
        library: "sb3" for a `VecEnv` of Stable-Baselines3. By default, Gymnasium's vector form.
        action_mode: The default is an environment's own, or else "flat" up to 1,000 actions and "edge" beyond.
        invalid_action: As in `gym.make`.
        features: Whether observations are those of `FeatureObservation`, or the bare counts.
        values: "paper" or "joint", for the features and the shaping.
        limit: The pairs above which the safeguard decides. Overload starts from up to that many.
        episode_steps, overload_steps: The length of a usual episode, and of one from overload.
        overload_environments: How many copies practise from overload. The default is one in eight.
        reward: The scale of a saved run, to go on with it.
    """
    action_mode = action_mode or environment_attribute(model, "action_mode")
    model = as_steady(model, "training_env")
    if fault := model.why_no_policy_is_stable:
        raise UnstablePolicyError(f"{model.name} has no finite cost: {fault}.")
    if not isinstance(shaping, bool):
        raise ValueError(f"shaping must be True or False, not {shaping!r}.")
    library = one_of(str(library or "gymnasium").casefold(), "library", ("gymnasium", "sb3"))
    bare = MatchingVectorEnv(
        num_envs,
        model,
        action_mode=action_mode or learnable_mode(model),
        invalid_action=invalid_action,
        max_episode_steps=whole_number(episode_steps, "episode_steps", 1),
    )
    if overload_environments is None:
        overload_environments = bare.num_envs // COPIES_PER_EXPLORING_START
    if whole_number(overload_environments, "overload_environments") >= bare.num_envs:
        raise ValueError("overload_environments must be fewer than num_envs.")
    guarded = VectorSafeguard(bare, limit)
    env: gym.vector.VectorEnv = VectorWorkloadShaping(guarded, values) if shaping else guarded
    env = ScaledReward(env, bare, reward or RewardScale.for_model(model, shaping))
    env = ExploringStarts(
        env,
        int(overload_environments),
        whole_number(overload_steps, "overload_steps", 1),
        guarded.safeguard_rule.limit,
        None if seed is None else whole_number(seed, "seed"),
    )
    if features:
        env = VectorFeatureObservation(env, values)
    if library == "gymnasium":
        return env
    from gym_matching.envs.sb3 import MatchingVecEnv  # It needs the agents extra.

    return MatchingVecEnv(env)
