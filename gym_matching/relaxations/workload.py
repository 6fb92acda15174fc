"""The workload W = ξ·X of one demand set, and its one-dimensional relaxation.

ξ is +1 on the demand set D, −1 on its neighbours S(D), and 0 elsewhere. An arrival moves W up by one
with probability p₊ and down by one with p₋. A cross-match, between S(D) and demand outside D, raises
it by one. The cheapest state with workload w costs c̄(w) = max(c̄₊w, −c̄₋w), by (15) to (17).
"""

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.graph import Graph
from gym_matching.model.stability.cuts import LISTED_CLASSES, TIGHT_RATIO, DemandSet, all_sets, demand_set
from gym_matching.support import Array

MAX_TIGHT_SETS = 8


def rise_chance(model: Model, inside: Array, near: Array) -> Array:
    """p₊: the chance of demand `inside` a set, with supply that is not `near` it. Each row of the two is one set."""
    if model.independent:
        demand, supply = np.split(model.rates, [len(model.demand)])
        return np.asarray((inside @ demand) * (~near @ supply))
    return np.asarray(((inside @ model.joint) * ~near).sum(axis=-1))


class Workload:
    """The workload of the demand set at positions `demand`, whose neighbours are not all of supply."""

    def __init__(self, model: Model, demand: Iterable[int]) -> None:
        self.demand, supply, self.delta = demand_set(model.graph, model.rates, demand)
        self.names = tuple(model.classes[i] for i in self.demand)
        self.xi: Array = np.zeros(len(model.classes), dtype=np.int64)
        self.xi[list(self.demand)] = 1
        self.xi[list(supply)] = -1
        split = len(model.demand)
        inside = self.xi[:split] != 0
        near = self.xi[split:] != 0
        self.up = float(rise_chance(model, inside, near))
        self.down = self.up + self.delta
        self.variance = self.up + self.down - self.delta**2
        demand_costs = model.costs[:split]
        supply_costs = model.costs[split:]
        self.c_plus = float(demand_costs[inside].min() + supply_costs[~near].min())
        self.c_minus = float(demand_costs[~inside].min() + supply_costs[near].min())
        self.scale = self.variance / (2 * self.delta)  # 1/Θ, the mean height of W above its threshold.
        self.tau_star = self.scale * math.log1p(self.c_plus / self.c_minus)  # (20)
        self.eta_diffusion = self.tau_star * self.c_minus  # (32)

    def _held_cost(self, threshold: int) -> float:
        """E c̄(G − τ), where G − τ is the workload after the decision and G is geometric of ratio p₊/p₋."""
        mean = self.up / self.delta
        above = mean * (self.up / self.down) ** threshold if threshold >= 0 else mean - threshold
        return self.c_plus * above + self.c_minus * (above + threshold - mean)

    def _thresholds(self) -> range:
        """The integers around the quantile of G at which the convex `_held_cost` is least."""
        odds = math.log1p(self.c_plus / self.c_minus)
        quantile = int(odds / math.log1p(self.delta / self.up)) if self.up else 0
        return range(quantile - 3, quantile + 4)

    def least_queue_cost(self) -> float:
        """min over τ of E c̄(G − τ): no policy has a lower mean c·Q."""
        return min(map(self._held_cost, self._thresholds()))

    def eta_hat(self) -> float:
        """η̂* = min over τ of E c̄(G − τ + ξ·A), the relaxation's exact optimum."""
        moves = (1, self.up), (0, 1 - self.up - self.down), (-1, self.down)
        return min(sum(p * self._held_cost(tau - move) for move, p in moves) for tau in self._thresholds())

    @cached_property
    def exact_values(self) -> tuple[int, Array]:
        """The relaxation's own E V*(w + arrival), from the workload below which it is flat up to 2.

        With D(w) = V(w + 1) − V(w), the optimality equation above the threshold reads
        p₋ D(w − 1) = c̄(w) − η + p₊ D(w). D is linear from 0 up, and follows from there down to the threshold.
        """
        eta = self.least_queue_cost()
        bend = self.c_plus / self.delta
        rises = [bend * w + (self.down * bend - eta) / self.delta for w in (2, 1, 0)]
        for depth in range(max(0, min(self._thresholds(), key=self._held_cost))):
            rises.append((self.c_minus * depth - eta + self.up * rises[-1]) / self.down)
        rises.append(0.0)
        steps = np.r_[0, np.maximum(rises[::-1], 0)]
        return 3 - len(rises), steps.cumsum()[:-1] + self.up * steps[1:] - self.down * steps[:-1]

    def exact_value(self, workload: Array) -> Array:
        """`exact_values` at any workloads: linear between whole ones, and quadratic above 2."""
        low, values = self.exact_values
        beyond = np.maximum(workload - 2, 0)
        slope = values[-1] - values[-2] + self.c_plus / self.delta * (beyond + 1) / 2
        return np.asarray(np.interp(workload, np.arange(low, 3), values) + beyond * slope)

    @cached_property
    def coefficients(self) -> tuple[float, float, float, float, float]:
        """A₊, B₊, A₋, B₋ and D₋ of (35)."""
        a_plus = self.c_plus / (2 * self.delta)
        a_minus = -self.c_minus / (2 * self.delta)
        b_plus, b_minus = (2 * a * self.scale - self.eta_diffusion / self.delta for a in (a_plus, a_minus))
        return a_plus, b_plus, a_minus, b_minus, (b_plus - b_minus) * self.scale

    def value(self, workload: ArrayLike) -> Array:
        """ĥ (35), held flat below −τ*."""
        a_plus, b_plus, a_minus, b_minus, d_minus = self.coefficients
        w = np.asarray(workload, dtype=np.float64)
        above = np.maximum(w, 0)
        below = np.maximum(np.minimum(w, 0), -self.tau_star)
        curve = d_minus * np.expm1(below / self.scale)
        return (a_plus * above + b_plus) * above + (a_minus * below + b_minus) * below + curve

    def expected_value(self, workload: ArrayLike) -> Array:
        """The mean of `value` after one arrival."""
        down, level, up = self.value(np.add.outer([-1, 0, 1], workload))
        return level + self.up * (up - level) + self.down * (down - level)


