"""Policies that schedule matches in a virtual system, and carry them out when their items are there.

Each class has a virtual queue, which can be negative: the items that wait, less those that booked matches will take.
After an arrival the policy books the edge of largest positive score, whether or not it is feasible. It then makes the
oldest booked match that is feasible. An item that abandons comes off its virtual queue.
"""

from typing import NamedTuple

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike, as_market
from gym_matching.model import Market
from gym_matching.policy.base import Seed
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule, View
from gym_matching.policy.edge_lists import SETTLED, EdgeLists, add_to, candidates, edge_lists, is_feasible, sum_over
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .arguments import check_number

# The kernel notes here that no booked match was feasible, as it notes at `SETTLED` that no score was positive.
_NONE_FEASIBLE = SETTLED + 1
_NEVER = 2**62  # Later than any booking.
_LEAST_ROOM = 2**14  # How many bookings can be outstanding, at least.
_MOST_ROOM = 2**22
_ROUNDING = 1e-12  # A reduced reward within this share of its terms counts as zero.
_LARGEST_BONUS = 2.0**52  # One item more or less would not change a larger score.
_LEAST_BONUS = -1e100  # No virtual queue ever makes up for this, and a product of it does not overflow.
_LEAST_BETA = 1e-100


class _Books(NamedTuple):
    """The outstanding bookings. Those of each edge form a linked list, from the oldest."""

    owed: Array  # The items of each class that they will take.
    edges: Array  # For each edge: its `first` and `last` link, and `since` when the first has waited, or `_NEVER`.
    booked: Array  # For each edge, how often it has ever been booked.
    links: Array  # For each booking: `since` when it has waited, and the `step` from the link after it to the next.
    state: Array  # One row: the `arrivals` so far, and the first `free` link.


class _Scoring(NamedTuple):
    bonuses: Array  # What the score of each edge adds to the sum of its virtual queues.
    grows: bool  # Whether the bonuses are multiplied by the arrivals so far, plus 1.
    lists: EdgeLists
    books: _Books


@helper
def _best_to_book(x: Array, scoring: _Scoring) -> int:
    """The position in the edge lists of the edge with the largest positive score, or −1."""
    lists = scoring.lists
    books = scoring.books
    weight = books.state[0]["arrivals"] + 1.0 if scoring.grows else 1.0
    best = -1
    highest = 0.0
    first, end = candidates(lists, lists.newest[SETTLED])
    for place in range(first, end):
        entry = lists.entries[np.uint64(place)]
        virtual_queues = sum_over(x, entry) - sum_over(books.owed, entry)
        score = scoring.bonuses[np.uint32(entry["edge"])] * weight + virtual_queues
        best = place if score > highest else best
        highest = max(score, highest)
    return best


@helper
def _next_link(books: _Books, link: np.uint32) -> np.int64:
    """Zeros make a list of free links, so the room that is never used takes no memory."""
    return np.int64(np.int64(link) + 1 + books.links[link]["step"])


@helper
def _set_next_link(books: _Books, link: np.uint32, following: np.uint32) -> None:
    books.links[link]["step"] = np.int64(following) - np.int64(link) - 1


@helper
def _book(books: _Books, entry: np.void) -> None:
    state = books.state[0]
    edge = books.edges[np.uint32(entry["edge"])]
    link = np.uint32(state["free"])
    books.booked[np.uint32(entry["edge"])] += 1
    state["free"] = _next_link(books, link)
    books.links[link]["since"] = state["arrivals"]
    if edge["since"] == _NEVER:
        edge["first"] = link
        edge["since"] = state["arrivals"]
    else:
        _set_next_link(books, np.uint32(edge["last"]), link)
    edge["last"] = link
    add_to(books.owed, entry, 1)


@helper
def _remove_booking(books: _Books, entry: np.void) -> None:
    """Remove the oldest booking of an edge."""
    state = books.state[0]
    edge = books.edges[np.uint32(entry["edge"])]
    link = np.uint32(edge["first"])
    following = _next_link(books, link)
    edge["since"] = _NEVER if link == edge["last"] else books.links[np.uint32(following)]["since"]
    edge["first"] = following
    _set_next_link(books, link, state["free"])
    state["free"] = link
    add_to(books.owed, entry, -1)


@helper
def _match(x: Array, chosen: Array, scoring: _Scoring) -> int:
    lists = scoring.lists
    books = scoring.books
    if books.state[0]["free"] == len(books.links):
        return -1
    books.state[0]["arrivals"] += 1
    first, end = candidates(lists, lists.newest[SETTLED] & lists.newest[_NONE_FEASIBLE])
    booked = _best_to_book(x, scoring)
    if booked >= 0:
        _book(books, lists.entries[np.uint64(booked)])
    best = -1
    oldest = _NEVER
    feasible_count = 0
    for place in range(first, end):
        entry = lists.entries[np.uint64(place)]
        since = books.edges[np.uint32(entry["edge"])]["since"] if is_feasible(x, entry) else _NEVER
        feasible_count += since < _NEVER
        best = place if since < oldest else best
        oldest = min(since, oldest)
    lists.newest[SETTLED] |= booked < 0
    lists.newest[_NONE_FEASIBLE] = 1
    if best < 0:
        return 0
    entry = lists.entries[np.uint64(best)]
    _remove_booking(books, entry)
    add_to(x, entry, -1)
    chosen[0] = entry["edge"]
    still_feasible = is_feasible(x, entry) and books.edges[np.uint32(entry["edge"])]["since"] < _NEVER
    lists.newest[_NONE_FEASIBLE] = feasible_count == 1 and not still_feasible
    return 1


