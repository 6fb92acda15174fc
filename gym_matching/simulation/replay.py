"""`replay`: what a policy would have cost over a log."""

import copy
import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gym_matching.arguments import whole_number
from gym_matching.engine.market import MarketEngine, drain
from gym_matching.engine.sources import Generators, Logged
from gym_matching.envs.cores import Tape
from gym_matching.errors import PolicyError
from gym_matching.interop.agent import ExternalAgent
from gym_matching.interop.convert import PolicyLike, setting_of
from gym_matching.interop.rollout import Rollout
from gym_matching.interop.stepper import EnvStepper
from gym_matching.logs.lookup import as_log
from gym_matching.logs.reading.review import TimeLike
from gym_matching.lookup import ModelLike, as_market
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog, Schedule
from gym_matching.policy import Policy
from gym_matching.policy.base import checked_match, doubts_about
from gym_matching.policy.compiled import KernelRule, compiled_rule
from gym_matching.policy.safeguard import RELIANCE_SHARE
from gym_matching.simulation.markets.days import day_borders, half_width_over_days
from gym_matching.simulation.markets.ledger import Ledger
from gym_matching.support import Array
from gym_matching.support.text import figure, half_width_figure, joined, wrapped

_BLOCK = 2**17  # Arrivals, whose events are counted together.
_PYTHON_BLOCK = 2**10
_REMEMBERED = 1_000_000


@dataclass(frozen=True)
class Replay:
    """One pass over a log, from empty queues. Time runs from its first arrival to its last.

    Attributes:
        cost, total_cost: Holding costs plus losses minus rewards, per unit of time and in all.
        matches: By edge.
        arrivals, losses, waiting: By class. Those still `waiting` at the end have paid for their wait, and no loss.
        waits: The mean time that an item of each class waited, whatever became of it.
        day_costs, day_lengths: The total cost and the time of each day, or of longer stretches where queues are slow.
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
        """Of a 95% interval over the days: how far `cost` may lie from that of many more like them."""
        return half_width_over_days(np.array(self.day_costs), np.array(self.day_lengths))

    @property
    def leans_on_safeguard(self) -> bool:
        return self.safeguard_share >= RELIANCE_SHARE

    @property
    def share_lost(self) -> tuple[float, ...]:
        return tuple((np.array(self.losses) / np.maximum(self.arrivals, 1)).tolist())

    @property
    def share_matched(self) -> tuple[float, ...]:
        return tuple(((np.subtract(self.arrivals, self.losses) - self.waiting) / np.maximum(self.arrivals, 1)).tolist())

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
    crowded: int
    day_costs: Array


def _added_up(market: Market, stretches: Iterator[Array], most_items: int, borders: Array) -> _Totals:
    ledger = Ledger(market, np.zeros(len(market.classes)), most_items)
    waited = np.zeros(len(market.classes))
    arrivals, losses = np.zeros((2, len(market.classes)), np.int64)
    matches = np.zeros(len(market.edges), np.int64)
    crowded = 0
    day_costs = np.zeros(len(borders) + 1)
    pieces = (enumerate(np.split(events, np.searchsorted(events["time"], borders))) for events in stretches)
    for day, events in itertools.chain.from_iterable(pieces):
        if not len(events):
            continue
        sums, extremes = ledger.add(events)
        day_costs[day] += (
            market.costs @ sums.waited[0] + market.losses @ sums.losses[0] - market.rewards @ sums.matches[0]
        )
        waited += sums.waited[0]
        arrivals += sums.arrivals[0]
        losses += sums.losses[0]
        matches += sums.matches[0]
        crowded += extremes.crowded
    waited = waited.clip(min=0)  # Rounding may leave a trace of either sign.
    return _Totals(waited, arrivals, losses, ledger.queue, matches, crowded, day_costs)


def _engine(market: Market, log: ArrivalLog, seed: int) -> tuple[MarketEngine, Tape]:
    engine = MarketEngine(market, Logged(market, log, Generators([np.random.default_rng(seed)]), copies=1))
    engine.restart(engine.everyone)
    engine.tape = []
    return engine, engine.tape


def _followed(market: Market, rule: KernelRule, log: ArrivalLog, seed: int) -> Iterator[Array]:
    engine, tape = _engine(market, log, seed)
    steps = len(log) + 1  # After the last decision, those who cannot wait still have to leave.
    for start in range(0, steps, _BLOCK):
        engine.run(rule, min(_BLOCK, steps - start))
        yield drain(tape)


def _asked(market: Market, policy: Policy, log: ArrivalLog, seed: int) -> Iterator[Array]:
    engine, tape = _engine(market, log, seed)
    engine.advance(engine.everyone)
    known: dict[bytes, Array] = {}
    for row in range(len(log)):
        state = engine.counts.tobytes()
        if (action := known.get(state)) is None:
            _, edges = checked_match(policy, market, engine.counts, engine.phases)
            action = edges[:, 0] + 1
            if (
                policy.deterministic
                and policy.verified_deterministic
                and not policy.reads_clock
                and len(known) < _REMEMBERED
            ):
                known[state] = action
        engine.step(action)
        if row % _PYTHON_BLOCK == 0:
            yield drain(tape)
    yield drain(tape)


def _played(market: Market, agent: ExternalAgent, log: ArrivalLog, seed: int) -> Iterator[Array]:
    """A wrapper may take steps of its own, in a reset too. The restart at the log's end stops the tape."""
    with agent.borrow(market, log) as env:
        session = EnvStepper(env)
        core = session.bares[0].core
        tape = core.tape = []
        playing = Rollout(agent, [session], [np.random.default_rng(seed)])
        while tape or core.tape is not None:
            playing.play(_PYTHON_BLOCK, until=lambda: core.tape is None)
            events = drain(tape)
            yield events[events["copy"] == 0]


