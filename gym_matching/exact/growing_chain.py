"""A policy's Markov chain on a set of queues that grows where probability leaves it.

A queue is *expanded* once the table knows the queues that follow it. A transition to a queue that is not expanded is
redirected to an often visited queue, the *anchor*. That makes any chain look recurrent, so `GrowingChain` also looks
for evidence that the real one is not.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.relaxations.workload import memory_steps
from gym_matching.simulation.replications import REPLICATIONS, Plan, empty_queues, run_replications, simulate
from gym_matching.simulation.runners.cached import CachedRunner
from gym_matching.simulation.runners.index import grown
from gym_matching.simulation.runners.transitions import TransitionTable
from gym_matching.simulation.stability import QUARTERS, stability_of, steps_to_test_stability
from gym_matching.support import Array
from gym_matching.support.markov.chain import RecurrentChain, recurrent_classes, transition_matrix
from gym_matching.support.text import joined

# Limits on the windows of the simulations here, which must stay a small part of the work.
_SHORTEST_WINDOW = 2_000
_LONGEST_WINDOW = 100_000
_LONG_QUEUE = 20  # Items per class. If the table fills at shorter queues, the model is large, and growth is no cause.
_SMALL_TABLE = 5_000  # Up to this size a solve costs less than the layers between two solves.
_LEAST_EXIT_CHANCE = 0.05  # So a new queue's estimated probability is at most 20 times what flows into it.
_EXPLORATIONS = 3  # A simulation costs less than a solve, so up to this many run between two solves.
_ENOUGH_GROWTH = 1.2  # They stop once the table has grown by this factor.
_BURST = 60  # Repeats of one event, after any waiting items are used up, that take a chain beyond its usual range.
_BURST_EVENTS = 4 * REPLICATIONS  # Bursts are tried for this many of the likeliest events.


class GrowingChain:
    """The chain of the policy of `table`, which starts empty. `known` holds queues that it is expected to visit.

    Attributes:
        anchor: The number of the queue to which transitions out of the set are redirected.
    """

    def __init__(self, table: TransitionTable, known: Array | None = None) -> None:
        self.table = table
        self.model = table.model
        window = min(max(_SHORTEST_WINDOW, 3 * steps_to_test_stability(self.model)), _LONGEST_WINDOW)
        self._plan = Plan([window] * QUARTERS)
        table.add(empty_queues(self.model, 1))
        if known is not None:
            table.expand(np.unique(table.add(known)))
        runner = self._simulate_from_empty(expected_total=0 if known is None else known.sum(axis=1).max())
        self._first_run_ends = runner.positions
        self.anchor = int(runner.visits.sum(axis=1).argmax())

    def _simulate_from_empty(self, expected_total: int) -> CachedRunner:
        """Fill the table with the likely queues, and raise if they grow. Up to `expected_total` items, they may."""
        runner = CachedRunner(self.table, empty_queues(self.model), seed=0)
        try:
            run = run_replications(runner, self.model, self._plan)
        except TooManyStatesError:
            # The cause is a large model or growing queues. For a compiled policy it is cheap to find out which.
            is_compiled = self.table.rule is not None
            if is_compiled or runner.queues.sum(axis=1).max() > _LONG_QUEUE * len(self.model.classes):
                self._test_stability_from(runner.queues)
            raise
        if runner.queues.sum(axis=1).max() >= expected_total and stability_of(self.model, run) is False:
            growth = "grow from empty to" if run.ran_away or run.shrank.any() else "never shrink, and grow to"
            raise self.unstable(max(runner.queues, key=np.sum), growth)
        return runner

    def unstable(self, queue: Array, growth: str) -> UnstablePolicyError:
        """The error for an unstable policy. `growth` completes the words "its queues", and `queue` follows it."""
        policy = self.table.policy
        return UnstablePolicyError(
            f"The policy {policy.name} is unstable on {self.model.name}, so it has no finite cost: "
            f"its queues {growth} {joined(self.model.state_text(queue), policy.why_unstable())}.",
            tuple(queue.tolist()),
        )

    def _two_recurrent_classes(self, one: int, other: int) -> PolicyError:
        first = self.model.state_text(self.table.index.states[one])
        second = self.model.state_text(self.table.index.states[other])
        return PolicyError(
            f"The policy {self.table.policy.name} has no single long-run cost: by chance it settles either "
            f"around the queues {first} or around {second}, and never passes between them."
        )

    def _test_stability_from(self, queues: Array, reported: Array | None = None) -> None:
        """Simulate from these queues, and raise if they grow. The error names `reported`, or else the worst start."""
        starts = np.resize(queues.astype(np.int64), (REPLICATIONS, queues.shape[1]))
        run = simulate(self.model, self.table.policy, starts, 1, self._plan)
        if stability_of(self.model, run) is False:
            if reported is None:
                reported = starts[run.runner.queues.sum(axis=1).argmax()]
            raise self.unstable(reported, "grow once they reach")

    def solve(self) -> tuple[Array, Array]:
        """Each queue's stationary probability, and the flow into each queue that is not expanded."""
        table = self.table
        expanded = table.expanded
        following = table.next[: len(table)]
        redirected = np.where(expanded[:, None] & expanded[following], following, self.anchor)
        matrix = transition_matrix(redirected, table.chances(slice(None)))
        members, *other_classes = recurrent_classes(matrix, 0)
        if other_classes:
            raise self._two_recurrent_classes(members[0], other_classes[0][0])
        if self.anchor not in members:
            self.anchor = int(members[0])

        chain = RecurrentChain(matrix[members][:, members], int(np.searchsorted(members, self.anchor)))
        probabilities = np.zeros(len(table))
        probabilities[members] = chain.stationary
        flows = (chain.stationary[:, None] * table.chances(members)).ravel()
        inflow = np.bincount(following[members].ravel(), flows, len(table))
        return probabilities, np.where(expanded, 0.0, inflow)

    def explore(self, inflow: Array) -> None:
        """Simulate on from where probability leaves the set. In heavy traffic that finds the tail in few rounds."""
        table = self.table
        rng = np.random.default_rng(len(table))
        exits = table.index.states[rng.choice(len(inflow), REPLICATIONS, p=inflow / inflow.sum())]
        steps = int(min(memory_steps(self.model), _LONGEST_WINDOW)) + 1
        enough = min(len(table) * _ENOUGH_GROWTH, table.max_states / 4)
        for attempt in range(_EXPLORATIONS):
            runner = CachedRunner(table, exits, seed=len(table) + attempt)
            run_replications(runner, self.model, Plan([steps]))
            if len(table) >= enough:
                return

    def extend(self, inflow: Array, floor: float, layers: int) -> None:
        """Expand the queues that receive more than `floor`, then those that they feed, and so on for `layers` layers.

        A new queue's probability is estimated as in a birth-death chain: the flow into it, divided by its probability
        of moving to a queue of an earlier layer.
        """
        table = self.table
        limit = max(2 * len(table), _SMALL_TABLE)
        inflow = np.where(table.expanded, 0.0, grown(inflow, len(table)))
        layer = np.flatnonzero(inflow > floor)
        for _ in range(layers):
            if len(layer) == 0 or len(table) > limit:
                return
            table.expand(layer)
            following = table.next[layer]
            chances = table.chances(layer)
            is_new = table.next[following, 0] < 0
            in_layer = layer[np.searchsorted(layer, following).clip(max=len(layer) - 1)] == following
            back_chance = (chances * ~(is_new | in_layer)).sum(axis=1)
            stay_chance = (chances * (following == layer[:, None])).sum(axis=1)
            exit_chance = np.maximum(back_chance, np.maximum((1 - stay_chance) / 2, _LEAST_EXIT_CHANCE))
            estimates = inflow[layer] / exit_chance
            if len(inflow) < len(table):
                inflow = grown(inflow, 2 * len(table))
            np.add.at(inflow, following[is_new], (estimates[:, None] * chances)[is_new])
            layer = np.unique(following[is_new & (inflow[following] > floor)])

    def _leads_to_anchor(self) -> Array:
        """Which queues reach the anchor by real transitions, and not by redirected ones."""
        table = self.table
        count = len(table)
        following = np.where(table.expanded[:, None], table.next[:count], np.arange(count)[:, None])
        backward = transition_matrix(following, table.chances(slice(None))).T
        leads = np.zeros(count, dtype=bool)
        leads[breadth_first_order(backward, self.anchor, return_predecessors=False)] = True
        return leads

    def stranded(self, probabilities: Array) -> Array:
        """The probability of each queue that has no known path to the anchor, and 0 for the others."""
        return np.where(self._leads_to_anchor()[: len(probabilities)], 0.0, probabilities)

    def check_exits(self, inflow: Array, probabilities: Array) -> None:
        """Raise if the queues grow from where most probability leaves the set."""
        queues = self.table.index.states
        exits = np.argsort(-inflow)[:REPLICATIONS]
        stranded = self.stranded(probabilities)
        reported = queues[stranded.argmax()] if stranded.any() else None
        self._test_stability_from(queues[exits[inflow[exits] > 0]], reported)

    def _never_returning(self, starts: Array) -> Array:
        """Those of `starts` that do not reach the anchor, either by known transitions or in a simulation."""
        starts = starts[~self._leads_to_anchor()[starts]]
        if len(starts):
            runner = CachedRunner(self.table, self.table.index.states[starts], seed=2)
            run_replications(runner, self.model, self._plan)
        return np.asarray(starts[~self._leads_to_anchor()[starts]])

    def _queues_after_bursts(self) -> Array:
        """The queues to which a long run of one event leads from the anchor, for each likely event."""
        table = self.table
        chances = table.chances(np.array([self.anchor]))[0]
        events = np.argsort(-chances, kind="stable")[:_BURST_EVENTS]
        ends = np.full(len(events), self.anchor)
        for _ in range(_BURST + table.index.states[self.anchor].sum()):
            table.expand(np.unique(ends[~table.expanded[ends]]))
            ends = table.next[ends, events]
        return np.unique(ends)

    def check_recurrence(self, probabilities: Array, anchor_moved: bool) -> None:
        """Raise unless the chain returns to the anchor from all that it can reach.

        Under some policies a quantity never falls, such as the total of the queues. It then rises ever more slowly, and
        the outflow falls below any tolerance. The signs are an anchor that had to move, or a total that cannot fall.
        """
        table = self.table
        some_never_abandon = (self.model.rates * ~self.model.dynamics.can_leave).any()
        if some_never_abandon and (anchor_moved or not table.can_shrink(np.flatnonzero(probabilities)).any()):
            stuck = self._never_returning(self._queues_after_bursts())
            if len(stuck):
                raise self.unstable(table.index.states[stuck[0]], "never come back down once they reach")
        elsewhere = self._never_returning(self._first_run_ends)
        if len(elsewhere):
            raise self._two_recurrent_classes(self.anchor, elsewhere[0])
