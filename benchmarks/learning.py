"""What a newcomer's training reaches: stock learners on NN, and the search over thresholds on random models.

python benchmarks/learning.py [readme] [dqn] [random]
"""

import itertools
import re
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from joblib import Parallel, delayed
from measure import describe_machine, header, row

if TYPE_CHECKING:
    from gym_matching import Model

ROOT = Path(__file__).parent.parent
SEEDS = 3
MODELS = 20
SEARCH_STEPS = 150_000_000


def run_documented_example(page: str, marker: str, seeds: int) -> None:
    """The example in the docs that holds `marker`, on one core, with each seed in place of 0."""
    import gym_matching as gm

    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)
    code = next(block for block in blocks if marker in block)
    results = []
    for seed in range(seeds):
        start = time.process_time()
        names = {"print": lambda *_: None}
        exec(code.replace("seed=0", f"seed={seed}"), names)
        seconds = time.process_time() - start
        results.append((seconds, gm.evaluate("NN", names["agent"], jobs=1)))
    header(f"`{marker.rstrip('(')}` of {page}, seed", "cost", "seconds")
    for seed, (seconds, estimate) in enumerate(results):
        row(seed, f"{estimate.mean:.3f} ± {estimate.half_width:.3f}", f"{seconds:.0f}")


class Gaps(NamedTuple):
    """How far each policy's cost lies above the optimum, as a fraction of it."""

    thresholds: float
    maxweight: float


def gaps(model: "Model") -> Gaps | None:
    """Train a rule of thresholds and compare it with the optimum. None if the model is too large to solve."""
    import gym_matching as gm

    try:
        optimum = gm.solve(model, max_states=100_000, jobs=1).cost
    except gm.TooManyStatesError:
        return None
    with tempfile.TemporaryDirectory() as folder:
        agent = gm.train(model, "thresholds", folder, steps=SEARCH_STEPS, evaluations=1, jobs=1).agent
    learned_cost = gm.exact_cost(model, agent, tolerance=1e-10).cost
    maxweight_cost = gm.exact_cost(model, "maxweight", tolerance=1e-10).cost
    return Gaps(learned_cost / optimum - 1, maxweight_cost / optimum - 1)


def on_random_models() -> None:
    from random_models import random_models

    models = itertools.islice(random_models(longest_memory=1_000), MODELS)
    results = Parallel(n_jobs=-1)(delayed(gaps)(model) for model in models)
    found = [result for result in results if result is not None]
    header(f"above the optimum, on {len(found)} models", "median", "greatest")
    for policy in Gaps._fields:
        column = [getattr(result, policy) for result in found]
        row(f"`{policy}`", f"{statistics.median(column):.2%}", f"{max(column):.2%}")


PARTS = {
    "readme": lambda: run_documented_example("README.md", "MaskablePPO(", SEEDS),
    "dqn": lambda: run_documented_example("docs/guides/use-your-library.md", "DQN(", SEEDS),
    "random": on_random_models,
}

if __name__ == "__main__":
    print(describe_machine())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
