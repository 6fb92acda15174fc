"""A rule of thresholds: each edge has a score that is linear in the logarithms of the queues."""

import math
from typing import Any, NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.compiled import CompiledPolicy, StateRule, View
from gym_matching.policy.edge_lists import EdgeLists, add_to, candidates, edge_lists, is_feasible
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array
from gym_matching.support.jit import helper, shared_helper

from .longest import match_longest
from .maxweight import Weighing, match_heaviest, new_weighing

WAVES = "sin", "cos"
"""Of the phase, which a score also weighs in a market with a period."""


def inputs_of(model: AnyModel) -> tuple[str, ...]:
    return model.graph.labels + (WAVES if model.period else ())


class _Scores(NamedTuple):
    ends: Array
    weights: Array  # As (edges, classes).
    biases: Array
    waves: Array  # As (edges, `WAVES`), or with no columns.
    clock: Array
    logs: Array  # log(1 + count), for each count up to the hand-over.
    fitting: Array  # Room for the edges that fit.
    longest: Any  # What `longest` needs on this kind of graph.


@shared_helper
def _match_longest(x: Array, chosen: Array, weighing: Weighing) -> int:
    return match_heaviest(x, chosen, weighing)


@helper
def _best_edge(x: Array, count: int, scores: _Scores) -> int:
    """The edge of highest positive score among the first `count` of `fitting`, or −1."""
    best = np.int64(-1)
    highest = 0.0
    sine = 0.0
    cosine = 0.0
    if count and len(scores.clock):
        sine = math.sin(2 * math.pi * scores.clock[0])
        cosine = math.cos(2 * math.pi * scores.clock[0])
    for k in range(count):
        edge = scores.fitting[k]
        score = scores.biases[edge]
        for i in range(len(x)):
            score += scores.weights[edge, i] * scores.logs[np.uint64(x[i])]
        if len(scores.clock):
            score += scores.waves[edge, 0] * sine + scores.waves[edge, 1] * cosine
        best = np.int64(edge) if score > highest else best
        highest = max(score, highest)
    return int(best)


@helper
def _match(x: Array, chosen: Array, scores: _Scores) -> int:
    ends = scores.ends
    fitting = scores.fitting
    total = 0
    for i in range(len(x)):
        total += x[i]
    if total >= len(scores.logs):
        return _match_longest(x, chosen, scores.longest)
    count = 0
    for edge in range(len(ends)):
        fitting[np.uint64(count)] = edge
        count += (x[ends[edge, 0]] > 0) & (x[ends[edge, 1]] > 0)
    matched = 0
    while count and matched < len(chosen):
        best = _best_edge(x, count, scores)
        if best < 0:
            break
        x[ends[np.uint64(best), 0]] -= 1
        x[ends[np.uint64(best), 1]] -= 1
        chosen[matched] = best
        matched += 1
        tried = count
        count = 0
        for k in range(tried):
            fitting[np.uint64(count)] = fitting[k]
            count += (x[ends[fitting[k], 0]] > 0) & (x[ends[fitting[k], 1]] > 0)
    return matched


@helper
def _match_any(x: Array, chosen: Array, scores: _Scores) -> int:
    """In a market with no sides."""
    lists: EdgeLists = scores.longest
    total = 0
    for i in range(len(x)):
        total += x[i]
    if total >= len(scores.logs):
        return match_longest(x, chosen, lists)
    count = 0
    first, end = candidates(lists, False)
    for place in range(first, end):
        scores.fitting[np.uint64(count)] = place - first
        count += is_feasible(x, lists.entries[np.uint64(place)])
    best = _best_edge(x, count, scores)
    if best < 0:
        return 0
    add_to(x, lists.entries[first + best], -1)
    chosen[0] = best
    return 1


class Thresholds(CompiledPolicy):
    """Edge e scores `biases[e]` + Σᵢ `weights[e, i]` log(1 + xᵢ). Match the fitting edge of highest positive score, and
    repeat. Above `limit` pairs, Longest decides. Of the model it reads the graph alone. With a period, the last
    two weights are for the sine and the cosine of the phase.
    """

    safeguard_rule: SafeguardRule

    def __init__(self, model: AnyModel, weights: Array, biases: Array, limit: int) -> None:
        super().__init__(model)
        self.weights = weights
        self.biases = biases
        self.reads_clock = model.period is not None
        self.safeguard_rule = SafeguardRule("longest", limit)

    def rule(self) -> StateRule:
        graph = self.model.graph
        scores = _Scores(
            graph.ends.astype(np.uint64),
            np.array(self.weights[:, : len(graph.classes)], np.float64, order="C"),
            np.array(self.biases, np.float64),
            np.array(self.weights[:, len(graph.classes) :], np.float64, order="C"),
            np.zeros(int(self.reads_clock)),
            np.log1p(np.arange(self.safeguard_rule.most_items + 1)),
            np.empty(len(graph.edges), np.uint64),
            new_weighing(graph, np.ones(len(graph.classes))) if graph.two_sided else edge_lists(graph),
        )
        return StateRule(graph, _match if graph.two_sided else _match_any, scores, view=View(clock=scores.clock))
