"""`replay`: what a policy would have cost over a log."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.engine.independence import check_seed
from gym_matching.errors import PolicyError
from gym_matching.interop.convert import PolicyLike, evaluation_target
from gym_matching.logs.lookup import as_log
from gym_matching.logs.reading.review import TimeLike
from gym_matching.logs.sources import LogLike
from gym_matching.lookup import ModelLike, as_market
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog, Schedule
from gym_matching.policy.base import doubts_about
from gym_matching.policy.safeguard import PolicyResult
from gym_matching.simulation.markets.days import day_borders, half_width_over_days
from gym_matching.simulation.markets.events import events_over
from gym_matching.simulation.markets.ledger import Ledger
from gym_matching.support import Array
from gym_matching.support.text import figure, half_width_figure, joined, wrapped


@dataclass(frozen=True)
class Replay(PolicyResult):
    """One pass over a log, from empty queues. Time runs from its first arrival to its last.

    Attributes:
        policy: The policy's name.
        cost: Holding costs plus losses minus rewards, per unit of time.
        total_cost: The same over the whole log.
        duration: The length of the log, in the market's unit of time.
        seed: The seed of the patience that the log does not give, and of the order of ties.
        matches: The number of matches, by edge.
        arrivals: The number of arrivals, by class.
        losses: The number of items that abandoned, by class.
        waiting: The number of items that still wait at the end, by class. They are charged for their wait, and no loss.
        waits: The mean time that an item of each class waited, whatever became of it.
        note: Why the cost is in doubt, if it is.
        safeguard_share: The share of the arrivals at which a safeguard decided in the policy's place.
        day_costs: The total cost of each day. Several days count as one where the queues change slowly or the log is
            long, and a log with too few days is cut into about ten parts.
        day_lengths: The length of each of those days, in the market's unit of time.

    Example:
        >>> import pandas as pd
        >>> import gym_matching as gm
        >>> log = pd.DataFrame({"time": [0, 1], "side": ["demand", "supply"], "class": ["d1", "s1"], "patience": 9})
        >>> result = gm.replay("Rides", "greedy", log)
        >>> result.matches, result.waits
        ((1, 0, 0, 0), (1.0, 0.0, 0.0, 0.0))
    """

    policy: str
    cost: float
    total_cost: float
    duration: float
    seed: int
    matches: tuple[int, ...] = field(repr=False)
    arrivals: tuple[int, ...] = field(repr=False)
    losses: tuple[int, ...] = field(repr=False)
    waiting: tuple[int, ...] = field(repr=False)
    waits: tuple[float, ...] = field(repr=False)
    note: str = ""
    safeguard_share: float = field(default=0.0, repr=False)
    day_costs: tuple[float, ...] = field(default=(), repr=False)
    day_lengths: tuple[float, ...] = field(default=(), repr=False)

    @property
    def half_width(self) -> float | None:
        """Half the width of a 95% interval for the cost of many more days like these. None with too few days."""
        return half_width_over_days(np.array(self.day_costs), np.array(self.day_lengths))

    @property
    def share_lost(self) -> tuple[float, ...]:
        """The share of each class's arrivals that abandoned."""
        return tuple((np.array(self.losses) / np.maximum(self.arrivals, 1)).tolist())

    @property
    def share_matched(self) -> tuple[float, ...]:
        """The share of each class's arrivals that were matched."""
        matched = np.subtract(self.arrivals, self.losses) - self.waiting
        return tuple((matched / np.maximum(self.arrivals, 1)).tolist())

    def __str__(self) -> str:
        counts = f"{sum(self.arrivals):,} arrivals, {sum(self.matches):,} matches, {sum(self.losses):,} lost"
        spread = "" if self.half_width is None else f" ± {half_width_figure(self.half_width, self.cost)} over days"
        return wrapped(joined(f"{self.policy}: {figure(self.cost)}{spread} ({counts})", self.note))


class _Totals(NamedTuple):
    waited: Array
    arrivals: Array
    losses: Array
    waiting: Array
    matches: Array
    above_limit: int
    day_costs: Array


def _total_cost(market: Market, waited: Array, losses: Array, matches: Array) -> float:
    return float(market.costs @ waited + market.losses @ losses - market.rewards @ matches)


def _by_day(blocks: Iterator[Array], borders: Array) -> Iterator[tuple[int, Array]]:
    """The blocks of events, cut at the borders between days, each piece with the number of its day."""
    for block in blocks:
        for day, events in enumerate(np.split(block, np.searchsorted(block["time"], borders))):
            if len(events):
                yield day, events