@lru_cache(maxsize=4)
def _all_sets(graph: Graph, rates: bytes) -> list[DemandSet]:
    return all_sets(graph, np.frombuffer(rates))


def examined_sets(model: Model) -> list[DemandSet]:
    """All sets that leave some supply out, tightest first. In a large model, those that cuts found."""
    return model.cuts if len(model.demand) > LISTED_CLASSES else _all_sets(model.graph, model.rates.tobytes())


def bottleneck(model: AnyModel) -> Workload | None:
    """The workload of least δ. A complete graph has none, and nor has a market."""
    return Workload(model, model.cuts[0].demand) if isinstance(model, Model) and model.cuts else None


def bottleneck_vector(model: AnyModel) -> Array:
    """ξ of the bottleneck, or zeros for a complete graph."""
    workload = bottleneck(model)
    return workload.xi if workload else np.zeros(len(model.classes), dtype=np.int64)


def cross_edges(model: Model) -> Array:
    """Which edges join S(D) to demand outside the bottleneck D. Each match on one is a unit of idleness."""
    return np.asarray(bottleneck_vector(model)[model.ends].sum(axis=1) < 0)


def tight_workloads(model: AnyModel) -> list[Workload]:
    """The bottleneck and the sets almost as tight. Of sets with the same neighbours, only the tightest."""
    sets = examined_sets(model) if isinstance(model, Model) else []
    tight: dict[tuple[int, ...], tuple[int, ...]] = {}
    for found in sets:
        if found.delta < TIGHT_RATIO * sets[0].delta - 1e-12:
            tight.setdefault(found.supply, found.demand)
    return [Workload(cast(Model, model), demand) for demand in list(tight.values())[:MAX_TIGHT_SETS]]


def typical_queue(model: AnyModel) -> float:
    """σ²/2δ of the bottleneck: the order of the queues under a good policy. For a market, a figure of like use."""
    if isinstance(model, Market):
        return float(model.unmatched_queues.sum() / 16)
    workload = bottleneck(model)
    return workload.scale if workload else 0.0


def drain_rate(model: AnyModel) -> float:
    """The pairs that a sound policy takes off the slowest long queue in a step: δ of the bottleneck."""
    if isinstance(model, Market):
        return min(1.0, 2 * model.margin / model.rates.sum())
    workload = bottleneck(model)
    return workload.delta if workload else 1.0


def memory_steps(model: AnyModel) -> float:
    """σ²/δ² of the bottleneck: about how many slots the queues take to forget their start."""
    if isinstance(model, Market):
        return model.memory
    workload = bottleneck(model)
    return workload.variance / workload.delta**2 if workload else 1.0
