"""Beside `stochastic-matching`, on the very same graphs and one core: do queues and flows agree, and who is faster?

python benchmarks/peer.py [POLICY ...]

It needs the bench extra, and about ten minutes.
"""

import itertools
import sys

from measure import describe_machine, header, rates, row

print(describe_machine())  # Before NumPy loads.

import numpy as np  # noqa: E402
import stochastic_matching as sm  # noqa: E402
from scipy.special import stdtrit  # noqa: E402

import gym_matching as gm  # noqa: E402

SEEDS = 8
CHECKED = 1_000_000
TIMED = 10_000_000
BETA = 0.1


def incidence(edges: list[tuple[int, ...]]) -> np.ndarray:
    return np.array([np.bincount(edge, minlength=1 + max(map(max, edges))) for edge in edges]).T


def graphs() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each incidence matrix with its rates. The random graph's come from a positive flow, so it can be kept stable."""

    def listed(text: str) -> np.ndarray:
        return incidence([tuple(map(int, edge)) for edge in text.split()])

    rng = np.random.default_rng(0)
    pairs = [(i, j) for i, j in itertools.combinations(range(100), 2) if j == i + 1 or rng.random() < 0.05]
    return {
        "codomino": (listed("01 02 12 14 23 34 35 45"), np.array([4.0, 5, 5, 3, 3, 2])),
        "candy": (listed("01 02 12 45 46 56 234"), np.array([1, 1, 1.5, 1, 1.5, 1, 1])),
        "100 classes": (incidence(pairs), incidence(pairs) @ rng.uniform(0.5, 1.5, len(pairs))),
    }


def policies(edges: int, rewards: np.ndarray) -> dict[str, tuple[str, str, dict]]:
    """Our name, and theirs with its arguments."""
    return {
        "longest": ("longest", "longest", {}),
        "fcfs": ("fcfs", "fcfm", {}),
        "priority": (
            "priority:order=" + ",".join(map(str, range(edges))),
            "priority",
            {"weights": np.arange(edges, 0, -1)},
        ),
        "virtual-queue": (f"virtual-queue:beta={BETA}", "virtual_queue", {"rewards": rewards, "beta": BETA}),
        "primal-dual": ("primal-dual", "constant_regret", {"rewards": rewards}),
    }


def agreement(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The share of the columns whose means differ by less than the 95% interval of that difference."""
    spread = np.sqrt((ours.var(axis=0, ddof=1) + theirs.var(axis=0, ddof=1)) / SEEDS)
    return float(np.mean(abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= stdtrit(2 * SEEDS - 2, 0.975) * spread + 1e-4))


def compare(graph: str, matrix: np.ndarray, arrivals: np.ndarray) -> None:
    rewards = np.ones(matrix.shape[1])
    classes = {str(i): {"rate": rate} for i, rate in enumerate(arrivals)}
    market = gm.Market.from_incidence(matrix, classes, rewards)
    model = sm.Model(incidence=matrix, rates=arrivals)
    for label, (own, other, options) in policies(matrix.shape[1], rewards).items():
        if sys.argv[1:] and label not in sys.argv[1:]:
            continue
        policy = gm.as_policy(own, market)

        def theirs(steps: int, seed: int = 0, other: str = other, options: dict = options) -> float:
            finished = model.run(other, n_steps=steps, seed=seed, max_queue=5_000, **options)
            return steps if finished else 0

        def ours(policy=policy) -> float:
            return gm.evaluate(market, policy, TIMED, jobs=1).steps

        if gm.evaluate(market, policy, TIMED, jobs=1).stable is False:
            row(graph, f"`{label}`", "unstable", "stable" if theirs(TIMED) else "unstable", "", "", "", "")
            continue
        runs = [gm.evaluate(market, policy, CHECKED, seed, jobs=1) for seed in range(SEEDS)]
        peer_queues = []
        peer_flows = []
        for seed in range(SEEDS):
            theirs(CHECKED, seed + 1)
            peer_queues.append(model.simulator.avg_queues)
            peer_flows.append(model.simulator.flow)
        queues, flows = (np.array([getattr(run, name) for run in runs]) for name in ("queue_means", "match_rates"))
        agreeing = agreement(np.hstack([queues, flows]), np.hstack([peer_queues, peer_flows]))
        speed, peer_speed = rates(ours, lambda: theirs(TIMED), repeats=3)
        totals = (f"{np.sum(each) / SEEDS:.2f}" for each in (queues, peer_queues))
        row(
            graph,
            f"`{label}`",
            *totals,
            f"{agreeing:.0%}",
            f"{speed / 1e6:.1f}M",
            f"{peer_speed / 1e6:.1f}M",
            f"{speed / peer_speed:.2f}×",
        )


if __name__ == "__main__":
    header("graph", "policy", "total queue", "theirs", "means that agree", "arrivals/s", "theirs", "ratio")
    for name, (own_matrix, own_rates) in graphs().items():
        compare(name, own_matrix, own_rates)
