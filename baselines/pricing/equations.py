"""The optimality equation at sampled states, for the decisions that the present prices make.

At the queues x, the cost rate plus the rate at which V changes should be the same everywhere:

    r(x) = cost(x) + Σᵢ [upᵢ(x) Mᵢ(xᵢ + 1) − downᵢ(x) Mᵢ(xᵢ)] + ∂V/∂t

The rates up and down are exact sums over every arrival and departure. A cycle is cut into equal time bins, each with
its own prices. ∂V/∂t is then the change to the next bin, and the level of r may differ among bins.

As in LSTD, the new prices leave r uncorrelated with every basis function of V. The matrix of those equations would have
the square of the classes for its size, so GMRES only multiplies by it. The effect of each class on itself is a small
matrix, and serves as the preconditioner.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from gym_matching.model import Market
from gym_matching.relaxations.prices import EdgesByClass, edges_by_class, price
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

from .knots import Knots
from .rule import Bidding, best_edge, best_link, write_bids
from .samples import Samples

# The strength of each prior, as a number of imaginary samples. Priors decide where there are few real samples.
_SMOOTH_IN_QUEUE = 2.0  # That neighbouring knots have the same price.
_SMOOTH_IN_TIME = 10.0  # That neighbouring time bins have the same price.
_UNMOVED = 1.0  # That the prices stay as they are.
_USUAL_DEPARTURES = 5.0  # That items abandon as they would with exponential patience.
_TOLERANCE = 0.02  # Of GMRES. A rough solution is enough, since each round moves only part of the way.
_MOST_STEPS = 30  # Of GMRES.


class _Flows(NamedTuple):
    """The rates at which the queues change, by sample and then by class."""

    bins: Array  # The time bin of each sample.
    cells: Array  # Where each queue stands in a table of prices.
    up: Array  # The rate at which the queue grows by one.
    down: Array  # The rate at which it loses an item. The first axis is that item's position from the end.
    costs: Array  # The cost per unit of time, net of rewards.


@helper
def _add_match(flows: _Flows, n: int, link: np.void, rate: float) -> None:
    """Count a match that sample n makes at this rate."""
    flows.costs[n] -= rate * link["reward"]
    for k in range(len(link["partners"])):
        i, place = divmod(np.int64(link["partners"][k]), len(flows.down))
        if i < flows.down.shape[2]:
            flows.down[place, n, i] += rate


@jit
def _add_arrivals(
    queues: Array, rates: Array, lost_at_once: Array, arriving: EdgesByClass, bidding: Bidding, flows: _Flows
) -> None:
    """Count what the policy does on each arrival. `lost_at_once` is the loss of a class that cannot wait, or NaN."""
    for n in range(len(queues)):
        x = queues[n]
        time_bin = flows.bins[n]
        write_bids(x, time_bin, bidding)
        # The best match among the waiting items is made, unless the new item has a better one.
        first_class, waiting_link, waiting_gain = best_edge(x, bidding)
        for i in range(len(x)):
            rate = rates[time_bin, i]
            place, offer = best_link(i, arriving, bidding.bids)
            if offer + price(bidding.prices, time_bin, i, x[i] + 1) > waiting_gain:
                _add_match(flows, n, arriving.links[place], rate)
                continue
            if np.isnan(lost_at_once[i]):
                flows.up[n, i] += rate
            else:
                flows.costs[n] += rate * lost_at_once[i]
            if waiting_link >= 0:
                _add_match(flows, n, bidding.graph.links[waiting_link], rate)
                flows.down[0, n, first_class] += rate


@jit
def _changes(flows: _Flows, table: Array, ageing: Array, rates: Array) -> None:
    """Write the rate at which V changes in each sample."""
    for n in range(len(rates)):
        prices = table[flows.bins[n]]
        aged = ageing[flows.bins[n]]
        total = 0.0
        for i in range(flows.cells.shape[1]):
            cell = np.uint64(flows.cells[n, i])
            rise = flows.up[n, i] * prices[cell + np.uint64(1)]
            fall = flows.down[0, n, i] * prices[cell]
            total += rise - fall + aged[cell]
        for place in range(1, len(flows.down)):
            for i in range(flows.cells.shape[1]):
                total -= flows.down[place, n, i] * prices[max(flows.cells[n, i] - place, 0)]
        rates[n] = total


@jit
def _add_by_cell(flows: _Flows, amounts: Array, sums: Array) -> None:
    """Add each sample's amounts to the cells of its queues. `amounts` has one column, or one for each class."""
    by_class = amounts.shape[1] > 1
    for n in range(len(amounts)):
        own = sums[flows.bins[n]]
        for i in range(flows.cells.shape[1]):
            own[np.uint64(flows.cells[n, i])] += amounts[n, np.uint64(i if by_class else 0)]


def _departure_rates(market: Market, knots: Knots, samples: Samples, cells: Array) -> Array:
    """The rate of abandonment in each cell. Unless patience is exponential, it is estimated from the simulation."""
    usual = market.dynamics.leaving[knots.classes] * knots.counts
    if market.is_exponential:
        return np.asarray(usual)
    classes, lengths = samples.lost.T
    lost = np.bincount(knots.starts[classes] + np.minimum(lengths, knots.longest[classes]), minlength=len(usual))
    expected = np.bincount(cells.ravel(), minlength=len(usual)) * samples.spacing * usual
    seen = usual * (lost + _USUAL_DEPARTURES) / (expected + _USUAL_DEPARTURES)
    return np.where(market.patience_distribution.powers[knots.classes] == 1, usual, seen)


