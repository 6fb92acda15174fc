"""The optimality equation at sampled states, for the decisions that the present prices make.

At the queues x, the cost rate plus the rate at which V changes should be the same everywhere:

    r(x) = cost(x) + Σᵢ [upᵢ(x) Mᵢ(xᵢ + 1) − downᵢ(x) Mᵢ(xᵢ)] + ∂V/∂t

The rates up and down are exact sums over every arrival and departure. Over a cycle, ∂V/∂t is the change to the next
slot, and the level may differ among slots. As in LSTD, new prices leave r uncorrelated with every function that V is
made of. Their matrix would have the square of the classes for its size, so GMRES only multiplies by it. What each class
does to itself is a small matrix, and serves as the preconditioner.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from gym_matching.model import Market
from gym_matching.relaxations.prices import Links, links_of, price
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

from .knots import Knots
from .rule import Bidding, best_edge, best_link, write_bids
from .samples import Samples

# Each is a number of imaginary samples, which decide where there are few real ones.
_SMOOTH_IN_QUEUE = 2.0
_SMOOTH_IN_TIME = 10.0
_UNMOVED = 1.0
_USUAL_DEPARTURES = 5.0
_TOLERANCE = 0.02
_MOST_STEPS = 30


class _Flows(NamedTuple):
    """By sample, and then by class."""

    slots: Array
    cells: Array  # Where each queue stands in a table of prices.
    up: Array
    down: Array  # With a first axis for the place from the queue's end, where an edge takes several of a class.
    costs: Array


@helper
def _add_match(flows: _Flows, n: int, link: Any, rate: float) -> None:
    flows.costs[n] -= rate * link["reward"]
    for k in range(len(link["partners"])):
        kind, place = divmod(np.int64(link["partners"][k]), len(flows.down))
        if kind < flows.down.shape[2]:
            flows.down[place, n, kind] += rate


@jit
def _add_arrivals(
    queues: Array, rates: Array, lost_at_once: Array, arriving: Links, bidding: Bidding, flows: _Flows
) -> None:
    """`lost_at_once` is the loss of each class that cannot wait, and NaN for the others."""
    for n in range(len(queues)):
        x = queues[n]
        slot = flows.slots[n]
        write_bids(x, slot, bidding)
        leader, spare, spare_gain = best_edge(x, bidding)
        for kind in range(len(x)):
            rate = rates[slot, kind]
            place, offer = best_link(kind, arriving, bidding.bids)
            if offer + price(bidding.prices, slot, kind, x[kind] + 1) > spare_gain:
                _add_match(flows, n, arriving.links[place], rate)
                continue
            if np.isnan(lost_at_once[kind]):
                flows.up[n, kind] += rate
            else:
                flows.costs[n] += rate * lost_at_once[kind]
            if spare >= 0:
                _add_match(flows, n, bidding.graph.links[spare], rate)
                flows.down[0, n, leader] += rate


@jit
def _changes(flows: _Flows, table: Array, ageing: Array, rates: Array) -> None:
    """Write the rate at which V changes in each sample."""
    for n in range(len(rates)):
        prices = table[flows.slots[n]]
        aged = ageing[flows.slots[n]]
        total = 0.0
        for kind in range(flows.cells.shape[1]):
            cell = np.uint64(flows.cells[n, kind])
            total += (
                flows.up[n, kind] * prices[cell + np.uint64(1)] - flows.down[0, n, kind] * prices[cell] + aged[cell]
            )
        for place in range(1, len(flows.down)):
            for kind in range(flows.cells.shape[1]):
                total -= flows.down[place, n, kind] * prices[max(flows.cells[n, kind] - place, 0)]
        rates[n] = total


@jit
def _add_by_cell(flows: _Flows, amounts: Array, sums: Array) -> None:
    """`amounts` has one column, or one for each class."""
    stride = amounts.shape[1] > 1
    for n in range(len(amounts)):
        own = sums[flows.slots[n]]
        for kind in range(flows.cells.shape[1]):
            own[np.uint64(flows.cells[n, kind])] += amounts[n, np.uint64(kind * stride)]


def _departure_rates(market: Market, knots: Knots, samples: Samples, cells: Array) -> Array:
    """By cell. Where patience is not exponential, the counts do not tell, and the run's own rates stand in."""
    usual = market.dynamics.leaving[knots.classes] * knots.counts
    if market.is_exponential:
        return np.asarray(usual)
    kinds, lengths = samples.lost.T
    lost = np.bincount(knots.starts[kinds] + np.minimum(lengths, knots.longest[kinds]), minlength=len(usual))
    expected = np.bincount(cells.ravel(), minlength=len(usual)) * samples.spacing * usual
    seen = usual * (lost + _USUAL_DEPARTURES) / (expected + _USUAL_DEPARTURES)
    return np.where(market.patience_distribution.powers[knots.classes] == 1, usual, seen)


