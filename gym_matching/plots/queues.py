"""What a market's policies do to its queues: their tails, and the reward that a delay buys."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from gym_matching.errors import PolicyError, TooManyStatesError
from gym_matching.exact.optimum import solve
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.lookup import ModelLike, as_market, as_steady
from gym_matching.model import Market
from gym_matching.plots.canvas import (
    GUIDE,
    Plot,
    add_legend,
    add_panels_legend,
    lighten_frame,
    literal,
    new_plot,
    style,
)
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import match_worth
from gym_matching.reports.entries import labelled_policies
from gym_matching.simulation.estimate import evaluate
from gym_matching.support import Array, Progress, share, warn

_MOST_CLASSES = 6
_BETAS = 3, 0.3, 0.1, 0.05, 0.03, 0.01  # In worths of a match.
_THRESHOLDS = 1, 2, 3, 5, 8, 13, 21
_HOLDING = 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5  # In worths of a match for each arrival.
_MOST_STATES = 60_000


def tails(
    model: ModelLike = "Diamond",
    policies: Any = ("bid-price", "longest", "lp:threshold=8"),
    steps: int = 2_000_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """The share of the time that each queue is at least each length. It draws the six longest, and tabulates all."""
    resolved = as_steady(model, "The figure tails")
    entries = labelled_policies(policies, model)
    found: dict[str, list[Array]] = {}
    for number, (label, policy) in enumerate(entries.items()):
        estimate = evaluate(resolved, policy, steps, seed, progress=share(progress, number, len(entries)))
        if estimate.stable is not True:
            warn(f"{label}: {estimate.note}")
        if estimate.stable is not False:
            found[label] = [np.cumsum(each[::-1])[::-1] for each in estimate.queue_distributions]
    if not found:
        raise PolicyError(f"None of these policies is stable on {resolved.name}, so there is no tail to draw.")
    labels = resolved.graph.labels
    sizes = np.max([[tail.sum() for tail in own] for own in found.values()], axis=0)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_CLASSES])
    columns = 2 if len(shown) in (2, 4) else min(3, len(shown))
    rows = -(-len(shown) // columns)
    plot = Plot(figsize=(8, 1.2 + 2.4 * rows), layout="constrained")
    plot.suptitle(literal(f"Tails of the queues on {resolved.name}"))
    plot.supylabel("share of the time at least that long", fontsize="medium")
    for place, kind in enumerate(shown, 1):
        axes = plot.add_subplot(rows, columns, place, yscale="log", xlabel=literal(f"queue of {labels[kind]}"))
        for number, (label, own) in enumerate(found.items()):
            axes.plot(own[kind], label=literal(label), markevery=1 + len(own[kind]) // 10, **style(number))
        axes.set_ylim(max(10 / steps, axes.get_ylim()[0]), 1.5)  # Below that, too few visits were seen.
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        lighten_frame(axes)
    add_panels_legend(plot)
    plot.columns = "policy", "class", "length", "share_at_least"
    plot.rows = [
        (label, name, length, value)
        for label, own in found.items()
        for name, tail in zip(labels, own, strict=True)
        for length, value in enumerate(tail.tolist())
    ]
    return plot


class _Point(NamedTuple):
    policy: str
    parameter: float | None
    delay: float
    given_up: float


def _with_holding_cost(market: Market, cost: float) -> Market:
    demand, supply = ({name: row | {"cost": cost} for name, row in side.items()} for side in market.described())
    described: dict[str, Any] = {"demand": demand, "supply": supply} if supply else {"classes": demand}
    return Market(
        dict(zip(market.edges, market.rewards, strict=True)), **described, period=market.period, name=market.name
    )


def _exact_points(free: Market, holding_costs: list[float]) -> Iterator[_Point]:
    """From the dearest waiting down, until the queues are too long to solve."""
    with suppress(TooManyStatesError):
        for cost in holding_costs if free.is_markov else ():
            solution = solve(_with_holding_cost(free, cost), max_states=_MOST_STATES)
            law = stationary_distribution(free, solution.policy)
            delay = law.probabilities @ law.queues.sum(axis=1) / free.rates.sum()
            yield _Point("optimal", cost, float(delay), law.cost(free) - fluid_optimum(free).cost)


def frontier(
    model: ModelLike = "Diamond",
    policies: Any = (),
    steps: int = 2_000_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """The reward given up against the mean delay, as each policy's parameter varies, and for any `policies` of yours.

    Rewards are net of losses, and are given up against the fluid program with no holding costs. On a small market, the
    optimal frontier comes from `solve` with one holding cost for all classes, at each of several levels.
    """
    market = as_market(as_steady(model, "The figure frontier"), "The figure frontier")
    unit = market.unit or "unit of time"
    free = _with_holding_cost(market, 0.0)
    worth = match_worth(free)
    total = free.rates.sum()
    runs: list[tuple[str, float | None, Market, Any]] = [
        *(("virtual-queue:beta", beta * worth, free, f"virtual-queue:beta={beta * worth}") for beta in _BETAS),
        *(("lp:threshold", threshold, free, f"lp:threshold={threshold}") for threshold in _THRESHOLDS),
        *((name, None, free, name) for name in ("greedy", "primal-dual")),
        *((label, None, market, policy) for label, policy in labelled_policies(policies or "bid-price", model).items()),
    ]
    points = []
    for number, (label, parameter, own, policy) in enumerate(runs):
        estimate = evaluate(own, policy, steps, seed, progress=share(progress, number, len(runs)))
        if estimate.stable:
            given_up = estimate.mean - own.costs @ estimate.queue_means - fluid_optimum(free).cost
            points.append(_Point(label, parameter, sum(estimate.queue_means) / total, float(given_up)))
    if missing := len(runs) - len(points):
        warn(f"Left out {missing} of the points, whose runs were unstable or too short to tell.")
    points += _exact_points(free, [cost * worth * total for cost in _HOLDING])
    plot, axes = new_plot(f"What waiting buys on {market.name}", f"mean delay ({unit})", f"reward given up, per {unit}")
    for number, label in enumerate(dict.fromkeys(point.policy for point in points)):
        line = np.array([(point.delay, point.given_up) for point in points if point.policy == label])
        look = GUIDE | {"marker": "."} if label == "optimal" else style(number)
        axes.plot(*line.T, label=literal(label), **look | ({"linestyle": ""} if len(line) == 1 else {}))
    axes.set(xscale="log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    add_legend(plot)
    plot.columns = ("policy", "parameter", "mean_delay", "reward_given_up")
    plot.rows = list(points)
    return plot