def events_over(market: Market, policy: Policy, log: ArrivalLog, seed: int) -> Iterator[Array]:
    """What happens, in stretches of the engine's `EVENT`."""
    if not policy.deterministic:
        policy = policy if isinstance(policy, ExternalAgent) else copy.deepcopy(policy)
        policy.reset(seed + 1)  # Not the seed of the deadlines, which its draws must know nothing of.
    if isinstance(rule := compiled_rule(policy), KernelRule):
        return _followed(market, rule, log, seed)
    if isinstance(policy, ExternalAgent) and (policy.must_play or not policy.verified_deterministic):
        return _played(market, policy, log, seed)
    return _asked(market, policy, log, seed)


def schedule_of(market: Market, log: ArrivalLog, seed: int) -> Schedule:
    """The arrivals and deadlines that every policy faces, and an environment with this seed too."""
    return log.schedule(market, np.random.default_rng(whole_number(seed, "seed")).random)


def replay(
    market: ModelLike,
    policy: PolicyLike,
    log: Any = None,
    seed: int = 0,
    *,
    start: TimeLike = None,
    end: TimeLike = None,
) -> Replay:
    """Run a policy over the arrivals of a log.

    Args:
        log: What `read_log` returns, or a path or data frame, which is read as the market remembers. By default, the
            log of the environment that is given as `market`.
        seed: Fixes the patience that the log does not give, and the order of ties. It is the same for every policy.
        start, end: Use the arrivals from `start` and before `end`.
    """
    setting = setting_of(market)
    policy = setting.policy(policy)
    market = as_market(setting.model, "replay")
    if log is None and setting.log is None:
        raise ValueError("replay needs log=, or an environment that was made with one.")
    log = as_log(setting.log if log is None else log, market, start, end)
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
    total = float(market.costs @ totals.waited + market.losses @ totals.losses - market.rewards @ totals.matches)
    share = totals.crowded / len(log)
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
        note=joined(safeguard_rule.note(share) if safeguard_rule else "", doubts_about(policy, market)),
        safeguard_share=share,
        day_costs=tuple(totals.day_costs.tolist()),
        day_lengths=tuple(np.diff(log.covered(borders, market.unit)).tolist()),
    )
