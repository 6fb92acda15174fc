"""Sorting a policy's decisions into kinds of mistake, by how their edges differ from better ones."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gym_matching.exact.regret import Decisions, Losses
from gym_matching.model import AnyModel
from gym_matching.model.actions.search import split_into_edges
from gym_matching.model.graph import edge_text
from gym_matching.policy import Policy, make_policy
from gym_matching.simulation.drift import Stretch
from gym_matching.support import Array

Edge = tuple[str, ...]

_MOSTLY = 0.1, 0.9  # The quantiles of a queue, over a mistake's cost, that say where it is made.
_LONG_QUEUE = 3  # A queue that is mostly shorter says nothing of where.
_NAMED_QUEUES = 4
_GROWING = 0.1  # Of the longest queue, after the doublings.
_MOST_REFUSALS = 3
_LEAST_WEIGHT = 0.25
_NEGLIGIBLE = 1e-3
_SAMPLED_STATES = 1_000


@dataclass(frozen=True)
class Mistake:
    """One way in which a policy decides otherwise than the optimum.

    Attributes:
        matched: The edges that it matches, and the optimum would hold.
        held: The edges that it holds, and the optimum would match.
        cost: Its part of the regret. Infinite for a match that is refused while the queues grow.
        share: Of the steps.
        example: The state in which it costs most.
        queues: For the classes that tell where it happens: (class, least, most) over the middle 80% of its cost.
    """

    matched: tuple[Edge, ...]
    held: tuple[Edge, ...]
    cost: float
    share: float
    example: tuple[int, ...]
    queues: tuple[tuple[str, int, int], ...]

    @property
    def what(self) -> str:
        matched, held = (" and ".join(map(edge_text, edges)) for edges in (self.matched, self.held))
        if matched and held:
            return f"matches {matched} in place of {held}"
        if matched:
            return f"matches {matched} too early"
        return f"refuses {held}" if math.isinf(self.cost) else f"holds {held} too long"

    @property
    def where(self) -> str:
        return ", ".join(f"{name} {low}" + f" to {high}" * (high > low) for name, low, high in self.queues)

    def __str__(self) -> str:
        return f"{self.what}, mostly at {self.where}"


class Profile(NamedTuple):
    """The states in which a policy errs."""

    states: Array
    costs: Array
    kinds: Array  # The place of each one's mistake in the list.


class _Kind(NamedTuple):
    matched: tuple[int, ...]
    held: tuple[int, ...]


def _edges(model: AnyModel, vector: Array) -> Counter[int] | None:
    """None if `vector` is no matching."""
    edges, fault = split_into_edges(model.graph, vector[None].clip(min=0), vector[None])
    return None if fault >= 0 else Counter(edges[edges >= 0].tolist())


def _kind(model: AnyModel, own: Array, best: Array) -> _Kind:
    """On a graph with cycles a matching splits into edges in several ways, so the plain difference is tried first."""
    if more := _edges(model, own - best):
        return _Kind(tuple(sorted(more)), ())
    if fewer := _edges(model, best - own):
        return _Kind((), tuple(sorted(fewer)))
    made = _edges(model, own) or Counter()
    meant = _edges(model, best) or Counter()
    return _Kind(tuple(sorted(made - meant)), tuple(sorted(meant - made)))


def _kinds(model: AnyModel, own: Array, best: Array) -> list[_Kind]:
    pairs, places = np.unique(np.hstack([own, best]), axis=0, return_inverse=True)
    distinct = [_kind(model, *np.split(pair, 2)) for pair in pairs]
    return [distinct[place] for place in places.ravel().tolist()]


def _mistake(model: AnyModel, kind: _Kind, states: Array, weights: Array, cost: float, share: float) -> Mistake:
    low, high = np.quantile(states, _MOSTLY, axis=0, weights=weights, method="inverted_cdf")
    involved = np.isin(np.arange(len(high)), model.ends[[*kind.matched, *kind.held]])
    telling = np.flatnonzero(high >= _LONG_QUEUE) if high.max() >= _LONG_QUEUE else np.flatnonzero(involved)
    named = np.sort(telling[np.argsort(-high[telling], kind="stable")[:_NAMED_QUEUES]])
    return Mistake(
        matched=tuple(model.edges[edge] for edge in kind.matched),
        held=tuple(model.edges[edge] for edge in kind.held),
        cost=cost,
        share=share,
        example=tuple(states[weights.argmax()].tolist()),
        queues=tuple((model.graph.labels[i], int(low[i]), int(high[i])) for i in named),
    )


def sorted_mistakes(model: AnyModel, made: Decisions, lost: Losses, least: float) -> tuple[list[Mistake], Profile]:
    """Dearest first. The last few are left out: they cost `least` or a thousandth of the rest, and may be rounding."""
    wrong = np.flatnonzero(lost.costs > 0)
    rows_of: dict[_Kind, list[int]] = {}
    for row, kind in zip(wrong.tolist(), _kinds(model, made.matchings[wrong], lost.best[wrong]), strict=True):
        rows_of.setdefault(kind, []).append(row)
    costs = {kind: float(lost.costs[rows].sum()) for kind, rows in rows_of.items()}
    mistakes: list[Mistake] = []
    kinds = np.full(len(made.states), -1)
    left = sum(costs.values())
    for kind in sorted(costs, key=lambda kind: -costs[kind]):
        if left <= max(least, _NEGLIGIBLE * sum(costs.values())):
            break
        left -= costs[kind]
        rows = rows_of[kind]
        kinds[rows] = len(mistakes)
        share = float(made.rates[rows].sum() / made.rates.sum())
        mistakes.append(_mistake(model, kind, made.states[rows], lost.costs[rows], costs[kind], share))
    return mistakes, Profile(made.states[kinds >= 0], lost.costs[kinds >= 0], kinds[kinds >= 0])


def growing_classes(model: AnyModel, stretch: Stretch) -> Array:
    """Longest first."""
    sizes = stretch.ends.mean(axis=0) * ~model.dynamics.can_leave
    order = np.argsort(-sizes, kind="stable")
    return np.asarray(order[sizes[order] >= _GROWING * sizes.max()])


def refusals(model: AnyModel, policy: Policy, stretch: Stretch) -> list[Mistake]:
    """The matches of growing queues that Longest, which is stable, makes and the policy does not."""
    states, own = (each.reshape(-1, len(model.classes)) for each in stretch)
    unguarded = (
        np.flatnonzero(~policy.safeguard_rule.applies(states)) if policy.safeguard_rule else np.arange(len(states))
    )
    rows = unguarded[:: max(1, len(unguarded) // _SAMPLED_STATES)]
    if not len(rows):
        return []
    states = states[rows]
    own = own[rows]
    kinds = _kinds(model, own, make_policy("longest", model).decide(states))
    growing = np.isin(np.arange(len(model.classes)), growing_classes(model, stretch))
    rows_of: dict[int, list[int]] = {}
    for row, kind in enumerate(kinds):
        for edge in kind.held:
            rows_of.setdefault(edge, []).append(row)
    weights = {edge: len(rows) * int(growing[model.ends[edge]].sum()) ** 2 for edge, rows in rows_of.items()}
    mistakes = []
    for edge in sorted(weights, key=lambda edge: -weights[edge])[:_MOST_REFUSALS]:
        if weights[edge] > _LEAST_WEIGHT * max(weights.values()):
            own_rows = rows_of[edge]
            ((instead, _),) = Counter(kinds[row].matched for row in own_rows).most_common(1)
            kind = _Kind(instead, (edge,))
            share = len(own_rows) / len(states)
            mistakes.append(_mistake(model, kind, states[own_rows], np.ones(len(own_rows)), math.inf, share))
    return mistakes
