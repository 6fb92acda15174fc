"""A policy's Markov chain on a set of queues that grows where probability leaves it.

A move out of the set is cut: it restarts from an often visited queue, the anchor. Cuts make any chain look recurrent,
so `GrowingChain` also looks for proof that the real one is not.
"""

from typing import Any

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

# Of the simulations here, which must stay a small part of the work.
_SHORTEST_WINDOW = 2_000
_LONGEST_WINDOW = 100_000
_LONG_QUEUE = 20  # Items for each class. A table that fills while queues are shorter is wide, and no sign of growth.
_SMALL_TABLE = 5_000  # Up to here a solve costs less than the layers between two solves.
_LEAST_EXIT = 0.05  # The guess at a new queue's probability is at most 20 times what flows into it.
# A walk costs less than a solve, so up to three run until the table grows by a fifth.
_SCOUTS = 3
_WORTH_A_SOLVE = 1.2
_BURST = 60  # Repeats of one event, once any stock is used up: rare luck, which takes a chain past its records.


class GrowingChain:
    """`table` starts with the empty queue. `known` holds queues that the policy is expected to visit."""

    def __init__(self, table: TransitionTable, known: Array | None = None) -> None:
        self.table = table
        self.model = table.model
        window = min(max(_SHORTEST_WINDOW, 3 * steps_to_test_stability(self.model)), _LONGEST_WINDOW)
        self._plan = Plan([window] * QUARTERS)
        table.add(empty_queues(self.model, 1))
        if known is not None:
            table.expand(np.unique(table.add(known)))
        walk = CachedRunner(table, empty_queues(self.model), seed=0)
        try:
            run = run_replications(walk, self.model, self._plan)
        except TooManyStatesError:
            # Growing queues fill a table too. A compiled policy can tell the two apart in no time.
            if table.rule is not None or walk.queues.sum(axis=1).max() > _LONG_QUEUE * len(self.model.classes):
                self._probe(walk.queues)
            raise
        if stability_of(self.model, run) is False:
            growth = "grow from empty to" if run.ran_away or run.shrank.any() else "never shrink, and grow to"
            raise self.unstable(max(walk.queues, key=np.sum), growth)
        self._opening_ends = walk.positions
        self.anchor = int(walk.visits.sum(axis=1).argmax())

    def unstable(self, queue: Array, growth: str) -> UnstablePolicyError:
        return UnstablePolicyError(
            f"The policy {self.table.policy.name} is unstable on {self.model.name}, so it has no finite cost: "
            f"its queues {growth} {joined(self.model.state_text(queue), self.table.policy.why_unstable())}.",
            tuple(queue.tolist()),
        )

    def _split(self, one: int, other: int) -> PolicyError:
        texts = [self.model.state_text(self.table.index.states[each]) for each in (one, other)]
        return PolicyError(
            f"The policy {self.table.policy.name} has no single long-run cost: by chance it settles either "
            f"around the queues {texts[0]} or around {texts[1]}, and never passes between them."
        )

    def _probe(self, queues: Array, culprit: Array | None = None) -> None:
        """Simulate from these queues, and raise if they grow."""
        starts = np.resize(queues.astype(np.int64), (REPLICATIONS, queues.shape[1]))
        run = simulate(self.model, self.table.policy, starts, 1, self._plan)
        if stability_of(self.model, run) is False:
            worst = starts[run.runner.queues.sum(axis=1).argmax()]
            raise self.unstable(worst if culprit is None else culprit, "grow once they reach")

    def solve(self) -> tuple[Array, Array]:
        """Each queue's probability, and the flow into each queue that is not expanded."""
        table = self.table
        known = self.table.expanded
        following = table.next[: len(table)]
        kept = np.where(known[:, None] & known[following], following, self.anchor)
        matrix = transition_matrix(kept, table.chances(slice(None)))
        members, *rivals = recurrent_classes(matrix, 0)
        if rivals:
            raise self._split(members[0], rivals[0][0])
        self.anchor = self.anchor if self.anchor in members else int(members[0])
        probabilities = np.zeros(len(table))
        chain = RecurrentChain(matrix[members][:, members], int(np.searchsorted(members, self.anchor)))
        probabilities[members] = chain.stationary
        flows = (chain.stationary[:, None] * table.chances(members)).ravel()
        return probabilities, np.bincount(following[members].ravel(), flows, len(table)) * ~known

    def scout(self, inflow: Array) -> None:
        """Walk on from where probability leaves. In heavy traffic that finds the far tail in few rounds."""
        rng = np.random.default_rng(len(self.table))
        exits = self.table.index.states[rng.choice(len(inflow), REPLICATIONS, p=inflow / inflow.sum())]
        slots = int(min(memory_steps(self.model), _LONGEST_WINDOW))
        enough = min(len(self.table) * _WORTH_A_SOLVE, self.table.max_states / 4)
        for attempt in range(_SCOUTS):
            run_replications(
                CachedRunner(self.table, exits, seed=len(self.table) + attempt), self.model, Plan([slots + 1])
            )
            if len(self.table) >= enough:
                return

    def extend(self, inflow: Array, floor: float, layers: int) -> None:
        """Expand the queues that receive more than `floor`, then those that they feed, and so on.

        A new queue's probability is guessed as in a birth-death chain: what flows in, over its chance
        of moving to an older queue.
        """
        table = self.table
        limit = max(2 * len(self.table), _SMALL_TABLE)
        inflow = grown(inflow, len(table)) * ~table.expanded
        layer = np.flatnonzero(inflow > floor)
        for _ in range(layers):
            if not len(layer) or len(table) > limit:
                return
            table.expand(layer)
            following = table.next[layer]
            chances = table.chances(layer)
            fresh = table.next[following, 0] < 0
            within = layer[np.searchsorted(layer, following).clip(max=len(layer) - 1)] == following
            back = (chances * ~(fresh | within)).sum(axis=1)
            stay = (chances * (following == layer[:, None])).sum(axis=1)
            weights = inflow[layer] / np.maximum(back, np.maximum((1 - stay) / 2, _LEAST_EXIT))
            inflow = inflow if len(inflow) >= len(table) else grown(inflow, 2 * len(table))
            np.add.at(inflow, following[fresh], (weights[:, None] * chances)[fresh])
            layer = np.unique(following[fresh & (inflow[following] > floor)])

    def _leads_to_anchor(self) -> Array:
        """Which queues reach the anchor by real moves, and not by a cut."""
        table = self.table
        count = len(self.table)
        following = np.where(table.expanded[:, None], table.next[:count], np.arange(count)[:, None])
        moves: Any = transition_matrix(following, table.chances(slice(None)))
        leads = np.zeros(count, dtype=bool)
        leads[breadth_first_order(moves.T, self.anchor, return_predecessors=False)] = True
        return leads

    def stranded(self, probabilities: Array) -> Array:
        """The probability of each queue that only a cut takes back to the anchor."""
        return np.asarray(probabilities * ~self._leads_to_anchor()[: len(probabilities)])

    def look_for_trap(self, inflow: Array, probabilities: Array) -> None:
        """The flow out has stopped falling. See whether the queues grow from where it goes."""
        exits = np.argsort(-inflow)[:REPLICATIONS]
        stranded = self.stranded(probabilities)
        culprit = self.table.index.states[stranded.argmax()] if stranded.any() else None
        self._probe(self.table.index.states[exits[inflow[exits] > 0]], culprit)

    def _strays(self, starts: Array) -> Array:
        """Those of `starts` that do not come to the anchor, by known moves or in a simulation."""
        starts = starts[~self._leads_to_anchor()[starts]]
        if len(starts):
            run_replications(CachedRunner(self.table, self.table.index.states[starts], seed=2), self.model, self._plan)
        return np.asarray(starts[~self._leads_to_anchor()[starts]])

    def check_recurrence(self, probabilities: Array, anchor_moved: bool) -> None:
        """Raise unless the chain keeps coming back to the anchor, from all that it can reach.

        A policy that never gives up a record, such as its largest total so far, climbs ever more slowly. Its leak then
        falls below any tolerance. The signs are an anchor that had to move on, or a total that cannot fall.
        """
        table = self.table
        stays = (self.model.rates * ~self.model.dynamics.can_leave).any()
        if stays and (anchor_moved or not table.can_shrink(np.flatnonzero(probabilities)).any()):
            events = np.argsort(-table.chances(np.array([self.anchor]))[0], kind="stable")[: 4 * REPLICATIONS]
            ends = np.full(len(events), self.anchor)
            for _ in range(_BURST + table.index.states[self.anchor].sum()):
                table.expand(np.unique(ends[~table.expanded[ends]]))
                ends = table.next[ends, events]
            for stray in self._strays(np.unique(ends)):
                raise self.unstable(table.index.states[stray], "never come back down once they reach")
        for stray in self._strays(self._opening_ends):
            raise self._split(self.anchor, stray)
