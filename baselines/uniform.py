"""A uniformly random feasible action, by rejection.

The first proposal is a uniform multiset of the feasible edges. It is accepted if it is feasible as a whole, and is the
earliest multiset that gives its matching vector. On a dense graph so many multisets give one vector that this almost
never happens. So a large graph alternates it with a second proposal: a uniform vector with as much demand as supply,
which is accepted if it splits into edges. What either accepts is uniform over the feasible matching vectors.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from gym_matching.lookup import ModelLike
from gym_matching.model.actions.search import Search, best_matching, new_search
from gym_matching.model.transition import remove_match
from gym_matching.policy.base import Seed
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.policy.edge_lists import EdgeLists, candidates, edge_lists, finish_with, is_feasible
from gym_matching.support import Array
from gym_matching.support.jit import helper, shared_helper

from .arguments import generator_for

_MANY_EDGES = 8  # With more feasible edges, it pays to find the largest matching first, and propose none larger.
_FEW_MULTISETS = 50_000  # With no more, the first proposal cannot take long even if all but one are rejected.
_CHEAP_TRIES = 64  # An infeasible multiset is rejected at almost no cost, so each round may draw this many.
_MOST_ROUNDS = 20_000


class _Urn(NamedTuple):
    """The random numbers and the working memory of the proposals."""

    rng: np.random.Generator
    search: Search
    split: int  # The position of the first supply class.
    feasible: Array  # The feasible edges.
    picks: Array  # The draws so far, or the edges of the largest matching.
    vector: Array  # A matching vector that is being tested.
    ones: Array  # The gradient under which the best matching is the largest.
    ways: Array | None  # ways[i, k] counts the vectors of k items from class i to the last of its side.


@shared_helper
def _largest(urn: _Urn) -> int:
    """Take the earliest largest matching out of `vector`, into `picks`."""
    return best_matching(urn.vector, urn.ones, 0, urn.picks, urn.search)


@helper
def _give_back(x: Array, chosen: Array, matched: int, ends: Array) -> None:
    """Undo the matches of a rejected proposal."""
    for k in range(matched):
        x[ends[chosen[k], 0]] += 1
        x[ends[chosen[k], 1]] += 1
        chosen[k] = -1


@helper
def _draw_edges(x: Array, chosen: Array, count: int, size: int, urn: _Urn) -> int:
    """Pólya's urn, with one ball for each edge and one for "no match", is uniform over multisets. −1 if infeasible."""
    ends = urn.search.ends
    matched = 0
    for k in range(size):
        ball = int(urn.rng.random() * (count + 1 + k))
        pick = ball if ball <= count else urn.picks[ball - count - 1]  # A later ball repeats an earlier draw.
        urn.picks[k] = pick
        if pick < count:
            edge = urn.feasible[pick]
            if x[ends[edge, 0]] == 0 or x[ends[edge, 1]] == 0:
                _give_back(x, chosen, matched, ends)
                return -1
            remove_match(x, ends[edge, 0], ends[edge, 1])
            chosen[matched] = edge
            matched += 1
    return matched


@helper
def _is_first(chosen: Array, matched: int, urn: _Urn) -> bool:
    """Whether no earlier multiset of edges gives the same vector."""
    for i in range(len(urn.vector)):
        urn.vector[i] = 0
    for k in range(matched):
        urn.vector[urn.search.ends[chosen[k], 0]] += 1
        urn.vector[urn.search.ends[chosen[k], 1]] += 1
    _largest(urn)
    for k in range(matched):
        surplus = 0
        for j in range(matched):
            surplus += (chosen[j] == chosen[k]) - (urn.picks[j] == chosen[k])
        if surplus:
            return False
    return True


@helper
def _count_vectors(limits: Array, size: int, split: int, ways: Array) -> None:
    """Fill `ways`, for vectors of up to `size` items a side that stay within `limits`."""
    for i in range(len(limits) - 1, -1, -1):
        last_of_side = i + 1 in (split, len(limits))
        for k in range(size + 1):
            if last_of_side:
                ways[i, k] = 1 if k <= limits[i] else 0
            else:
                ways[i, k] = 0
                for own in range(min(k, limits[i]) + 1):
                    ways[i, k] += ways[i + 1, k - own]