class Equations:
    """The equations of one round. Their unknowns are the *heights*: the prices at the knots, in each time bin."""

    def __init__(self, market: Market, knots: Knots, bidding: Bidding, samples: Samples) -> None:
        self._market = market
        self._knots = knots
        self._bins = len(bidding.prices.table)
        self._turnover = self._bins / market.period if market.period else 0.0  # Bins per unit of time.
        bins = (samples.times * self._turnover).astype(np.int64) % self._bins
        cells = samples.queues + knots.starts[:-1].astype(np.int32)
        down = np.zeros((bidding.depth, *cells.shape), np.float32)
        down[0] = _departure_rates(market, knots, samples, cells).astype(np.float32)[cells]
        costs = samples.queues @ market.costs + down[0] @ market.losses
        self._flows = _Flows(bins, cells, np.zeros_like(down[0]), down, costs)
        rates = market.rates[None] if market.cycle is None else market.cycle.mean_rates(self._bins)
        lost_at_once = np.where(market.patience == 0, market.losses, np.nan)
        _add_arrivals(samples.queues, rates, lost_at_once, edges_by_class(market, arriving=True), bidding, self._flows)
        self._visits = np.maximum(np.bincount(bins, minlength=self._bins), 1)

    def _by_cell(self, amounts: Array) -> Array:
        sums = np.zeros((self._bins, len(self._knots.counts)))
        _add_by_cell(self._flows, amounts, sums)
        return sums

    def _covariances(self, rates: Array) -> Array:
        """The covariance of these rates with each basis function of V, within its time bin."""
        levels = np.bincount(self._flows.bins, rates, self._bins) / self._visits
        centred = rates - levels[self._flows.bins]
        return np.asarray(self._by_cell(centred[:, None]) @ self._knots.to_values).ravel()

    def _changes(self, heights: Array) -> Array:
        """The rate at which V changes in each sample."""
        by_bin = heights.reshape(self._bins, -1)
        table = np.ascontiguousarray(by_bin @ self._knots.to_prices.T)
        ageing = self._turnover * (np.roll(by_bin, -1, axis=0) - by_bin) @ self._knots.to_values.T
        rates = np.empty(len(self._flows.bins))
        _changes(self._flows, table, np.ascontiguousarray(ageing), rates)
        return rates

    def _change_to_next_bin(self, size: int) -> sparse.csr_array:
        """The matrix that maps heights to their change by the next time bin."""
        identity = sparse.eye_array(self._bins, format="csr")
        return sparse.kron(identity[np.roll(np.arange(self._bins), -1)] - identity, sparse.eye_array(size), "csr")

    def _own_effects(self) -> sparse.csr_array:
        """The matrix of `_covariances` of `_changes`, without what one class does to another."""
        knots = self._knots
        flows = self._flows
        bins = sparse.eye_array(self._bins)
        ones = np.ones((len(flows.bins), 1))
        visits = sparse.diags_array(self._by_cell(ones).ravel())
        up = sparse.diags_array(self._by_cell(flows.up).ravel())
        down = sparse.diags_array(self._by_cell(flows.down.sum(axis=0)).ravel())
        prices = sparse.kron(bins, knots.to_prices, "csr")
        values = sparse.kron(bins, knots.to_values, "csr")
        ageing = self._turnover * values @ self._change_to_next_bin(knots.size)
        changes = (up @ sparse.eye_array(prices.shape[0], k=1) - down) @ prices + visits @ ageing
        cells = np.arange(len(knots.classes))
        totals = sparse.kron(bins, sparse.csr_array((np.ones(len(cells)), (knots.classes, cells))), "csr")
        shares = sparse.diags_array(np.repeat(1 / self._visits, len(self._market.classes)))
        return values.T @ changes - (totals @ visits @ values).T @ shares @ (totals @ changes)

    def better_heights(self, heights: Array) -> Array:
        """The heights at the knots, as (bins, knots), that solve the equations near these."""
        market = self._market
        knots = self._knots
        paces = (market.rates + market.dynamics.leaving)[knots.owners] + 1e-9 * market.rates.sum()
        weights = sparse.diags_array(np.tile(paces, self._bins))
        along_queue = sparse.kron(sparse.eye_array(self._bins), knots.differences, "csr")
        along_time = self._change_to_next_bin(knots.size)
        smoothing = weights @ (
            _SMOOTH_IN_QUEUE * along_queue.T @ along_queue + _SMOOTH_IN_TIME * along_time.T @ along_time
        )
        stiffness = smoothing + _UNMOVED * weights
        start = heights.ravel()
        residuals = self._covariances(self._flows.costs + self._changes(start)) - smoothing @ start
        own = splu(sparse.csc_array(stiffness - self._own_effects()))

        def effect(step: Array) -> Array:
            return np.asarray(own.solve(stiffness @ step - self._covariances(self._changes(step))))

        system = LinearOperator((len(start), len(start)), effect, dtype=np.float64)
        step, _ = gmres(system, own.solve(residuals), rtol=_TOLERANCE, restart=_MOST_STEPS, maxiter=1)
        return np.asarray(heights + step.reshape(heights.shape))
