"""Tiny random models and markets, whose prices and rates span twelve orders of magnitude.

Each starts with ordinary values near 1. A few of them are then made extreme, and the units are changed.
"""

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import gym_matching as gm
from gym_matching.model.market_classes import DEFAULTS
from tests.helpers.models import random_arguments


@dataclass(frozen=True)
class MarketCase:
    """The arguments of a market. A failing test prints them, ready to be pinned as an example.

    Attributes:
        edges: The reward of each edge.
        classes: The parameters of each class.
        sided: Whether there are two sides. The supply classes are then those whose names begin with "s".
        period: The length of the cycle, if there is one.
        money: The size of an ordinary price.
        time: The length of an ordinary wait.
    """

    edges: dict
    classes: dict
    sided: bool = True
    period: float | None = None
    money: float = 1
    time: float = 1

    @cached_property
    def model(self):
        if not self.sided:
            return gm.Market(self.edges, classes=self.classes, period=self.period)
        supply = {name: row for name, row in self.classes.items() if name.startswith("s")}
        demand = {name: row for name, row in self.classes.items() if name not in supply}
        return gm.Market(self.edges, demand, supply, period=self.period)

    @property
    def ordinary_cost(self):
        return self.money / self.time

    def in_units(self, money, time):
        """The same market, with every price multiplied by `money` and every duration by `time`."""
        factors = {"rate": 1 / time, "cost": money / time, "patience": time, "loss": money, "shape": 1}
        classes = {
            name: {key: np.multiply(value, factors[key]).tolist() for key, value in row.items()}
            for name, row in self.classes.items()
        }
        edges = {edge: reward * money for edge, reward in self.edges.items()}
        period = self.period and self.period * time
        return MarketCase(edges, classes, self.sided, period, self.money * money, self.time * time)

    def reordered(self, rng):
        return replace(self, edges=_shuffled(self.edges, rng), classes=_shuffled(self.classes, rng))

    def possible_edges(self):
        if self.sided:
            return [(d, s) for d in self.classes for s in self.classes if s.startswith("s") and not d.startswith("s")]
        names = sorted(self.classes)
        return [edge for size in (1, 2, 3) for edge in itertools.combinations_with_replacement(names, size)]

    def cost_of_ignoring(self, name):
        """The mean cost of an item that is never matched. No match can save more than that."""
        row = DEFAULTS | self.classes[name]
        return math.inf if row["patience"] == math.inf else row["loss"] + row["cost"] * row["patience"]


@dataclass(frozen=True)
class ModelCase:
    """The arguments of a model, and the size of an ordinary cost."""

    arguments: dict
    money: float = 1

    @cached_property
    def model(self):
        return gm.Model(**self.arguments)

    @property
    def ordinary_cost(self):
        return self.money

    def in_units(self, money, time):
        """The same model, with every cost multiplied by `money` and the arrivals counted over `time` slots."""
        factors = {"demand_costs": money, "supply_costs": money}
        factors |= dict.fromkeys(["demand_rates", "supply_rates", "arrivals"], time)
        scaled = {
            key: {name: value * factor for name, value in self.arguments[key].items()}
            for key, factor in factors.items()
            if key in self.arguments
        }
        return ModelCase(self.arguments | scaled, self.money * money)

    def reordered(self, rng):
        shuffled = {key: _shuffled(self.arguments[key], rng) for key in ("demand_costs", "supply_costs")}
        edges = list(_shuffled(dict.fromkeys(self.arguments["edges"]), rng))
        return replace(self, arguments=self.arguments | shuffled | {"edges": edges})


def pick(choices, rng):
    return list(choices)[rng.integers(len(choices))]


def power_of_ten(least, most, rng):
    return 10.0 ** int(rng.integers(least, most + 1))


def _shuffled(table, rng):
    keys = list(table)
    return {keys[i]: table[keys[i]] for i in rng.permutation(len(keys))}


def _ordinary(rng):
    return round(rng.uniform(0.2, 2), 2)


def _ordinary_class(rng):
    return {
        "rate": _ordinary(rng),
        "cost": _ordinary(rng),
        "patience": pick([0, math.inf, 0.3, 0.5, 1], rng),
        "loss": pick([0, _ordinary(rng)], rng),
    }


def _make_a_price_extreme(case, rng):
    """Forbid or favour an edge, protect a class, or make one of its prices negligible."""
    factor = pick([power_of_ten(3, 9, rng), 1e9, 1e-3], rng)
    key = pick(["reward", "reward", "loss", "cost"], rng)
    if key == "reward":
        case.edges[pick(case.edges, rng)] = pick([-1, -1, 1], rng) * factor * _ordinary(rng)
    else:
        pick(case.classes.values(), rng)[key] = factor * _ordinary(rng)


def _make_a_class_rare(case, rng):
    pick(case.classes.values(), rng)["rate"] *= power_of_ten(-9, -2, rng)


def _make_a_class_rare_and_precious(case, rng):
    """Its prices grow as its rate falls, so it still makes up an ordinary share of the cost."""
    factor = power_of_ten(2, 9, rng)
    name = pick(case.classes, rng)
    case.classes[name]["rate"] /= factor
    case.classes[name]["loss"] = factor * _ordinary(rng)
    for edge in case.edges:
        if name in edge:
            case.edges[edge] = factor * _ordinary(rng)


