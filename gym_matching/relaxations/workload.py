"""The workload W = ξ·X of one demand set, and its one-dimensional relaxation.

ξ is +1 on the demand set D, −1 on its neighbours S(D), and 0 elsewhere. An arrival moves W up by one
with probability p₊ and down by one with p₋. A cross-match, between S(D) and demand outside D, raises
it by one. The cheapest state with workload w costs c̄(w) = max(c̄₊w, −c̄₋w), by (15) to (17).

The relaxation controls W alone, at the cost c̄. Its optimal policy holds W at or above a threshold −τ, so that after a
decision W = G − τ, with G geometric of ratio p₊/p₋.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache, singledispatch
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.graph import Graph
from gym_matching.model.stability.cuts import LISTED_CLASSES, TIGHT_RATIO, DemandSet, all_sets, demand_set
from gym_matching.support import Array

MAX_TIGHT_SETS = 8  # Each tight set adds features and a term of the shaped cost.
_TABLE_TOP = 2  # The exact value function is tabulated up to this workload, and is quadratic above it.


def rise_chance(model: Model, inside: Array, near: Array) -> Array:
    """p₊: the chance of demand `inside` a set, with supply that is not `near` it. Each row of the two is one set."""
    if model.independent:
        demand, supply = np.split(model.rates, [len(model.demand)])
        return np.asarray((inside @ demand) * (~near @ supply))
    return np.asarray(((inside @ model.joint) * ~near).sum(axis=-1))


class Coefficients(NamedTuple):
    """A₊, B₊, A₋, B₋ and D₋ of (35)."""

    a_plus: float
    b_plus: float
    a_minus: float
    b_minus: float
    d_minus: float


class Workload:
    """The workload of the demand set at positions `demand`, whose neighbours are not all of supply.

    Attributes:
        names: The names of the set's classes.
        xi: The vector ξ.
        up: p₊, the probability that an arrival raises the workload.
        down: p₋, the probability that an arrival lowers it.
        delta: The downward drift δ = p₋ − p₊.
        variance: The variance σ² of one arrival's move.
        c_plus: The slope c̄₊ of the effective cost.
        c_minus: The slope c̄₋ of the effective cost.
        scale: σ²/2δ, which is 1/Θ: the mean height of the workload above its threshold.
        tau_star: The diffusion approximation τ* of the best threshold (20).
        eta_diffusion: The diffusion approximation η̂** of the optimal cost (32).
    """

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
        self.scale = self.variance / (2 * self.delta)
        self.tau_star = self.scale * math.log1p(self.c_plus / self.c_minus)
        self.eta_diffusion = self.tau_star * self.c_minus

    def _threshold_cost(self, threshold: int) -> float:
        """E c̄(G − τ), the mean cost of the queues under the threshold τ."""
        mean = self.up / self.delta
        above = mean * (self.up / self.down) ** threshold if threshold >= 0 else mean - threshold  # E (G − τ)⁺
        below = above + threshold - mean if threshold > 0 else 0.0  # E (τ − G)⁺
        return self.c_plus * above + self.c_minus * below

    def _thresholds(self) -> range:
        """The integers around the quantile of G at which the convex `_threshold_cost` is least."""
        odds = math.log1p(self.c_plus / self.c_minus)
        quantile = int(odds / math.log1p(self.delta / self.up)) if self.up else 0
        return range(quantile - 3, quantile + 4)

    def least_queue_cost(self) -> float:
        """min over τ of E c̄(G − τ): no policy has a lower mean c·Q."""
        return min(map(self._threshold_cost, self._thresholds()))

    def eta_hat(self) -> float:
        """η̂* = min over τ of E c̄(G − τ + ξ·A), the relaxation's exact optimum."""
        chances = {1: self.up, 0: 1 - self.up - self.down, -1: self.down}

        def cost_after_arrival(threshold: int) -> float:
            return sum(chance * self._threshold_cost(threshold - move) for move, chance in chances.items())

        return min(map(cost_after_arrival, self._thresholds()))

    @cached_property
    def exact_values(self) -> tuple[int, Array]:
        """The workload below which the relaxation's E V*(w + arrival) is flat, and its values from there up to 2.

        With D(w) = V(w + 1) − V(w), the optimality equation above the threshold reads
        p₋ D(w − 1) = c̄(w) − η + p₊ D(w). D is linear from 0 up, and follows from there down to the threshold.
        """
        eta = self.least_queue_cost()
        curvature = self.c_plus / self.delta
        best_threshold = min(self._thresholds(), key=self._threshold_cost)
        # D(w), from the top of the table downward.
        differences = [curvature * w + (self.down * curvature - eta) / self.delta for w in range(_TABLE_TOP, -1, -1)]
        for depth in range(best_threshold):
            differences.append((self.c_minus * depth - eta + self.up * differences[-1]) / self.down)
        differences.append(0.0)
        lowest = _TABLE_TOP + 1 - len(differences)
        steps = np.r_[0, np.maximum(differences[::-1], 0)]
        return lowest, steps.cumsum()[:-1] + self.up * steps[1:] - self.down * steps[:-1]

    def exact_value(self, workload: Array) -> Array:
        """`exact_values` at any workloads: linear between integers, and quadratic above the table."""
        lowest, values = self.exact_values
        beyond = np.maximum(workload - _TABLE_TOP, 0)
        slope = values[-1] - values[-2] + self.c_plus / self.delta * (beyond + 1) / 2
        return np.asarray(np.interp(workload, np.arange(lowest, _TABLE_TOP + 1), values) + beyond * slope)

    @cached_property
    def coefficients(self) -> Coefficients:
        """The coefficients of ĥ."""
        a_plus = self.c_plus / (2 * self.delta)
        a_minus = -self.c_minus / (2 * self.delta)
        b_plus = 2 * a_plus * self.scale - self.eta_diffusion / self.delta
        b_minus = 2 * a_minus * self.scale - self.eta_diffusion / self.delta
        return Coefficients(a_plus, b_plus, a_minus, b_minus, d_minus=(b_plus - b_minus) * self.scale)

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


