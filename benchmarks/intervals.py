"""How often `evaluate`'s 95% interval holds the exact cost: on NN, on Blood, and on random models through both paths.

python benchmarks/intervals.py [NN] [Blood] [random]
"""

import statistics
import sys
from collections import defaultdict
from contextlib import suppress

from joblib import Parallel, delayed
from measure import header, row
from random_models import random_models

import gym_matching as gm
from gym_matching.policy.compiled import CompiledPolicy

SEEDS = 100
MODELS = 30
MODEL_SEEDS = 25
LENGTHS = 20_000, 200_000
FCFS_COST = 93.9368  # From the product form of Adan, Bušić, Mairesse and Weiss, computed separately.


class Uncached(CompiledPolicy):
    """The same rule, declared to have memory, so that `evaluate` asks it in every slot."""

    deterministic = False

    def __init__(self, policy: CompiledPolicy) -> None:
        super().__init__(policy.model)
        self.policy = policy

    def rule(self):
        return self.policy.rule()


def on_nn(name: str) -> list[object]:
    policy = gm.make_policy(name, "NN")
    exact = gm.exact_cost("NN", policy).cost if policy.deterministic else FCFS_COST
    estimates = [gm.evaluate("NN", policy, seed=seed, jobs=1) for seed in range(SEEDS)]
    held = sum(abs(each.mean - exact) <= each.half_width for each in estimates)
    widths = [each.half_width for each in estimates]
    stable = sum(each.stable is True for each in estimates)
    return [f"`{name}`", f"{exact:.4f}", held, f"{statistics.median(widths):.4f}", f"{max(widths):.4f}", stable]


def solvable_models() -> list[tuple[gm.Model, str, float]]:
    found: list[tuple[gm.Model, str, float]] = []
    for model in random_models():
        name = ("h-mwt", "h-mwt", "maxweight")[len(found) % 3]
        with suppress(gm.TooManyStatesError, gm.UnstablePolicyError):
            found.append((model, name, gm.exact_cost(model, name, max_states=60_000).cost))
        if len(found) == MODELS:
            break
    return found


def coverage(
    model: gm.Model, name: str, exact: float, lengths=LENGTHS, seeds=MODEL_SEEDS
) -> dict[tuple[str, int], float]:
    policy = gm.make_policy(name, model)
    shares = {}
    for path, scored in (("cached", policy), ("uncached", Uncached(policy))):
        for steps in lengths:
            runs = [gm.evaluate(model, scored, steps, seed, jobs=1) for seed in range(seeds)]
            shares[path, steps] = statistics.mean(
                run.stable is not False and abs(run.mean - exact) <= run.half_width for run in runs
            )
    return shares


def nn() -> None:
    header("policy", "exact cost", "intervals that hold it", "median half-width", "largest", "judged stable")
    for cells in Parallel(-1)(map(delayed(on_nn), ("fcfs", "dqn", "ppo", "h-mwt", "maxweight", "longest", "priority"))):
        row(*cells)


def blood() -> None:
    """It has no exact cost, so the mean over all the seeds stands in."""
    runs = [gm.evaluate("Blood", "h-mwt", seed=seed) for seed in range(SEEDS)]
    mean = statistics.mean(run.mean for run in runs)
    widths = [run.half_width for run in runs]
    held = sum(abs(run.mean - mean) <= run.half_width for run in runs)
    header("policy", "mean cost", "intervals that hold it", "median half-width", "largest")
    row("`h-mwt` on Blood", f"{mean:.2f}", held, f"{statistics.median(widths):.2f}", f"{max(widths):.2f}")


def on_random_models() -> None:
    results = defaultdict(list)
    for shares in Parallel(-1)(delayed(coverage)(*each) for each in solvable_models()):
        for key, share in shares.items():
            results[key].append(share)
    header("path", "slots", f"intervals that hold, on {MODELS} models", "on the worst model")
    for (path, steps), shares in results.items():
        row(path, f"{steps:,}", f"{statistics.mean(shares):.1%}", f"{min(shares):.0%}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("NN", "Blood", "random"):
        {"NN": nn, "Blood": blood, "random": on_random_models}[part]()
