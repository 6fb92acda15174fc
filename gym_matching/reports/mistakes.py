"""Grouping a policy's decisions into kinds of mistake, by how their edges differ from those of better decisions."""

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
from gym_matching.simulation.drift import Trajectories
from gym_matching.support import Array

Edge = tuple[str, ...]

# The quantiles of a queue's length, weighted by a mistake's cost, that say where the mistake is made.
_QUANTILES = (0.1, 0.9)
# A queue that is mostly shorter than this says nothing about where a mistake is made.
_LONG_QUEUE = 3
# The most queues that are named for one mistake.
_NAMED_QUEUES = 4
# A queue counts as growing if it ends at this share of the longest queue, or more.
_GROWING_SHARE = 0.1
# The most refused matches that are reported for an unstable policy.
_MOST_REFUSALS = 3
# A refused match is reported only if its weight is more than this share of the largest weight.
_LEAST_REFUSAL_WEIGHT = 0.25
# The last kinds of mistake are left out once together they cost at most this share of the regret.
_NEGLIGIBLE_SHARE = 1e-3
# About how many of an unstable policy's states are compared with a stable policy's decisions.
_SAMPLED_STATES = 1_000


@dataclass(frozen=True)
class Mistake:
    """One way in which a policy decides differently from the optimal policy. `Diagnosis.mistakes` lists them.

    An unstable policy is compared with the baseline `longest` instead, which is stable.

    Attributes:
        matched: The edges that the policy matches, and the optimal policy would not.
        held: The edges that the optimal policy would match, and the policy does not.
        cost: This mistake's part of the regret. It is infinite for a match that is refused while the queues grow.
        share: The share of the steps in which the policy makes this mistake.
        example: The state in which it adds most to the regret.
        queues: Where it happens, as (class, shortest, longest) for up to four classes. Each range of queue lengths
            covers the middle 80% of the mistake's cost.

    Example:
        >>> import gym_matching as gm
        >>> mistake = gm.diagnose("N", "h-mwt:tau=3", jobs=1).mistakes[0]
        >>> mistake.matched, mistake.held, round(mistake.cost, 2)
        ((('d1', 's2'),), (), 1.16)
    """

    matched: tuple[Edge, ...]
    held: tuple[Edge, ...]
    cost: float
    share: float
    example: tuple[int, ...]
    queues: tuple[tuple[str, int, int], ...]

    @property
    def what(self) -> str:
        """The mistake in words, such as "matches d1-s2 too early"."""
        matched = " and ".join(map(edge_text, self.matched))
        held = " and ".join(map(edge_text, self.held))
        if matched and held:
            return f"matches {matched} in place of {held}"
        if matched:
            return f"matches {matched} too early"
        if math.isinf(self.cost):
            return f"refuses {held}"
        return f"holds {held} too long"

    @property
    def where(self) -> str:
        """`queues` in words, such as "d1 5 to 7, s2 7"."""
        ranges = [f"{name} {low} to {high}" if high > low else f"{name} {low}" for name, low, high in self.queues]
        return ", ".join(ranges)

    def __str__(self) -> str:
        return f"{self.what}, mostly at {self.where}"


class RegretByState(NamedTuple):
    """The states in which a policy makes a mistake."""

    states: Array
    costs: Array  # Each state's part of the regret.
    kinds: Array  # The index of each state's mistake in `Diagnosis.mistakes`.


class _EdgeDifference(NamedTuple):
    """A kind of mistake: the numbers of the edges that only the policy matches, and that only the better one does."""

    matched: tuple[int, ...]
    held: tuple[int, ...]


def _edge_counts(model: AnyModel, vector: Array) -> Counter[int]:
    """How often each edge occurs in a matching vector. It is empty if `vector` is not a sum of edges."""
    batch = vector[None]
    edges, infeasible_row = split_into_edges(model.graph, batch.clip(min=0), batch)
    if infeasible_row >= 0:
        return Counter()
    return Counter(edges[edges >= 0].tolist())


def _edge_difference(model: AnyModel, matching: Array, better: Array) -> _EdgeDifference:
    # On a graph with cycles a matching splits into edges in several ways, so the plain difference is tried first.
    if extra := _edge_counts(model, matching - better):
        return _EdgeDifference(matched=tuple(sorted(extra)), held=())
    if missing := _edge_counts(model, better - matching):
        return _EdgeDifference(matched=(), held=tuple(sorted(missing)))
    edges = _edge_counts(model, matching)
    better_edges = _edge_counts(model, better)
    return _EdgeDifference(matched=tuple(sorted(edges - better_edges)), held=tuple(sorted(better_edges - edges)))


def _edge_differences(model: AnyModel, matchings: Array, better: Array) -> list[_EdgeDifference]:
    """The difference in each row. Each distinct pair of matchings is worked out once."""
    pairs, pair_of_row = np.unique(np.hstack([matchings, better]), axis=0, return_inverse=True)
    differences = [_edge_difference(model, *np.split(pair, 2)) for pair in pairs]
    return [differences[pair] for pair in pair_of_row.ravel().tolist()]


