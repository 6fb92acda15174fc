"""Record h-MWT as a Minari data set, reload it, and score the policy that copies its decisions.

python examples/record_minari.py [RECORDED_STEPS] [SCORING_SLOTS]
"""

import os
import sys
import tempfile

import gymnasium as gym
import minari
import numpy as np

import gym_matching as gm

STEPS = int(float(sys.argv[1] if sys.argv[1:] else 2e4))
SLOTS = int(float(sys.argv[2] if sys.argv[2:] else 5e6))
NAME = "matching/h-mwt-v0"

with tempfile.TemporaryDirectory() as folder:
    os.environ["MINARI_DATASETS_PATH"] = folder  # Leave this out to keep the data set.

    # The data set holds the model itself, so it reloads on any machine.
    model = gm.scenario("N")
    made = gym.make("BipartiteMatching-v0", model=model, invalid_action="raise", max_episode_steps=1_000)
    env = minari.DataCollector(made, record_infos=True)
    expert = gm.make_policy("h-mwt", model)
    for episode in range(-(-STEPS // 1_000)):
        (observation, _) = env.reset(seed=episode)
        truncated = False
        while not truncated:
            observation, _, _, truncated, _ = env.step(expert(observation))
    env.create_dataset(NAME, algorithm_name="h-MWT", description="h-MWT on the N network", author="gym-matching")

    dataset = minari.load_dataset(NAME)
    copied = {}
    for episode in dataset:
        assert episode.infos["action_mask"][np.arange(len(episode)), episode.actions].all()
        copied |= dict(zip(map(bytes, episode.observations), episode.actions.tolist(), strict=False))
    recovered = dataset.recover_environment()


def imitate(observation, action_mask):
    """The recorded action or, in a state that was never recorded, the largest matching."""
    return copied.get(bytes(observation), np.flatnonzero(action_mask)[-1])


print(f"{dataset.total_steps:,} steps in {dataset.total_episodes} episodes, with {len(copied)} distinct states")
print(gm.benchmark(recovered, {"imitation": imitate}, SLOTS, baselines=["h-mwt", "maxweight"]))
