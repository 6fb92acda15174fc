"""What a new user does first: train MaskablePPO briefly on NN with no shaping, and benchmark it.

python benchmarks/first_try.py [FOLDER]

The agents are loaded from FOLDER if they are there, and otherwise trained and saved in it. Training takes minutes.
"""

import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
from measure import header, row
from sb3_contrib import MaskablePPO

import gym_matching as gm

ENVIRONMENT = "BipartiteMatching-NN-v0"
TRAINING_STEPS = 100_000
SEEDS = range(5)


def trained(folder: Path, seed: int) -> MaskablePPO:
    path = folder / f"seed{seed}.zip"
    if not path.exists():
        MaskablePPO("MlpPolicy", gym.make(ENVIRONMENT), seed=seed).learn(TRAINING_STEPS).save(path)
    return MaskablePPO.load(path)


def main(folder: Path) -> None:
    header("seed", "seconds", "processor seconds", "result", "slots", "progress never fell")
    for seed in SEEDS:
        env = gym.make(ENVIRONMENT)
        agent = trained(folder, seed)
        fractions: list[float] = []
        start = time.perf_counter()
        processor_start = time.process_time()
        mine = gm.benchmark(env, {"mine": agent}, progress=fractions.append)["mine"]
        seconds = time.perf_counter() - start
        processor_seconds = time.process_time() - processor_start
        result = "unstable" if mine.stable is False else f"{mine.cost:.0f} ± {mine.half_width:.0f}"
        never_fell = "yes" if fractions == sorted(fractions) else "no"
        row(str(seed), f"{seconds:.1f}", f"{processor_seconds:.1f}", result, f"{mine.steps:,}", never_fell)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else temporary))
