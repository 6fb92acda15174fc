"""bid-price: against the optimum on random small markets, against the simple rules on harder ones, and at scale.

python benchmarks/bid_price.py [small] [hard] [large]
"""

import itertools
import math
import statistics
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from measure import header, process, row
from random_models import random_day, random_market, zones

import gym_matching as gm

SIMPLE = "greedy", "lp", "longest", "priority"
MARKETS = 30
MOST_STATES = 25_000
LEAST_GAP = 0.002  # Of the optimum.


def _cost(market, policy) -> float:
    try:
        return gm.exact_cost(market, policy, max_states=2 * MOST_STATES).cost
    except gm.UnstablePolicyError:
        return math.inf
    except gm.TooManyStatesError:
        return gm.evaluate(market, policy).mean


def small() -> None:
    """The first markets on which the best simple rule falls short of the optimum."""
    closed = []
    behind = []
    for seed in itertools.count(1):
        with suppress(gm.ModelError, gm.TooManyStatesError, gm.UnstablePolicyError):
            market = random_market(seed)
            optimum = gm.solve(market, max_states=MOST_STATES).cost
            costs = {name: _cost(market, name) for name in SIMPLE}
            if (gap := min(costs.values()) - optimum) > LEAST_GAP * abs(optimum):
                own = _cost(market, "bid-price")
                closed.append(1 - (own - optimum) / gap)
                behind.append((own - min(costs["greedy"], costs["lp"])) / abs(optimum))
        if len(closed) == MARKETS:
            break
    header(f"on {MARKETS} random small markets", "least", "median", "greatest")
    for label, values in ("share of the gap closed", closed), ("cost above `greedy` and `lp`", behind):
        row(label, *(f"{measure(values):.1%}" for measure in (min, statistics.median, max)))


def hard() -> None:
    outcomes = []
    for seed in itertools.count(1):
        with suppress(gm.ModelError):
            table = gm.benchmark(random_day(seed), steps=2_000_000, baselines=["bid-price", "greedy", "lp", "longest"])
            if table["longest"].stable:
                gap = table.difference("bid-price", min(("greedy", "lp"), key=lambda name: table[name].mean))
                unstable = table["bid-price"].stable is False
                outcomes.append((gap.mean < -gap.half_width, gap.mean > gap.half_width, unstable))
        if len(outcomes) == MARKETS:
            break
    header("random markets with a cycle or other shapes", "clearly better", "clearly worse", "unstable")
    row(
        f"`bid-price` against the better of `greedy` and `lp`, on {MARKETS}",
        *map(str, map(sum, zip(*outcomes, strict=True))),
    )


def large() -> None:
    """All builds come first, since a child's peak memory starts from its parent's size."""
    markets = [gm.scenario("City"), gm.scenario("Tide"), zones(10, 10), zones(40, 25)]
    builds = []
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch) / "market.toml"
        for market in markets[0], *markets:  # The first one compiles.
            gm.save_model(market, file)
            builds.append(process("-c", f"import gym_matching as gm; gm.make_policy('bid-price', {str(file)!r})"))
    header("market", "seconds to build", "peak MB", "`bid-price`", "`lp`", "`greedy`")
    for market, (seconds, megabytes) in zip(markets, builds[1:], strict=True):
        costs = [gm.evaluate(market, name) for name in ("bid-price", "lp", "greedy")]
        row(market.name, f"{seconds:.1f}", f"{megabytes:.0f}", *(f"{c.mean:.1f} ± {c.half_width:.1f}" for c in costs))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("small", "hard", "large"):
        {"small": small, "hard": hard, "large": large}[part]()
