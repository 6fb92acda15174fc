"""`replay`: what a policy would have cost over a log."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gym_matching.envs.markets.floor import Floor
from gym_matching.errors import ModelError
from gym_matching.files.lookup import ModelLike, as_log, as_market
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog, Schedule
from gym_matching.policy import Policy, PolicyLike
from gym_matching.policy.base import checked_match, doubts_about
from gym_matching.policy.compiled import compiled_rule
from gym_matching.policy.outside import OutsideAgent
from gym_matching.policy.registry import policy_and_model
from gym_matching.policy.wrapped.layers import borrowed
from gym_matching.policy.wrapped.session import Session
from gym_matching.simulation.markets.book import LOST, WAITING, Book
from gym_matching.support import Array, whole_number
from gym_matching.support.jit import helper
from gym_matching.support.text import figure, joined, wrapped

_BLOCK = 2**17
_REMEMBERED = 1_000_000


@dataclass(frozen=True)
class Replay:
    """One pass over a log, from empty queues. Time runs from its first arrival to its last.

    Attributes:
        cost, total_cost: Holding costs plus losses minus rewards, per unit of time and in all.
        matches: By edge.
        arrivals, losses, waiting: By class. Those still `waiting` at the end have paid for their wait, and no loss.
        waits: The mean time that an item of each class waited, whatever became of it.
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

    @property
    def share_lost(self) -> tuple[float, ...]:
        return tuple((np.array(self.losses) / np.maximum(self.arrivals, 1)).tolist())

    @property
    def share_matched(self) -> tuple[float, ...]:
        return tuple(((np.subtract(self.arrivals, self.losses) - self.waiting) / np.maximum(self.arrivals, 1)).tolist())

    def __str__(self) -> str:
        counts = f"{sum(self.arrivals):,} arrivals, {sum(self.matches):,} matches, {sum(self.losses):,} lost"
        return wrapped(joined(f"{self.policy}: {figure(self.cost)} ({counts})", self.note))


@helper
def _as_given(x: Array, chosen: Array, parameters: tuple[Array, Array, Array]) -> int:
    edges, cursor, ends = parameters
    chosen[0] = edges[cursor[0]]
    cursor[0] += 1
    for end in ends[max(chosen[0], 0), : 2 * (chosen[0] >= 0)]:
        x[end] -= 1
    return int(chosen[0] >= 0)


class _Given(NamedTuple):
    """The rule that repeats recorded decisions."""

    parameters: tuple[Array, Array, Array]
    kernel: Any = _as_given


def _asked(market: Market, policy: Policy, log: ArrivalLog, seed: int) -> list[int]:
    """The edge matched after each arrival, or −1."""
    floor, rng, edges = Floor(market, log), np.random.default_rng(seed), []
    known: dict[tuple[int, ...], int] = {}
    floor.reset(rng)
    for _ in range(len(log)):
        if (edge := known.get(state := tuple(floor.counts))) is None:
            edge = int(checked_match(policy, market, np.array([state]))[1][0, 0])
            if policy.deterministic and policy.vouched and len(known) < _REMEMBERED:
                known[state] = edge
        edges.append(edge)
        floor.step(edge, rng)
    return edges


def _played(market: Market, agent: OutsideAgent, log: ArrivalLog, seed: int) -> list[int]:
    with borrowed(agent.route.env, market, agent.invalid_action) as endless:
        session = Session(endless)
        floors = [floor for bare in session.bares for floor in getattr(bare, "floors", None) or [bare.floor]]
        for floor in floors:
            floor.log, floor.truncates = log, False
        observations = session.reset([np.random.default_rng(seed)])
        tape: list[tuple[int, int, int]] = []
        floors[0].tape = tape
        for _ in range(len(log)):
            seen = session.bare_observations() if agent.route.bare else observations
            observations = session.step(agent.respond(seen, session.masks() if agent.wants_masks else []))
    return [edge for _, change, edge in tape if change > 0][: len(log)]


def _rule(market: Market, policy: Policy, log: ArrivalLog, seed: int) -> Any:
    outside = isinstance(policy, OutsideAgent)
    if not policy.deterministic:
        policy = policy if outside else copy.deepcopy(policy)
        policy.reset(seed + 1)  # Not the seed of the deadlines, which its draws must know nothing of.
    if (rule := compiled_rule(policy)) is not None:
        return rule
    plays = isinstance(policy, OutsideAgent) and not (policy.vouched and policy.deterministic and policy.route.certain)
    edges = _played(market, policy, log, seed) if plays else _asked(market, policy, log, seed)  # type: ignore[arg-type]
    return _Given((np.array(edges), np.zeros(1, np.int64), market.ends))


def schedule_of(market: Market, log: ArrivalLog, seed: int) -> Schedule:
    """The arrivals and deadlines that every policy faces, and an environment with this seed too."""
    schedule = log.schedule(market, np.random.default_rng(whole_number(seed, "seed")).random(len(log)))
    if not schedule.times[-1]:
        raise ModelError(f"All the arrivals of {log.name} are at one time, so it has no cost per unit of time.")
    return schedule


def replay(market: ModelLike, policy: PolicyLike, log: Any, seed: int = 0) -> Replay:
    """Run a policy over the arrivals of a log.

    Args:
        log: What `read_log` returns, or a path or data frame, which is read as the market remembers.
        seed: Fixes the patience that the log does not give. It is the same for every policy.
    """
    policy, model = policy_and_model(policy, market)
    market = as_market(model, "replay")
    schedule, size = (
        schedule_of(market, log := as_log(log, market), seed := whole_number(seed, "seed")),
        len(market.classes),
    )
    book = Book(market, _rule(market, policy, log, seed), np.empty(0, np.int64), np.empty(0))
    matches, fates, waited = np.zeros(len(market.edges), np.int64), np.zeros((3, size), np.int64), np.zeros(size)
    for start in range(0, len(log), _BLOCK):
        events, items = book.trade(*(column[start : start + _BLOCK] for column in schedule))
        done = (items.fates != WAITING) | (start + _BLOCK >= len(log))
        matches += np.bincount(events.edges[events.edges >= 0], minlength=len(matches))
        np.add.at(fates, (items.fates[done], items.classes[done]), 1)
        waited += np.bincount(items.classes[done], (items.ends - items.arrivals)[done], size)
    total, duration = (
        float(market.costs @ waited + market.losses @ fates[LOST] - market.rewards @ matches),
        float(schedule.times[-1]),
    )
    columns = matches, fates.sum(axis=0), fates[LOST], fates[WAITING], waited / np.maximum(fates.sum(axis=0), 1)
    names = "matches", "arrivals", "losses", "waiting", "waits"
    figures: dict[str, Any] = {name: tuple(column.tolist()) for name, column in zip(names, columns, strict=True)}
    return Replay(policy.name, total / duration, total, duration, seed, **figures, note=doubts_about(policy, market))