def _mistake(
    model: AnyModel, difference: _EdgeDifference, states: Array, weights: Array, cost: float, share: float
) -> Mistake:
    """The mistake that is made in `states`, each of which counts by its weight."""
    low, high = np.quantile(states, _QUANTILES, axis=0, weights=weights, method="inverted_cdf")
    # The long queues say best where it is made. If there are none, the classes of its own edges are named.
    candidates = np.flatnonzero(high >= _LONG_QUEUE)
    if len(candidates) == 0:
        own_classes = model.ends[[*difference.matched, *difference.held]]
        candidates = np.flatnonzero(np.isin(np.arange(len(high)), own_classes))
    longest_first = candidates[np.argsort(-high[candidates], kind="stable")]
    named = np.sort(longest_first[:_NAMED_QUEUES])
    return Mistake(
        matched=tuple(model.edges[edge] for edge in difference.matched),
        held=tuple(model.edges[edge] for edge in difference.held),
        cost=cost,
        share=share,
        example=tuple(states[weights.argmax()].tolist()),
        queues=tuple((model.graph.labels[index], int(low[index]), int(high[index])) for index in named),
    )


def sorted_mistakes(
    model: AnyModel, decisions: Decisions, regrets: Losses, rounding: float
) -> tuple[list[Mistake], RegretByState]:
    """Sort a stable policy's decisions into kinds of mistake.

    Returns:
        The mistakes with the most costly first, and the states in which it makes them. The last few are left out if
        together they cost so little that they may be `rounding` error.
    """
    wrong_rows = np.flatnonzero(regrets.costs > 0)
    differences = _edge_differences(model, decisions.matchings[wrong_rows], regrets.best[wrong_rows])
    rows_of: dict[_EdgeDifference, list[int]] = {}
    for row, difference in zip(wrong_rows.tolist(), differences, strict=True):
        rows_of.setdefault(difference, []).append(row)
    costs = {difference: float(regrets.costs[rows].sum()) for difference, rows in rows_of.items()}

    remaining = sum(costs.values())
    negligible = max(rounding, _NEGLIGIBLE_SHARE * remaining)
    mistakes: list[Mistake] = []
    mistake_of_row = np.full(len(decisions.states), -1)
    for difference in sorted(costs, key=lambda each: -costs[each]):
        if remaining <= negligible:
            break
        cost = costs[difference]
        rows = rows_of[difference]
        share = float(decisions.rates[rows].sum() / decisions.rates.sum())
        mistake_of_row[rows] = len(mistakes)
        mistakes.append(_mistake(model, difference, decisions.states[rows], regrets.costs[rows], cost, share))
        remaining -= cost

    listed = mistake_of_row >= 0
    return mistakes, RegretByState(decisions.states[listed], regrets.costs[listed], mistake_of_row[listed])


def growing_classes(model: AnyModel, stretch: Trajectories) -> Array:
    """The classes that never abandon and whose queues are long at the end of `stretch`, with the longest first."""
    lengths = np.where(model.dynamics.can_leave, 0.0, stretch.ends.mean(axis=0))
    longest_first = np.argsort(-lengths, kind="stable")
    is_growing = lengths[longest_first] >= _GROWING_SHARE * lengths.max()
    return np.asarray(longest_first[is_growing])


def refusals(model: AnyModel, policy: Policy, stretch: Trajectories) -> list[Mistake]:
    """The matches of growing queues that the stable baseline `longest` makes, and that the policy does not."""
    states = stretch.states.reshape(-1, len(model.classes))
    matchings = stretch.matchings.reshape(-1, len(model.classes))
    own_rows = np.arange(len(states))
    if policy.safeguard_rule:
        own_rows = own_rows[~policy.safeguard_rule.applies(states)]
    if len(own_rows) == 0:
        return []
    stride = max(1, len(own_rows) // _SAMPLED_STATES)
    sample = own_rows[::stride]
    states = states[sample]
    differences = _edge_differences(model, matchings[sample], make_policy("longest", model).decide(states))

    rows_refusing: dict[int, list[int]] = {}
    for row, difference in enumerate(differences):
        for edge in difference.held:
            rows_refusing.setdefault(edge, []).append(row)

    # An edge weighs more the more often it is refused, and much more if it joins several growing queues.
    is_growing = np.isin(np.arange(len(model.classes)), growing_classes(model, stretch))
    weights = {}
    for edge, rows in rows_refusing.items():
        growing_ends = int(is_growing[model.ends[edge]].sum())
        weights[edge] = len(rows) * growing_ends**2

    mistakes = []
    for edge in sorted(weights, key=lambda each: -weights[each])[:_MOST_REFUSALS]:
        if weights[edge] <= _LEAST_REFUSAL_WEIGHT * max(weights.values()):
            break
        rows = rows_refusing[edge]
        alternatives = Counter(differences[row].matched for row in rows)
        most_common = max(alternatives, key=lambda each: alternatives[each])
        difference = _EdgeDifference(matched=most_common, held=(edge,))
        share = len(rows) / len(states)
        mistakes.append(_mistake(model, difference, states[rows], np.ones(len(rows)), math.inf, share))
    return mistakes