class Equations:
    def __init__(self, market: Market, knots: Knots, bidding: Bidding, samples: Samples) -> None:
        self._market = market
        self._knots = knots
        self._slots = len(bidding.prices.table)
        self._turnover = self._slots / market.period if market.period else 0.0  # Slots per unit of time.
        slots = (samples.times * self._turnover).astype(np.int64) % self._slots
        cells = samples.queues + knots.starts[:-1].astype(np.int32)
        down = np.zeros((bidding.depth, *cells.shape), np.float32)
        down[0] = _departure_rates(market, knots, samples, cells).astype(np.float32)[cells]
        costs = samples.queues @ market.costs + down[0] @ market.losses
        self._flows = _Flows(slots, cells, np.zeros_like(down[0]), down, costs)
        rates = market.rates[None] if market.cycle is None else market.cycle.mean_rates(self._slots)
        lost_at_once = np.where(market.patience == 0, market.losses, np.nan)
        _add_arrivals(samples.queues, rates, lost_at_once, links_of(market, arriving=True), bidding, self._flows)
        self._visits = np.maximum(np.bincount(slots, minlength=self._slots), 1)

    def _by_cell(self, amounts: Array) -> Array:
        sums = np.zeros((self._slots, len(self._knots.counts)))
        _add_by_cell(self._flows, amounts, sums)
        return sums

    def _covariances(self, rates: Array) -> Array:
        """Of these rates with each function that V is made of, within its slot."""
        levels = np.bincount(self._flows.slots, rates, self._slots) / self._visits
        centred = rates - levels[self._flows.slots]
        return np.asarray(self._by_cell(centred[:, None]) @ self._knots.to_values).ravel()

    def _changes(self, heights: Array) -> Array:
        by_slot = heights.reshape(self._slots, -1)
        table = np.ascontiguousarray(by_slot @ self._knots.to_prices.T)
        ageing = self._turnover * (np.roll(by_slot, -1, axis=0) - by_slot) @ self._knots.to_values.T
        rates = np.empty(len(self._flows.slots))
        _changes(self._flows, table, np.ascontiguousarray(ageing), rates)
        return rates

    def _following_slot(self, size: int) -> sparse.csr_array:
        """From heights, to their change by the next slot."""
        identity = sparse.eye_array(self._slots, format="csr")
        return sparse.kron(identity[np.roll(np.arange(self._slots), -1)] - identity, sparse.eye_array(size), "csr")

    def _own_effects(self) -> sparse.csr_array:
        """The matrix of `_covariances` of `_changes`, without what one class does to another."""
        knots = self._knots
        flows = self._flows
        slots = sparse.eye_array(self._slots)
        ones = np.ones((len(flows.slots), 1))
        visits, up, down = (
            sparse.diags_array(self._by_cell(each).ravel()) for each in (ones, flows.up, flows.down.sum(axis=0))
        )
        prices = sparse.kron(slots, knots.to_prices, "csr")
        values = sparse.kron(slots, knots.to_values, "csr")
        ageing = self._turnover * values @ self._following_slot(knots.size)
        changes = (up @ sparse.eye_array(prices.shape[0], k=1) - down) @ prices + visits @ ageing
        cells = np.arange(len(knots.classes))
        totals = sparse.kron(slots, sparse.csr_array((np.ones(len(cells)), (knots.classes, cells))), "csr")
        shares = sparse.diags_array(np.repeat(1 / self._visits, len(self._market.classes)))
        return values.T @ changes - (totals @ visits @ values).T @ shares @ (totals @ changes)

    def better_heights(self, heights: Array) -> Array:
        """The heights at the knots, as (slots, knots), that solve the equations near these."""
        market = self._market
        knots = self._knots
        paces = (market.rates + market.dynamics.leaving)[knots.owners] + 1e-9 * market.rates.sum()
        weights = sparse.diags_array(np.tile(paces, self._slots))
        along_queue = sparse.kron(sparse.eye_array(self._slots), knots.differences, "csr")
        along_time = self._following_slot(knots.size)
        smoothing = weights @ (
            _SMOOTH_IN_QUEUE * along_queue.T @ along_queue + _SMOOTH_IN_TIME * along_time.T @ along_time
        )
        stiffness = smoothing + _UNMOVED * weights
        start = heights.ravel()
        residuals = self._covariances(self._flows.costs + self._changes(start)) - smoothing @ start
        own = splu(sparse.csc_array(stiffness - self._own_effects()))

        def effect(step: Array) -> Array:
            return np.asarray(own.solve(stiffness @ step - self._covariances(self._changes(step))))

        system = LinearOperator((len(start),) * 2, effect, dtype=np.float64)
        step, _ = gmres(system, own.solve(residuals), rtol=_TOLERANCE, restart=_MOST_STEPS, maxiter=1)
        return np.asarray(heights + step.reshape(heights.shape))