def _make_an_edge_slow_or_fast(case, rng):
    """The queues of its classes keep their lengths."""
    speed = power_of_ten(-9, 3, rng)
    for name in set(pick(case.edges, rng)):
        case.classes[name]["rate"] *= speed
        case.classes[name]["patience"] /= speed


def _has_short_queues(market):
    """Whether each class that never abandons could arrive twice as fast, which keeps the exact methods quick."""
    demand, supply = market.described()
    for row in [*demand.values(), *supply.values()]:
        if row["patience"] == math.inf:
            row["rate"] *= 2
    with suppress(gm.ModelError):
        return bool(MarketCase(dict.fromkeys(market.edges, 0), demand | supply, bool(supply)).model)
    return False


def steady_market(rng, extreme_rates=True):
    """A market with constant rates and exponential patience, with two sides or with none."""
    while True:
        sided = bool(rng.random() < 0.6)
        names = pick(["d0 s0 s1", "d0 d1 s0", "d0 d1 s0 s1"] if sided else ["a b", "a b c"], rng).split()
        case = MarketCase({}, {name: _ordinary_class(rng) for name in names}, sided)
        for _ in range(len(names)):
            case.edges[pick(case.possible_edges(), rng)] = round(rng.uniform(-0.5, 4), 2)
        for _ in range(rng.integers(3)):
            _make_a_price_extreme(case, rng)
        if extreme_rates and rng.random() < 0.6:
            pick([_make_a_class_rare, _make_a_class_rare_and_precious, _make_an_edge_slow_or_fast], rng)(case, rng)
        if rng.random() < 0.5:
            case = case.in_units(power_of_ten(-6, 6, rng), power_of_ten(-6, 6, rng))
        with suppress(gm.ModelError):
            if _has_short_queues(case.model):
                return case


def any_market(rng, extreme_rates=True):
    """A market that may also have a cycle, in which some parts bring nobody, and patience of other shapes."""
    case = steady_market(rng, extreme_rates)
    classes = {name: dict(row) for name, row in case.classes.items()}
    period = pick([None, case.time, 10 * case.time], rng)
    has_shapes = rng.random() < 0.5
    for row in classes.values():
        if period and rng.random() < 0.6:
            row["rate"] = (row["rate"] * rng.permutation(pick([[0, 1, 2], [0.5, 0.5, 2]], rng))).tolist()
        if has_shapes:
            row["shape"] = pick([0.6, 1, 3, math.inf], rng)
    return replace(case, classes=classes, period=period)


def slotted_model(rng, extreme_rates=True):
    """A model with two classes on each side or three on one. Its rates come from a flow, so NCond holds."""
    while True:
        sizes = pick([(2, 2), (2, 2), (2, 3), (3, 2)], rng)
        arguments = random_arguments(rng.integers(10**6), *sizes, rng.integers(3), max_matches=pick([2, 3], rng))
        flow = {edge: _ordinary(rng) for edge in arguments["edges"]}
        if extreme_rates and rng.random() < 0.5:
            flow[pick(flow, rng)] *= power_of_ten(-9, -2, rng)
        demand = {name: sum(flow[d, s] for d, s in flow if d == name) for name in arguments.pop("demand_rates")}
        supply = {name: sum(flow[d, s] for d, s in flow if s == name) for name in arguments.pop("supply_rates")}
        if rng.random() < 0.5:
            arguments |= {"demand_rates": demand, "supply_rates": supply}
        else:
            total = sum(flow.values())
            pairs = itertools.product(demand, supply)
            arguments["arrivals"] = {(d, s): flow.get((d, s), 0) + demand[d] * supply[s] / total for d, s in pairs}
        for _ in range(rng.integers(3)):
            costs = arguments[pick(["demand_costs", "supply_costs"], rng)]
            costs[pick(costs, rng)] = power_of_ten(-3, 9, rng)
        case = ModelCase(arguments).in_units(pick([1, power_of_ten(-6, 6, rng)], rng), 1)
        with suppress(gm.ModelError):
            if _has_light_traffic(case.model):
                return case


def _has_light_traffic(model):
    """Whether no set of demand classes has long queues, which keeps the exact methods quick."""
    demand_count = len(model.demand)
    for chosen in itertools.product([False, True], repeat=demand_count):
        demand = np.array(chosen)
        supply = np.isin(np.arange(len(model.supply)), model.ends[demand[model.ends[:, 0]], 1] - demand_count)
        growth = model.joint[demand][:, ~supply].sum()
        decline = model.joint[~demand][:, supply].sum()
        if growth > 0.5 * decline:
            return False
    return True


def markov_case(rng, extreme_rates=True):
    """A model or a market to which the exact methods apply."""
    return pick([slotted_model, steady_market, steady_market, steady_market], rng)(rng, extreme_rates)


def any_case(rng):
    return pick([slotted_model, any_market, any_market], rng)(rng)


def log_of(case, seed, rows=40):
    """A log in which every class is about as common, however rare in the market, and every row has its patience."""
    rng = np.random.default_rng(seed)
    names = rng.choice(sorted(case.classes), rows)
    means = np.array([case.classes[name].get("patience", math.inf) for name in names])
    columns = {
        "time": np.r_[0, rng.exponential(case.time / 3, rows - 1).cumsum()],
        "class": names,
        "patience": means * rng.uniform(0.1, 2, rows),
    }
    if not case.sided:
        return gm.read_log(columns, columns={"side": None})
    return gm.read_log(columns | {"side": ["supply" if name.startswith("s") else "demand" for name in names]})
