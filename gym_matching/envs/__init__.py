"""The environments and their ids. Wrappers are in `gym_matching.envs.wrappers`."""

import sys

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

EPISODE_STEPS = 10_000

_IDS = {
    "BipartiteMatching-v0": None,  # Your own network, as model=.
    "BipartiteMatching-N-v0": "N",  # The smallest network, with an optimum in closed form.
    "BipartiteMatching-NN-v0": "NN",  # The paper's experiment, in heavy traffic.
    "BipartiteMatching-NNLight-v0": "NNLight",  # NN in light traffic: quick to learn.
    "BipartiteMatching-W-v0": "W",  # Two bottlenecks, where h-MWT is weakest.
    "BipartiteMatching-Blood-v0": "Blood",  # A real graph with 21,444 actions.
    "BipartiteMatching-Rides-v0": "Rides",  # A market in which it pays to wait for the near driver.
    "BipartiteMatching-Flexible-v0": "Flexible",  # A market in which it pays to keep supply for the urgent.
    "BipartiteMatching-City-v0": "City",  # Riders and cars in 25 zones.
    "BipartiteMatching-Tide-v0": "Tide",  # 16 zones, with rush hours.
    "DynamicMatching-v0": None,  # The same as the first, under a name that suits a market with no sides.
    "DynamicMatching-Diamond-v0": "Diamond",  # A general graph on which nobody leaves.
    "DynamicMatching-Pool-v0": "Pool",  # Shared rides, in matches of two and three.
    "DynamicMatching-Exchange-v0": "Exchange",  # Kidney exchange.
}


class _RegisteredSpec(EnvSpec):
    """An id's time limit, which does not apply over a log: that ends its own episode, however long it is.

    Gymnasium gives an id one limit whatever its arguments, and applies it after the environment is made. The only
    place to lift it is where `gym.make` or `gym.make_vec` reads it. So the limit looks at the arguments of the call
    that is reading it. It keeps no state, and every other reader gets the id's own limit.
    """

    @property
    def max_episode_steps(self) -> int | None:
        reader = sys._getframe(1)
        making = reader.f_code in (gym.make.__code__, gym.make_vec.__code__)
        if making and reader.f_locals.get("env_spec_kwargs", {}).get("log") is not None:
            return None
        limit: int | None = vars(self)["max_episode_steps"]
        return limit

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        vars(self)["max_episode_steps"] = steps


def register_environments() -> None:
    for env_id, scenario in _IDS.items():
        if env_id not in gym.registry:
            gym.registry[env_id] = _RegisteredSpec(
                env_id,
                entry_point="gym_matching.envs.single:MatchingEnv",
                vector_entry_point="gym_matching.envs.vector:MatchingVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                disable_env_checker=True,  # The tests run the full checker, and this one costs a call in each step.
                kwargs={"model": scenario} if scenario else {},
            )