def balance_vector(model: Model) -> Array:
    """+1 on demand and −1 on supply. Its product with every state is 0."""
    return np.where(np.arange(len(model.classes)) < len(model.demand), 1, -1)


@lru_cache(maxsize=4)
def _all_sets(graph: Graph, rates: bytes) -> list[DemandSet]:
    return all_sets(graph, np.frombuffer(rates))


def examined_sets(model: Model) -> list[DemandSet]:
    """All sets that leave some supply out, tightest first. In a large model, only those that minimum cuts found."""
    if len(model.demand) > LISTED_CLASSES:
        return model.cuts
    return _all_sets(model.graph, model.rates.tobytes())


def bounding_workloads(model: Model) -> list[Workload]:
    """The workloads over which `relax` takes its lower bound: all of them, or in a large model the bottleneck alone."""
    sets = model.cuts[:1] if len(model.demand) > LISTED_CLASSES else examined_sets(model)
    return [Workload(model, found.demand) for found in sets]


# What follows holds for either kind of model. The two classes below have all that differs between the kinds.


class _Congestion(Protocol):
    """How congested a model is. The functions of the same names say what each answer means."""

    def bottleneck(self) -> Workload | None: ...

    def tight_sets(self) -> list[tuple[int, ...]]: ...

    def workload(self, demand: Iterable[int]) -> Workload: ...

    def typical_queue(self) -> float: ...

    def drain_rate(self) -> float: ...

    def memory_steps(self) -> float: ...


@dataclass
class _ModelCongestion:
    """A model's congestion is that of its bottleneck."""

    model: Model

    def bottleneck(self) -> Workload | None:
        cuts = self.model.cuts
        return self.workload(cuts[0].demand) if cuts else None

    def tight_sets(self) -> list[tuple[int, ...]]:
        sets = examined_sets(self.model)
        by_neighbours: dict[tuple[int, ...], tuple[int, ...]] = {}
        for found in sets:
            if found.delta < TIGHT_RATIO * sets[0].delta - 1e-12:
                by_neighbours.setdefault(found.supply, found.demand)
        return list(by_neighbours.values())[:MAX_TIGHT_SETS]

    def workload(self, demand: Iterable[int]) -> Workload:
        return Workload(self.model, demand)

    def typical_queue(self) -> float:
        workload = self.bottleneck()
        return workload.scale if workload else 0.0

    def drain_rate(self) -> float:
        workload = self.bottleneck()
        return workload.delta if workload else 1.0

    def memory_steps(self) -> float:
        workload = self.bottleneck()
        return workload.variance / workload.delta**2 if workload else 1.0


@dataclass
class _MarketCongestion:
    """A market has no workloads. Its congestion comes from its patience and its stability margin."""

    market: Market

    def bottleneck(self) -> None:
        return None

    def tight_sets(self) -> list[tuple[int, ...]]:
        return []

    def workload(self, demand: Iterable[int]) -> Workload:
        raise ValueError(f"{self.market.name} is a market, so its demand sets have no workloads. Give no sets.")

    def typical_queue(self) -> float:
        # A good policy holds only a small share of the items that would wait if none were matched.
        return float(self.market.unmatched_queues.sum() / 16)

    def drain_rate(self) -> float:
        return min(1.0, 2 * self.market.margin / self.market.rates.sum())

    def memory_steps(self) -> float:
        return self.market.memory


@singledispatch
def _congestion(model: AnyModel) -> _Congestion:
    raise TypeError(f"Expected a Model or a Market, not {model!r}.")


_congestion.register(Model, _ModelCongestion)
_congestion.register(Market, _MarketCongestion)


def bottleneck(model: AnyModel) -> Workload | None:
    """The workload of least δ. A complete graph has none, and nor has a market."""
    return _congestion(model).bottleneck()


def bottleneck_vector(model: AnyModel) -> Array:
    """ξ of the bottleneck, or zeros if there is none."""
    workload = bottleneck(model)
    return workload.xi if workload else np.zeros(len(model.classes), dtype=np.int64)


def cross_edges(model: Model) -> Array:
    """Which edges join S(D) to demand outside the bottleneck D. Each match on one is a unit of idleness."""
    return np.asarray(bottleneck_vector(model)[model.ends].sum(axis=1) < 0)


def workloads_of(model: AnyModel, sets: Iterable[Iterable[int]]) -> list[Workload]:
    """The workloads of these demand sets, which are given by position. For a market there must be none."""
    congestion = _congestion(model)
    return [congestion.workload(demand) for demand in sets]


def tight_workloads(model: AnyModel) -> list[Workload]:
    """The bottleneck and the sets that are almost as tight. Of sets with the same neighbours, only the tightest."""
    return workloads_of(model, _congestion(model).tight_sets())


def typical_queue(model: AnyModel) -> float:
    """The order of magnitude of the queues under a good policy. In a `Model` it is σ²/2δ of the bottleneck."""
    return _congestion(model).typical_queue()


def drain_rate(model: AnyModel) -> float:
    """The pairs per step by which a stable policy drains the slowest long queue. In a `Model` it is δ."""
    return _congestion(model).drain_rate()


def memory_steps(model: AnyModel) -> float:
    """About how many steps the queues take to forget their start. In a `Model` it is σ²/δ² of the bottleneck."""
    return _congestion(model).memory_steps()
