"""The figures `tails` and `frontier`: how long a policy's queues get, and how much reward a delay buys."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from gym_matching.errors import PolicyError, TooManyStatesError
from gym_matching.exact.optimum import solve
from gym_matching.exact.stationary import stationary_distribution
from gym_matching.interop.convert import PolicyLike
from gym_matching.lookup import ModelLike, as_market, as_model_without_log
from gym_matching.model import AnyModel, Market
from gym_matching.plots.canvas import (
    REFERENCE_LINE,
    Plot,
    add_legend,
    add_panels_legend,
    finish,
    lighten_frame,
    literal,
    new_plot,
    style,
)
from gym_matching.plots.doubts import LEFT_OUT, Doubts
from gym_matching.policy import Policy
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import match_worth
from gym_matching.reports.entries import PoliciesLike, labelled_policies
from gym_matching.simulation.evaluation import evaluate
from gym_matching.support import Array, Progress, share

# The most queues whose tails are drawn, each in a panel.
_MOST_PANELS = 6
# The axis of a tail ends at the share of the time that this many steps make up. Rarer lengths are mostly noise.
_FEWEST_VISITS = 10
_MARKERS_PER_LINE = 10

# The values of β for `virtual-queue` on the frontier, as multiples of the typical value of a match.
_BETAS = 3, 0.3, 0.1, 0.05, 0.03, 0.01
# The thresholds for `lp`.
_THRESHOLDS = 1, 2, 3, 5, 8, 13, 21
# The holding costs for the optimal frontier, as multiples of the typical value of a match times the total rate.
_HOLDING_COSTS = 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5
# The optimal frontier ends where the solver needs more states than this.
_MOST_STATES = 60_000
_OPTIMAL_LABEL = "optimal"


def tails(
    model: ModelLike = "Diamond",
    policies: PoliciesLike = ("bid-price", "longest", "lp:threshold=8"),
    steps: int = 2_000_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw the tail of each queue's distribution: the share of the time that it has at least each length.

    The picture shows the six longest queues, and its rows hold all. An unstable policy is left out with a warning.

    Args:
        model: A `Model`, a `Market`, a scenario's name, a model file's path or an environment.
        policies: A mapping from labels to policies, a list of policies, or one policy. The default is for a market.
        steps: The slots, or a market's arrivals, to simulate for each policy.
        seed: Fixes the arrivals, which are the same for every policy.
        progress: Called now and then with the fraction of the work that is done.

    Returns:
        A `Plot` with the columns `policy`, `class`, `length` and `share_at_least`.

    Raises:
        ModelError: The environment replays a log.
        PolicyError: A policy cannot run on this model, or none is stable.

    Example:
        >>> import gym_matching as gm
        >>> plot = gm.plots.tails("N", "h-mwt", steps=100_000)
        >>> policy, name, length, share = plot.rows[0]
        >>> policy, name, length, round(share, 2)
        ('h-mwt', 'd1', 0, 1.0)
    """
    resolved = as_model_without_log(model, "The figure tails")
    entries = labelled_policies(policies, model)
    doubts = Doubts()
    tails_by_policy: dict[str, list[Array]] = {}
    for number, (label, policy) in enumerate(entries.items()):
        estimate = evaluate(resolved, policy, steps, seed, progress=share(progress, number, len(entries)))
        doubts.add_estimate(label, estimate)
        if estimate.queue_distributions:
            tails_by_policy[label] = [_tail(distribution) for distribution in estimate.queue_distributions]
        else:
            doubts.add(label, LEFT_OUT)
    if not tails_by_policy:
        raise PolicyError(f"There is no tail to draw on {resolved.name}. {' '.join(doubts.warnings)}")

    plot = _draw_tails(resolved, tails_by_policy, steps)
    rows = []
    for label, class_tails in tails_by_policy.items():
        for name, tail in zip(resolved.graph.labels, class_tails, strict=True):
            rows += [(label, name, length, at_least) for length, at_least in enumerate(tail.tolist())]
    return finish(plot, ("policy", "class", "length", "share_at_least"), rows, doubts.warnings)


