"""Markets: costs on the scenarios, coverage on random markets, and time and memory on long logs.

python benchmarks/markets.py [costs] [intervals] [days] [logs]
"""

import statistics
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from measure import header, process, row

EXAMPLES = Path(__file__).parent.parent / "examples"
MARKETS = 12
SEEDS = 20
LONG_RUN = 30_000_000


def logs() -> None:
    header("whole process", "seconds", "peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        for label, days in ("5 million", 11_000), ("190,000", 416):
            log = f"{scratch}/{days}.csv"
            market = f"{scratch}/{days}.toml"
            process(str(EXAMPLES / "make_log.py"), log, str(days))
            works = {"`fit`": ["-m", "gym_matching", "fit", log, "--out", market]}
            if days > 1_000:
                works["`replay` of `longest`"] = [
                    "-c",
                    f"import gym_matching as gm; gm.replay({market!r}, 'longest', {log!r})",
                ]
            else:
                works = works | {
                    "`benchmark --log`, with the hindsight optimum": [
                        "-m",
                        "gym_matching",
                        "benchmark",
                        market,
                        "--log",
                        log,
                    ]
                }
            for name, arguments in works.items():
                seconds, megabytes = process(*arguments)
                row(f"{label} rows, {name}", f"{seconds:.1f}", f"{megabytes:.0f}")


def costs() -> None:
    from costs import cost

    import gym_matching as gm
    from gym_matching.exact.optima import SOLVED_MARKETS
    from gym_matching.policy.registry import MARKET_BASELINES

    header("", *SOLVED_MARKETS)
    row("fluid bound", *(f"{gm.bound(name).value:.3f}" for name in SOLVED_MARKETS))
    row("optimum", *(f"{gm.solve(name).cost:.3f}" for name in SOLVED_MARKETS))
    for policy in MARKET_BASELINES:
        row(f"`{policy}`", *(cost(name, policy) for name in SOLVED_MARKETS))


def intervals() -> None:
    from intervals import coverage
    from joblib import Parallel, delayed
    from random_models import random_market

    import gym_matching as gm

    found = []
    seed = 0
    while len(found) < MARKETS:
        with suppress(gm.ModelError, gm.TooManyStatesError, gm.UnstablePolicyError):
            market = random_market(seed)
            name = ("greedy", "longest")[seed % 2]
            found.append((market, name, gm.exact_cost(market, name, max_states=60_000).cost))
        seed += 1
    results = Parallel(-1)(delayed(coverage)(*each, (10_000, 100_000), SEEDS) for each in found)
    header("path", "arrivals", f"intervals that hold, on {MARKETS} markets", "on the worst market")
    for path, steps in results[0]:
        shares = [each[path, steps] for each in results]
        row(path, f"{steps:,}", f"{statistics.mean(shares):.1%}", f"{min(shares):.0%}")


def _held(market, name: str, other: str) -> dict[int, tuple[list[bool], list[bool]]]:
    """For each length: whether each judged run's interval holds a long run's cost, and the same for a difference."""
    import gym_matching as gm

    def table(steps: int, seed: int):
        return gm.benchmark(market, steps=steps, seed=seed, baselines=[name, other], jobs=1)

    long = table(LONG_RUN, SEEDS)
    held = {}
    for steps in (20_000, 200_000) if long[name].stable and long[other].stable else ():
        tables = [each for seed in range(SEEDS) if (each := table(steps, seed))[name].stable and each[other].stable]
        gaps = [each.difference(name, other) for each in tables]
        held[steps] = (
            [abs(each[name].mean - long[name].mean) <= each[name].half_width for each in tables],
            [abs(gap.mean - long.difference(name, other).mean) <= gap.half_width for gap in gaps],
        )
    return held


def days() -> None:
    from joblib import Parallel, delayed
    from random_models import random_day

    import gym_matching as gm

    markets = []
    seed = 0
    while len(markets) < 3 * MARKETS:
        with suppress(gm.ModelError):
            markets.append(random_day(seed))
        seed += 1
    results = Parallel(-1)(delayed(_held)(each, ("longest", "fcfs")[k % 2], "greedy") for k, each in enumerate(markets))
    header("arrivals", "runs judged stable", "intervals that hold", "on the worst market", "intervals of a difference")
    for steps in 20_000, 200_000:
        costs, gaps = zip(*(each[steps] for each in results if each), strict=True)
        worst = min(statistics.mean(each) for each in costs if len(each) >= SEEDS / 2)
        costs, gaps = ([held for each in lists for held in each] for lists in (costs, gaps))
        row(
            f"{steps:,}",
            f"{len(costs)}",
            f"{statistics.mean(costs):.1%}",
            f"{worst:.0%}",
            f"{statistics.mean(gaps):.1%}",
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("logs", "costs", "intervals", "days"):
        {"logs": logs, "costs": costs, "intervals": intervals, "days": days}[part]()
