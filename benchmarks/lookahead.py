"""The bound and `lookahead` against the optimum on random models, and `lookahead` on graphs too large to solve.

python benchmarks/lookahead.py [small] [large]
"""

import itertools
import json
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

from joblib import Parallel, delayed
from measure import header, row
from random_models import random_models
from scale import ring_model

import gym_matching as gm

MODELS = 30


def gaps(model: gm.Model) -> tuple[float, ...] | None:
    try:
        optimum = gm.solve(model, max_states=100_000).cost
        costs = [gm.exact_cost(model, name, tolerance=1e-10).cost for name in ("lookahead", "maxweight")]
    except gm.TooManyStatesError:
        return None
    bounds = gm.bound(model, seconds=3).value, gm.relax(model).lower_bound
    return tuple(value / optimum - 1 for value in (*bounds, *costs))


def small() -> None:
    results = Parallel(-1, return_as="generator")(map(delayed(gaps), random_models(longest_memory=1_000)))
    found = list(itertools.islice(filter(None, results), MODELS))
    warnings.filterwarnings("ignore", module="joblib")  # It would report the models that are left unused.
    header(f"against the optimum, on {MODELS} models", "least", "median", "greatest")
    for label, column in zip(
        ("`bound`", "`lower_bound`", "`lookahead`", "`maxweight`"), zip(*found, strict=True), strict=True
    ):
        row(label, *(f"{pick(column):+.3%}" for pick in (min, statistics.median, max)))


def even_model(size: int, fits) -> gm.Model:
    ones = [{f"{side}{i}": 1 for i in range(size)} for side in "ds"]
    return gm.Model([(f"d{i}", f"s{j}") for i in range(size) for j in range(size) if fits(i, j)], *ones, *ones)


def chorded_ring(size: int) -> gm.Model:
    with tempfile.TemporaryDirectory() as scratch:
        (file := Path(scratch, "ring.json")).write_text(json.dumps(ring_model(size)))
        return gm.load_model(file)


def large() -> None:
    header("model", "seconds to build", "`lookahead`", "`maxweight`", "`bound`, in 20 s")
    for name, model, steps in (
        ("20 + 20 chain", even_model(20, lambda i, j: j >= i - 1), 5e6),
        ("500 + 500 ring, with two chords a class", chorded_ring(500), 5e6),
        ("500 + 500 bare ring, with equal rates", even_model(500, lambda i, j: (j - i) % 500 < 2), 5e6),
    ):
        start = time.perf_counter()
        policy = gm.make_policy("lookahead", model)
        built = time.perf_counter() - start
        runs = [gm.evaluate(model, each, steps) for each in (policy, "maxweight")]
        cells = [f"{run.mean:.2f} ± {run.half_width:.2f}{'' if run.stable else ', too short to judge'}" for run in runs]
        row(name, f"{built:.0f}", *cells, f"{gm.bound(model, 20).value:.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("small", "large"):
        {"small": small, "large": large}[part]()