def _added_up(market: Market, blocks: Iterator[Array], most_items: int, borders: Array) -> _Totals:
    classes = len(market.classes)
    ledger = Ledger(market, np.zeros(classes), most_items)
    waited = np.zeros(classes)
    arrivals = np.zeros(classes, np.int64)
    losses = np.zeros(classes, np.int64)
    matches = np.zeros(len(market.edges), np.int64)
    above_limit = 0
    day_costs = np.zeros(len(borders) + 1)
    for day, events in _by_day(blocks, borders):
        sums, extremes = ledger.add(events)  # In one batch, so each of the sums has one row.
        day_costs[day] += _total_cost(market, sums.waited[0], sums.losses[0], sums.matches[0])
        waited += sums.waited[0]
        arrivals += sums.arrivals[0]
        losses += sums.losses[0]
        matches += sums.matches[0]
        above_limit += extremes.above_limit
    waited = waited.clip(min=0)  # Rounding may leave a trace of either sign.
    return _Totals(waited, arrivals, losses, ledger.queue, matches, above_limit, day_costs)


def schedule_of(market: Market, log: ArrivalLog, seed: int) -> Schedule:
    """The arrivals and deadlines that every policy faces, and an environment with this seed too."""
    return log.schedule(market, np.random.default_rng(whole_number(seed, "seed")).random)


def replay(
    market: ModelLike,
    policy: PolicyLike,
    log: LogLike | None = None,
    seed: int = 0,
    *,
    start: TimeLike = None,
    end: TimeLike = None,
) -> Replay:
    """Run a policy over the arrivals of a log.

    Args:
        market: A `Market`, the name or environment id of a market scenario, a market file's path, or an environment.
        policy: Anything that `evaluate` takes as its policy.
        log: What `read_log` returns, or a path or data frame, which is read with the options that the market was fitted
            with. By default, the log of the environment that is given as `market`.
        seed: Fixes the patience that the log does not give, and the order of ties. Policies that are replayed with one
            seed face the same ones. If the log was made up with the same seed, the draws may be correlated with its
            columns, and a warning then says so.
        start: Use only the arrivals from this time on.
        end: Use only the arrivals before this time.

    Returns:
        The cost per unit of time, with the matches, losses and waits.

    Raises:
        ValueError: If there is no log, or `market` is not a market.
        PolicyError: If a decision is not feasible, or a wrapper starts the environment from queues of its own.

    Example:
        >>> import pandas as pd
        >>> import gym_matching as gm
        >>> log = pd.DataFrame({"time": [0, 1], "side": ["demand", "supply"], "class": ["d1", "s1"], "patience": 9})
        >>> result = gm.replay("Rides", "greedy", log)
        >>> round(result.cost, 2)
        -4.5
    """
    target = evaluation_target(market)
    policy = target.policy(policy)
    market = as_market(target.model, "replay")
    if log is None:
        log = target.log
    if log is None:
        raise ValueError("replay needs log=, or an environment that was made with one.")
    log = as_log(log, market, start, end)
    seed = whole_number(seed, "seed")
    arrivals = np.bincount(log.positions_in(market)[log.classes], minlength=len(market.classes))
    duration = log.duration(market.unit)
    safeguard_rule = policy.safeguard_rule
    borders = day_borders(market, log)
    totals = _added_up(
        market,
        events_over(market, policy, log, seed),
        safeguard_rule.most_items if safeguard_rule else sys.maxsize,
        log.start_in(market) + borders[1:-1],
    )
    if not np.array_equal(totals.arrivals, arrivals):
        raise PolicyError("A wrapper starts the environment from queues of its own. Pass the environment without it.")
    total = _total_cost(market, totals.waited, totals.losses, totals.matches)
    share = totals.above_limit / len(log)
    return Replay(
        policy=policy.name,
        cost=total / duration,
        total_cost=total,
        duration=duration,
        seed=seed,
        matches=tuple(totals.matches.tolist()),
        arrivals=tuple(totals.arrivals.tolist()),
        losses=tuple(totals.losses.tolist()),
        waiting=tuple(totals.waiting.tolist()),
        waits=tuple((totals.waited / np.maximum(totals.arrivals, 1)).tolist()),
        note=joined(
            safeguard_rule.note(share) if safeguard_rule else "",
            doubts_about(policy, market),
            check_seed(market, log, seed),
        ),
        safeguard_share=share,
        day_costs=tuple(totals.day_costs.tolist()),
        day_lengths=tuple(np.diff(log.covered(borders, market.unit)).tolist()),
    )
