"""A rule of thresholds: each edge has a score that is linear in the logarithms of the queues."""

import math
from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.model.transition import remove_match
from gym_matching.policy.compiled import CompiledPolicy, StateRule, View
from gym_matching.policy.edge_lists import EdgeLists, add_to, candidates, edge_lists, is_feasible
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.support import Array
from gym_matching.support.jit import helper, shared_helper

from .longest import match_longest
from .maxweight import QuadraticValue, match_max_weight, quadratic_value

WAVES = "sin", "cos"
"""In a market with a period, a score also has a weight for the sine and for the cosine of the phase."""


def inputs_of(model: AnyModel) -> tuple[str, ...]:
    """The label of each column of the weights."""
    return model.graph.labels + (WAVES if model.period else ())


class _Scores(NamedTuple):
    ends: Array
    weights: Array  # As (edges, classes).
    biases: Array
    waves: Array  # As (edges, `WAVES`), or with no columns.
    clock: Array  # The phase, or empty where there is no period.
    logs: Array  # log(1 + count), for each count up to the safeguard's limit.
    feasible: Array  # Working memory for the feasible edges.


@shared_helper
def _match_longest(x: Array, chosen: Array, value: QuadraticValue) -> int:
    """Kept out of line, since the safeguard is large and seldom runs."""
    return match_max_weight(x, chosen, value)


@helper
def _needs_safeguard(x: Array, scores: _Scores) -> bool:
    total = 0
    for i in range(len(x)):
        total += x[i]
    return total >= len(scores.logs)


@helper
def _best_edge(x: Array, count: int, scores: _Scores) -> int:
    """The edge of highest positive score among the first `count` of `feasible`, or −1."""
    best = np.int64(-1)
    highest = 0.0
    sine = 0.0
    cosine = 0.0
    if count and len(scores.clock):
        sine = math.sin(2 * math.pi * scores.clock[0])
        cosine = math.cos(2 * math.pi * scores.clock[0])
    for k in range(count):
        edge = scores.feasible[k]
        score = scores.biases[edge]
        for i in range(len(x)):
            score += scores.weights[edge, i] * scores.logs[np.uint64(x[i])]
        if len(scores.clock):
            score += scores.waves[edge, 0] * sine + scores.waves[edge, 1] * cosine
        best = np.int64(edge) if score > highest else best
        highest = max(score, highest)
    return int(best)


@helper
def _match_two_sided(x: Array, chosen: Array, parameters: tuple[_Scores, QuadraticValue]) -> int:
    scores, safeguard = parameters
    if _needs_safeguard(x, scores):
        return _match_longest(x, chosen, safeguard)
    ends = scores.ends
    feasible = scores.feasible
    # Each edge is written, and counted only if it is feasible. A branch would often be mispredicted.
    count = 0
    for edge in range(len(ends)):
        feasible[np.uint64(count)] = edge
        count += (x[ends[edge, 0]] > 0) & (x[ends[edge, 1]] > 0)
    matched = 0
    while count and matched < len(chosen):
        best = _best_edge(x, count, scores)
        if best < 0:
            break
        remove_match(x, ends[np.uint64(best), 0], ends[np.uint64(best), 1])
        chosen[matched] = best
        matched += 1
        were_feasible = count
        count = 0
        for k in range(were_feasible):
            feasible[np.uint64(count)] = feasible[k]
            count += (x[ends[feasible[k], 0]] > 0) & (x[ends[feasible[k], 1]] > 0)
    return matched


@helper
def _match_without_sides(x: Array, chosen: Array, parameters: tuple[_Scores, EdgeLists]) -> int:
    scores, lists = parameters
    if _needs_safeguard(x, scores):
        return match_longest(x, chosen, lists)
    count = 0
    first, end = candidates(lists, False)
    for place in range(first, end):
        scores.feasible[np.uint64(count)] = place - first
        count += is_feasible(x, lists.entries[np.uint64(place)])
    best = _best_edge(x, count, scores)
    if best < 0:
        return 0
    add_to(x, lists.entries[first + best], -1)
    chosen[0] = best
    return 1


class Thresholds(CompiledPolicy):
    """Match the feasible edge of highest positive score, and repeat. Of the model it reads only the graph.

    The score of edge e is `biases[e]` + Σᵢ `weights[e, i]` log(1 + xᵢ). In a market with a period, the last two columns
    of `weights` multiply the sine and the cosine of the phase. Above `limit` pairs, Match the Longest decides.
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
        classes = len(graph.classes)
        scores = _Scores(
            ends=graph.ends.astype(np.uint64),
            weights=np.array(self.weights[:, :classes], np.float64, order="C"),
            biases=np.array(self.biases, np.float64),
            waves=np.array(self.weights[:, classes:], np.float64, order="C"),
            clock=np.zeros(1 if self.reads_clock else 0),
            logs=np.log1p(np.arange(self.safeguard_rule.most_items + 1)),
            feasible=np.empty(len(graph.edges), np.uint64),
        )
        view = View(clock=scores.clock)
        if graph.two_sided:
            return StateRule(graph, _match_two_sided, (scores, quadratic_value(graph, np.ones(classes))), view=view)
        return StateRule(graph, _match_without_sides, (scores, edge_lists(graph)), view=view)
