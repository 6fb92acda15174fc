"""The environments and their ids. Wrappers are in `gym_matching.envs.wrappers`."""

import threading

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
}

just_made = threading.local()
"""`over_a_log` is set while `gym.make` finishes an environment that replays a log."""


class _RegisteredSpec(EnvSpec):
    """A log ends its own episode, however long it is. An id has one time limit, so it must be lifted for that case.

    `gym.make` reads the limit once, just after it gives the new environment its spec.
    """

    @property
    def max_episode_steps(self) -> int | None:
        return None if vars(just_made).pop("over_a_log", False) else vars(self)["max_episode_steps"]

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        vars(self)["max_episode_steps"] = steps


def register_environments() -> None:
    for env_id, scenario in _IDS.items():
        if env_id not in gym.registry:
            gym.register(
                env_id,
                entry_point="gym_matching.envs.single:MatchingEnv",
                vector_entry_point="gym_matching.envs.vector:MatchingVectorEnv",
                max_episode_steps=EPISODE_STEPS,
                disable_env_checker=True,  # The tests run the full checker, and this one costs a call in each step.
                kwargs={"model": scenario} if scenario else {},
            )
            gym.registry[env_id].__class__ = _RegisteredSpec
