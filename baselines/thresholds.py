"""A rule of thresholds: each edge has a score that is linear in the logarithms of the queues."""

from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.compiled import CompiledPolicy, StateRule
from gym_matching.policy.hand_over import HandOver
from gym_matching.support import Array
from gym_matching.support.jit import helper, shared_helper

from .maxweight import Weighing, match_heaviest, new_weighing


class _Scores(NamedTuple):
    ends: Array
    weights: Array  # As (edges, classes).
    biases: Array
    logs: Array  # log(1 + count), for each count up to the hand-over.
    fitting: Array  # Room for the edges that fit.
    longest: Weighing


@shared_helper
def _match_longest(x: Array, chosen: Array, weighing: Weighing) -> int:
    return match_heaviest(x, chosen, weighing)


@helper
def _best_edge(x: Array, count: int, scores: _Scores) -> int:
    """The edge of highest positive score among the first `count` of `fitting`, or −1."""
    best = np.int64(-1)
    highest = 0.0
    for k in range(count):
        edge = scores.fitting[k]
        score = scores.biases[edge]
        for i in range(len(x)):
            score += scores.weights[edge, i] * scores.logs[np.uint64(x[i])]
        best = np.int64(edge) if score > highest else best
        highest = max(score, highest)
    return int(best)


@helper
def _match(x: Array, chosen: Array, scores: _Scores) -> int:
    ends, fitting = scores.ends, scores.fitting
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
        tried, count = count, 0
        for k in range(tried):
            fitting[np.uint64(count)] = fitting[k]
            count += (x[ends[fitting[k], 0]] > 0) & (x[ends[fitting[k], 1]] > 0)
    return matched


class Thresholds(CompiledPolicy):
    """Edge e scores `biases[e]` + Σᵢ `weights[e, i]` log(1 + xᵢ). Match the fitting edge of highest positive score, and
    repeat. Above `limit` pairs, Longest decides. Of the model it reads the graph alone.
    """

    hand_over: HandOver

    def __init__(self, model: AnyModel, weights: Array, biases: Array, limit: int) -> None:
        super().__init__(model)
        self.weights, self.biases = weights, biases
        self.hand_over = HandOver("longest", limit)

    def rule(self) -> StateRule:
        graph = self.model.graph
        scores = _Scores(
            graph.ends.astype(np.uint64),
            np.array(self.weights, np.float64, order="C"),
            np.array(self.biases, np.float64),
            np.log1p(np.arange(self.hand_over.most_items + 1)),
            np.empty(len(graph.edges), np.uint64),
            new_weighing(graph, np.ones(len(graph.classes))),
        )
        return StateRule(graph, _match, scores)