@helper
def _draw_vector(x: Array, chosen: Array, count: int, size: int, urn: _Urn, ways: Array | None) -> int:
    """A uniform balanced vector of up to `size` pairs, on the ends of feasible edges. −1 if it is no matching."""
    if ways is None:
        return -1
    ends = urn.search.ends
    vector = urn.vector
    classes = len(x)
    for i in range(classes):
        vector[i] = 0
    for edge in urn.feasible[:count]:
        for i in ends[edge]:
            vector[i] = x[i]
    _count_vectors(vector, size, urn.split, ways)

    # Both draws are by reservoir sampling: each option replaces the last with its share of the total weight so far.
    pairs = 0
    total = 0.0
    for k in range(size + 1):
        weight = ways[0, k] * ways[urn.split, k]
        total += weight
        if urn.rng.random() * total < weight:
            pairs = k
    left = 0
    for i in range(classes):
        if i in (0, urn.split):
            left = pairs
        taken = left  # The last class of a side takes the rest.
        if i + 1 not in (urn.split, classes):
            total = 0.0
            for own in range(min(left, vector[i]) + 1):
                total += ways[i + 1, left - own]
                if urn.rng.random() * total < ways[i + 1, left - own]:
                    taken = own
        vector[i] = taken
        left -= taken

    if _largest(urn) < pairs:
        return -1
    for k in range(pairs):
        chosen[k] = urn.picks[k]
        remove_match(x, ends[chosen[k], 0], ends[chosen[k], 1])
    return pairs


@helper
def _match(x: Array, chosen: Array, urn: _Urn) -> int:
    ends = urn.search.ends
    count = 0
    room = 0
    for edge in range(len(ends)):
        times = min(x[np.uint64(ends[edge, 0])], x[np.uint64(ends[edge, 1])])
        urn.feasible[count] = edge
        count += times > 0  # A branch here would often be mispredicted.
        room += times
    size = min(room, len(chosen))
    if count > _MANY_EDGES:
        for i in range(len(x)):
            urn.vector[i] = x[i]
        size = _largest(urn)
    for _ in range(_MOST_ROUNDS):
        matched = -1
        tries = 0
        while matched < 0 and tries < _CHEAP_TRIES:
            matched = _draw_edges(x, chosen, count, size, urn)
            tries += 1
        may_have_cycles = len(ends) >= len(x)  # On a tree, each vector has only one multiset.
        if matched > 1 and may_have_cycles and not _is_first(chosen, matched, urn):
            _give_back(x, chosen, matched, ends)
            matched = -1
        if matched < 0:
            matched = _draw_vector(x, chosen, count, size, urn, urn.ways)
        if matched >= 0:
            return matched
    return -1


@helper
def _match_without_sides(x: Array, chosen: Array, parameters: tuple[EdgeLists, np.random.Generator]) -> int:
    """In a market with no sides, where a matching is one edge or none."""
    lists, rng = parameters
    picked = -1
    options = 1
    first, end = candidates(lists, False)
    for place in range(first, end):
        if is_feasible(x, lists.entries[np.uint64(place)]):
            options += 1
            picked = place if rng.random() * options < 1 else picked
    return finish_with(x, chosen, lists, picked)


class Random(CompiledPolicy):
    """Choose uniformly among the feasible matchings, the empty one included. It is not stable on every model.

    It samples by rejection, and raises `PolicyError` if 20,000 rounds in one state are all rejected.

    Args:
        model: A `Model` or a `Market`, a scenario's name, a model file or an environment.
        seed: The seed of the policy's random choices.

    Example:
        >>> from gym_matching.baselines import Random
        >>> matchings = Random("N", seed=0).match([[1, 0, 1, 0]] * 100).tolist()
        >>> sorted(set(map(tuple, matchings)))
        [(0, 0, 0, 0), (1, 0, 1, 0)]
    """

    name = "random"
    deterministic = False

    def __init__(self, model: ModelLike, seed: Seed = 0) -> None:
        super().__init__(model)
        self._rng = generator_for(seed)

    def reset(self, seed: Seed = None) -> None:
        if seed is not None:
            self._rng = generator_for(seed)

    def rule(self) -> Rule:
        graph = self.model.graph
        if not graph.two_sided:
            return StateRule(graph, _match_without_sides, (edge_lists(graph), self._rng))
        classes = len(graph.classes)
        edges = len(graph.edges)
        most = graph.max_matches
        ways = np.empty((classes, most + 1)) if comb(edges + most, most) > _FEW_MULTISETS else None
        urn = _Urn(
            rng=self._rng,
            search=new_search(graph),
            split=len(graph.demand),
            feasible=np.empty(edges, np.int64),
            picks=np.empty(most, np.int64),
            vector=np.empty(classes, np.int64),
            ones=np.ones(classes),
            ways=ways,
        )
        refusal = f"random drew no feasible action in {_MOST_ROUNDS:,} rounds. Lower max_matches, or leave it out."
        return StateRule(graph, _match, urn, refusal)