def _tail(distribution: Sequence[float]) -> Array:
    """The probability of each length or more."""
    return np.cumsum(distribution[::-1])[::-1]


def _draw_tails(model: AnyModel, tails_by_policy: Mapping[str, Sequence[Array]], steps: int) -> Plot:
    # A tail adds up to one more than the mean queue.
    sizes = np.max([[tail.sum() for tail in class_tails] for class_tails in tails_by_policy.values()], axis=0)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_PANELS])
    columns = 2 if len(shown) == 4 else min(3, len(shown))  # Four panels look better as a square.
    rows = math.ceil(len(shown) / columns)

    plot = Plot(figsize=(8, 1.2 + 2.4 * rows), layout="constrained")
    plot.suptitle(literal(f"Tails of the queues on {model.name}"))
    plot.supylabel("share of the time at least that long", fontsize="medium")
    for panel, index in enumerate(shown, 1):
        x_label = literal(f"queue of {model.graph.labels[index]}")
        axes = plot.add_subplot(rows, columns, panel, yscale="log", xlabel=x_label)
        for number, (label, class_tails) in enumerate(tails_by_policy.items()):
            tail = class_tails[index]
            axes.plot(tail, label=literal(label), markevery=1 + len(tail) // _MARKERS_PER_LINE, **style(number))
        bottom, _ = axes.get_ylim()
        axes.set_ylim(max(_FEWEST_VISITS / steps, bottom), 1.5)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        lighten_frame(axes)
    add_panels_legend(plot)
    return plot


class _FrontierRun(NamedTuple):
    """A policy to simulate for one point of the frontier, and the market in which it runs."""

    label: str
    parameter: float | None
    market: Market
    policy: PolicyLike


class _FrontierPoint(NamedTuple):
    policy: str
    parameter: float | None
    delay: float
    given_up: float


def frontier(
    model: ModelLike = "Diamond",
    policies: PoliciesLike = (),
    steps: int = 2_000_000,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plot:
    """Draw the reward that a market's policies give up, against the mean delay that they cause.

    The reward is net of losses, and is compared with that of the fluid program without holding costs. The figure has a
    curve for `virtual-queue` as its β varies, one for `lp` as its threshold varies, and a point each for `greedy` and
    `primal-dual`. On a small market it also has the optimal frontier, which `solve` finds by giving all classes one
    holding cost, at each of several levels. A run that is not found to be stable is left out with a warning.

    Args:
        model: A market, as a `Market`, a scenario's name, a model file's path or an environment.
        policies: More policies, with one point each: a mapping from labels to policies, a list, or one policy. The
            default is `bid-price`.
        steps: The arrivals to simulate for each point.
        seed: Fixes the arrivals, which are the same for every point.
        progress: Called now and then with the fraction of the simulations that is done.

    Returns:
        A `Plot` with the columns `policy`, `parameter`, `mean_delay` and `reward_given_up`.

    Raises:
        ModelError: The model is not a market, or the environment replays a log.
        PolicyError: A policy cannot run on this market.

    Example:
        >>> import gym_matching as gm
        >>> market = gm.Market(
        ...     {("rider", "car"): 10}, {"rider": {"rate": 1, "patience": 1}}, {"car": {"rate": 1, "patience": 1}}
        ... )
        >>> plot = gm.plots.frontier(market, "longest", steps=10_000)
        >>> sorted({policy for policy, *_ in plot.rows})
        ['greedy', 'longest', 'lp:threshold', 'optimal', 'primal-dual', 'virtual-queue:beta']
    """
    market = as_market(as_model_without_log(model, "The figure frontier"), "The figure frontier")
    free_waiting = _with_holding_cost(market, 0.0)
    match_value = match_worth(free_waiting)
    total_rate = free_waiting.rates.sum()
    fluid_cost = fluid_optimum(free_waiting).cost

    runs = _frontier_runs(market, free_waiting, match_value, labelled_policies(policies or "bid-price", model))
    doubts = Doubts()
    points = []
    for number, run in enumerate(runs):
        estimate = evaluate(run.market, run.policy, steps, seed, progress=share(progress, number, len(runs)))
        label = run.label if run.parameter is None else f"{run.label}={run.parameter:.3g}"
        doubts.add_estimate(label, estimate)
        if estimate.stable:
            delay = sum(estimate.queue_means) / total_rate  # By Little's law.
            holding_cost = run.market.costs @ estimate.queue_means
            given_up = float(estimate.mean - holding_cost - fluid_cost)
            points.append(_FrontierPoint(run.label, run.parameter, delay, given_up))
        else:
            doubts.add(label, LEFT_OUT)
    if free_waiting.is_markov:
        holding_costs = [multiple * match_value * total_rate for multiple in _HOLDING_COSTS]
        points += _optimal_points(free_waiting, holding_costs, fluid_cost, doubts)

    plot = _draw_frontier(market, points)
    return finish(plot, ("policy", "parameter", "mean_delay", "reward_given_up"), points, doubts.warnings)


def _with_holding_cost(market: Market, cost: float) -> Market:
    """The same market, with this holding cost for every class."""
    edges = dict(zip(market.edges, market.rewards, strict=True))
    demand, supply = market.described()
    demand = {name: {**row, "cost": cost} for name, row in demand.items()}
    supply = {name: {**row, "cost": cost} for name, row in supply.items()}
    if supply:
        return Market(edges, demand=demand, supply=supply, period=market.period, name=market.name)
    return Market(edges, classes=demand, period=market.period, name=market.name)


def _frontier_runs(
    market: Market, free_waiting: Market, match_value: float, own_policies: Mapping[str, Policy]
) -> list[_FrontierRun]:
    """The baselines run without holding costs. The caller's policies run in the market that they were built for."""
    runs = []
    for multiple in _BETAS:
        beta = multiple * match_value
        runs.append(_FrontierRun("virtual-queue:beta", beta, free_waiting, f"virtual-queue:beta={beta}"))
    for threshold in _THRESHOLDS:
        runs.append(_FrontierRun("lp:threshold", threshold, free_waiting, f"lp:threshold={threshold}"))
    for name in "greedy", "primal-dual":
        runs.append(_FrontierRun(name, None, free_waiting, name))
    for label, policy in own_policies.items():
        runs.append(_FrontierRun(label, None, market, policy))
    return runs


def _optimal_points(
    free_waiting: Market, holding_costs: Sequence[float], fluid_cost: float, doubts: Doubts
) -> list[_FrontierPoint]:
    """The optimal policy's point for each of the falling holding costs, until the queues are too long to solve."""
    points = []
    with suppress(TooManyStatesError):
        for cost in holding_costs:
            solution = solve(_with_holding_cost(free_waiting, cost), max_states=_MOST_STATES)
            distribution = stationary_distribution(free_waiting, solution.policy)
            doubts.add(_OPTIMAL_LABEL, *solution.warnings)
            mean_waiting = distribution.probabilities @ distribution.queues.sum(axis=1)
            delay = float(mean_waiting / free_waiting.rates.sum())
            points.append(_FrontierPoint(_OPTIMAL_LABEL, cost, delay, distribution.cost(free_waiting) - fluid_cost))
    return points


def _draw_frontier(market: Market, points: Sequence[_FrontierPoint]) -> Plot:
    unit = market.unit or "unit of time"
    plot, axes = new_plot(f"What waiting buys on {market.name}", f"mean delay ({unit})", f"reward given up, per {unit}")
    curves: dict[str, list[_FrontierPoint]] = {}
    for point in points:
        curves.setdefault(point.policy, []).append(point)
    for number, (label, curve) in enumerate(curves.items()):
        look = style(number)
        if label == _OPTIMAL_LABEL:
            look = REFERENCE_LINE | {"marker": "."}
        if len(curve) == 1:
            look["linestyle"] = ""
        delays = [point.delay for point in curve]
        given_up = [point.given_up for point in curve]
        axes.plot(delays, given_up, label=literal(label), **look)
    axes.set(xscale="log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
    add_legend(plot)
    return plot