class _Booking(CompiledPolicy):
    """Row k of a batch of states continues row k of the batch before, one arrival later."""

    deterministic = False

    def __init__(self, market: Market, bonuses: Array, grows: bool) -> None:
        super().__init__(market)
        self._bonuses = bonuses.clip(min=_LEAST_BONUS)
        self._grows = grows
        self._room = int(min(_LEAST_ROOM + 2 * len(market.classes) * bonuses.max(initial=0), _MOST_ROOM))
        self.reset()

    def reset(self, seed: Seed = None) -> None:
        self._books: dict[int, _Books] = {}

    def _new_books(self) -> _Books:
        edges = np.zeros(len(self.model.edges), [("since", "i8"), ("first", "i4"), ("last", "i4")])
        edges["since"] = _NEVER
        links = np.zeros(self._room, [("since", "i8"), ("step", "i8")])
        state = np.zeros(1, [("arrivals", "i8"), ("free", "i8")])
        return _Books(np.zeros(len(self.model.classes), np.int64), edges, np.zeros(len(edges), np.int64), links, state)

    def rule_of_row(self, row: int, lists: EdgeLists) -> StateRule:
        if row not in self._books:
            self._books[row] = self._new_books()
        refusal = f"{self.name} has booked {self._room:,} infeasible matches. Raise beta, or use another policy."
        scoring = _Scoring(self._bonuses, self._grows, lists, self._books[row])
        return StateRule(self.model.graph, _match, scoring, refusal, View(newest=lists.newest))

    def rule(self) -> Rule:
        return _RuleByRow(self)

    def memory_levels(self) -> Array:
        """The items that are owed and, where the bonuses grow, the bookings of edges that will one day be given up."""
        books = self._books[0] if self._books else self._new_books()
        given_up = (self._bonuses < 0) & self._grows
        return np.r_[books.owed, books.booked[given_up].sum()]


class _RuleByRow:
    """Keeps separate bookings for each row of a batch. An engine runs the first row's kernel."""

    def __init__(self, policy: _Booking) -> None:
        self._policy = policy
        self._lists = edge_lists(policy.model.graph)
        first = policy.rule_of_row(0, self._lists)
        self.kernel = first.kernel
        self.parameters = first.parameters
        self.refusal = first.refusal
        self.view = first.view

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        rules = (self._policy.rule_of_row(first_row + row, self._lists) for row in range(len(states)))
        return np.vstack([rule.choose(state[None]) for rule, state in zip(rules, states, strict=True)])


class VirtualQueue(_Booking):
    """The virtual-queue policy of Nazari and Stolyar, which books matches ahead of their items.

    After each arrival it books the edge with the largest positive score: its reward over β, plus the virtual queues of
    its classes. A virtual queue is the items that wait, less those that booked matches will take. It then makes the
    oldest booked match that is feasible.

    Args:
        model: A `Market`, a scenario's name, a market file or an environment.
        beta: The constant β. A smaller one earns more reward, with longer queues.

    Raises:
        ModelError: If `model` is not a market.
        PolicyError: If `beta` is not a positive number, or is so small that the queues would be lost in rounding.

    Example:
        >>> import gym_matching as gm
        >>> gm.make_policy("virtual-queue", "Pool", beta=0.1)
        <Policy virtual-queue>
    """

    name = "virtual-queue"

    def __init__(self, model: ModelLike, beta: float = 0.01) -> None:
        if isinstance(beta, bool):
            raise PolicyError(f"beta must be a finite number above 0, not {beta!r}.")
        market = as_market(model, self.name)
        check_number(beta, "beta", least=max(_LEAST_BETA, market.rewards.max() / _LARGEST_BONUS))
        super().__init__(market, market.rewards / float(beta), grows=False)


class PrimalDual(_Booking):
    """A policy that books matches as `VirtualQueue` does, guided by the shadow prices of the fluid relaxation.

    The score of an edge is its reward, less the shadow prices of its items, plus its virtual queues divided by one more
    than the number of arrivals so far.

    Args:
        model: A `Market`, a scenario's name, a market file or an environment.

    Raises:
        ModelError: If `model` is not a market.

    Example:
        >>> import gym_matching as gm
        >>> gm.make_policy("primal-dual", "Pool")
        <Policy primal-dual>
    """

    name = "primal-dual"

    def __init__(self, model: ModelLike) -> None:
        market = as_market(model, self.name)
        fluid = fluid_optimum(market)
        shadow = fluid.shadow
        reduced = market.rewards - market.graph.incidence @ shadow
        rounding = _ROUNDING * (abs(market.rewards) + market.graph.incidence @ abs(shadow))
        worse = (reduced < -rounding) & (fluid.flows == 0)
        super().__init__(market, np.where(worse, reduced, 0.0), grows=True)
