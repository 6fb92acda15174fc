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
from typing import Any

from joblib import Parallel, delayed
from measure import describe_machine, header, row

ROOT = Path(__file__).parent.parent
SEEDS = 3
MODELS = 20
SEARCH_STEPS = 150_000_000


def documented(page: str, marker: str, seeds: int) -> None:
    """The example in the docs that holds `marker`, on one core, with each seed in place of 0."""
    import gym_matching as gm

    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE)
    code = next(block for block in blocks if marker in block)
    results = []
    for seed in range(seeds):
        start = time.process_time()
        names = {"print": lambda *_: None}
        exec(code.replace("seed=0", f"seed={seed}"), names)
        results.append((time.process_time() - start, gm.evaluate("NN", names["agent"], jobs=1)))
    header(f"`{marker.rstrip('(')}` of {page}, seed", "cost", "seconds")
    for seed, (seconds, estimate) in enumerate(results):
        row(seed, f"{estimate.mean:.3f} ± {estimate.half_width:.3f}", f"{seconds:.0f}")


def gaps(model: Any) -> tuple[float, float] | None:
    import gym_matching as gm

    try:
        optimum = gm.solve(model, max_states=100_000, jobs=1).cost
    except gm.TooManyStatesError:
        return None
    with tempfile.TemporaryDirectory() as folder:
        agent = gm.train(model, "thresholds", folder, steps=SEARCH_STEPS, evaluations=1, jobs=1).agent
    return tuple(gm.exact_cost(model, policy, tolerance=1e-10).cost / optimum - 1 for policy in (agent, "maxweight"))


def on_random_models() -> None:
    from random_models import random_models

    models = itertools.islice(random_models(longest_memory=1_000), MODELS)
    found = list(filter(None, Parallel(-1)(map(delayed(gaps), models))))
    header(f"above the optimum, on {len(found)} models", "median", "greatest")
    for label, column in zip(("`thresholds`", "`maxweight`"), zip(*found, strict=True), strict=True):
        row(label, f"{statistics.median(column):.2%}", f"{max(column):.2%}")


PARTS = {
    "readme": lambda: documented("README.md", "MaskablePPO(", SEEDS),
    "dqn": lambda: documented("docs/training.md", "DQN(", SEEDS),
    "random": on_random_models,
}

if __name__ == "__main__":
    print(describe_machine())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
