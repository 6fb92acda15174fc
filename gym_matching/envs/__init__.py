"""The environments and their ids. Wrappers are in `gym_matching.envs.wrappers`."""

import gymnasium as gym

EPISODE_STEPS = 10_000

_IDS = {
    "BipartiteMatching-v0": None,  # Your own network, as model=.
    "BipartiteMatching-N-v0": "N",  # The smallest network, with an optimum in closed form.
    "BipartiteMatching-NN-v0": "NN",  # The paper's experiment, in heavy traffic.
    "BipartiteMatching-NNLight-v0": "NNLight",  # NN in light traffic: quick to learn.
    "BipartiteMatching-W-v0": "W",  # Two bottlenecks, where h-MWT is weakest.
    "BipartiteMatching-Blood-v0": "Blood",  # A real graph with 21,444 actions.
}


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
