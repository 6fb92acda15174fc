"""`exact_cost`: a deterministic policy's long-run cost, from the stationary law of its queues.

A short simulation finds the likely states. The set then grows where probability leaves it, until the
flow out is negligible. A move out of the set is cut: it restarts from the commonest state.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from gym_matching._support import Array, whole_number
from gym_matching.errors import PolicyError, TooManyStatesError, UnstablePolicyError
from gym_matching.exact.chain import RecurrentChain, recurrent_classes, transition_matrix
from gym_matching.files.lookup import ModelLike, as_model
from gym_matching.model import Model
from gym_matching.policy import Policy, PolicyLike, as_policy
from gym_matching.simulation.chains import CHAINS, empty_queues, run_chains, simulate
from gym_matching.simulation.runners.index import grown
from gym_matching.simulation.runners.table import TransitionTable
from gym_matching.simulation.runners.walk import Walk
from gym_matching.simulation.verdict import QUARTERS, judge, slots_to_tell
from gym_matching.workload.process import memory_slots

MAX_STATES = 400_000
TOLERANCE = 1e-12
_MAX_ENTRIES = 30_000_000  # States × (arrival pairs + edges + classes).
_MAX_PAIRS = 400
_LONGEST_WINDOW = 100_000


@dataclass(frozen=True)
class ExactCost:
    """The long-run mean of c·X.

    Attributes:
        truncated_mass: The probability, per slot, of a move that truncation cut.
        states: The number of queue states in the solve.
    """

    policy: str
    cost: float
    truncated_mass: float
    states: int

    def __str__(self) -> str:
        return f"{self.policy}: {self.cost:.4f} ({self.states:,} states, truncated mass {self.truncated_mass:.1e})"


@dataclass(frozen=True)
class Stationary:
    """The stationary law of the queues Q under a policy."""

    queues: Array
    probabilities: Array
    truncated_mass: float

    def cost(self, model: Model) -> float:
        return float(model.costs @ (self.probabilities @ self.queues + model.rates))

    def before_decision(self, model: Model) -> tuple[Array, Array]:
        """The states X = Q + A and their probabilities. A state may appear more than once."""
        law = model._arrivals
        return law.after(self.queues), np.outer(self.probabilities, law.probabilities).ravel()


def _windows(model: Model) -> list[int]:
    return [min(max(2_000, 3 * slots_to_tell(model)), _LONGEST_WINDOW)] * QUARTERS


def _unstable(table: TransitionTable, queue: Array, where: str) -> UnstablePolicyError:
    return UnstablePolicyError(
        f"The policy {table.policy.name} is unstable on {table.model.name}, so it has no finite cost: "
        f"its queues grow {where} {table.model.state_text(queue)}.",
        tuple(queue.tolist()),
    )


class _Growth:
    """A table that grows by probability. Its first state is the empty queue."""

    def __init__(self, table: TransitionTable) -> None:
        self.table, self.model = table, table.model
        self.chances = self.model._arrivals.probabilities
        walk = Walk(table, empty_queues(self.model))
        try:
            run = run_chains(walk, self.model, _windows(self.model), seed=0)
        except TooManyStatesError:
            # Growing queues fill a table too. A compiled policy can tell the two apart in no time.
            if table.policy._compiled or walk.queues.sum(axis=1).max() > 20 * len(self.model.classes):
                self._probe(walk.queues)
            raise
        if judge(self.model, run) is False:
            raise _unstable(table, max(walk.queues, key=np.sum), "from empty to")
        self.anchor = int(walk.visits.sum(axis=1).argmax())

    def _probe(self, queues: Array, culprit: Array | None = None) -> None:
        """Simulate from these queues, and raise if they grow."""
        starts = np.resize(queues.astype(np.int64), (CHAINS, queues.shape[1]))
        run = simulate(self.model, self.table.policy, starts, _windows(self.model), seed=1)
        if judge(self.model, run) is False:
            worst = starts[run.runner.queues.sum(axis=1).argmax()]
            raise _unstable(self.table, worst if culprit is None else culprit, "once they reach")

    def solve(self) -> tuple[Array, Array]:
        """Each state's probability, and the flow into each state that is not expanded."""
        table, known = self.table, self.table.expanded
        following = table.next[: len(table)]
        kept = np.where(known[:, None] & known[following], following, self.anchor)
        matrix = transition_matrix(kept, self.chances)
        classes = recurrent_classes(matrix, 0)
        if len(classes) > 1:
            one, other = (self.model.state_text(table.index.states[each[0]]) for each in classes[:2])
            raise PolicyError(
                f"The policy {table.policy.name} has no single long-run cost: by chance it settles either "
                f"around the queues {one} or around {other}, and never passes between them."
            )
        members = classes[0]
        self.anchor = self.anchor if self.anchor in members else int(members[0])
        probabilities = np.zeros(len(table))
        chain = RecurrentChain(matrix[members][:, members], int(np.searchsorted(members, self.anchor)))
        probabilities[members] = chain.stationary
        return probabilities, self._inflow(members, chain.stationary)

    def _inflow(self, sources: Array, weights: Array) -> Array:
        flows = np.outer(weights, self.chances).ravel()
        return np.bincount(self.table.next[sources].ravel(), flows, len(self.table)) * ~self.table.expanded

    def scout(self, inflow: Array) -> None:
        """Walk on from where probability leaves. In heavy traffic that finds the far tail in few rounds."""
        rng = np.random.default_rng(len(self.table))
        exits = self.table.index.states[rng.choice(len(inflow), CHAINS, p=inflow / inflow.sum())]
        slots = int(min(memory_slots(self.model), _LONGEST_WINDOW))
        run_chains(Walk(self.table, exits), self.model, [slots + 1], seed=len(self.table))

    def extend(self, inflow: Array, floor: float, layers: int) -> None:
        """Expand the states that receive more than `floor`, then those that they feed, and so on.

        A new state's probability is guessed as in a birth-death chain: what flows in, over its chance
        of moving to an older state.
        """
        table, limit = self.table, max(2 * len(self.table), 5_000)
        inflow = grown(inflow, len(table)) * ~table.expanded
        for _ in range(layers):
            layer = np.flatnonzero(inflow > floor)
            if not len(layer) or len(table) > limit:
                return
            older = table.expanded
            table.expand(layer)
            back = grown(older, len(table))[table.next[layer]] @ self.chances
            stay = (table.next[layer] == layer[:, None]) @ self.chances
            weights = inflow[layer] / np.maximum(back, np.maximum((1 - stay) / 2, 0.05))
            inflow = grown(inflow, len(table)) * ~table.expanded + self._inflow(layer, weights)

    def look_for_trap(self, inflow: Array, probabilities: Array) -> None:
        """The flow out has stopped falling. See whether the queues grow from where it goes."""
        table, count = self.table, len(inflow)
        exits, following = np.argsort(-inflow)[:CHAINS], table.next[:count]
        known = probabilities > 0
        moves: Any = transition_matrix(np.where(known[:, None], following, np.arange(count)[:, None]), self.chances)
        stranded = probabilities.copy()
        stranded[breadth_first_order(moves.T, self.anchor, return_predecessors=False)] = 0
        culprit = table.index.states[stranded.argmax()] if stranded.any() else None
        self._probe(table.index.states[exits[inflow[exits] > 0]], culprit)


def stationary_law(
    model: Model, policy: Policy, max_states: int = MAX_STATES, tolerance: float = TOLERANCE
) -> Stationary:
    if not policy.deterministic:
        raise PolicyError(f"The policy {policy.name} has memory or chance. Estimate its cost with gm.evaluate.")
    pairs = len(model._arrivals)
    if pairs > _MAX_PAIRS:
        raise TooManyStatesError(
            f"{model.name} has {pairs:,} arrival pairs, and exact costs stop at {_MAX_PAIRS}. Use gm.evaluate."
        )
    affordable = _MAX_ENTRIES * max(1, max_states // MAX_STATES) // (pairs + len(model.edges) + len(model.classes))
    growth = _Growth(TransitionTable(model, policy, min(max_states, affordable)))
    previous, layers = np.inf, 16
    while True:
        probabilities, inflow = growth.solve()
        if (lost := float(inflow.sum())) <= tolerance:
            likely = probabilities > 0
            return Stationary(growth.table.index.states[likely].astype(np.int64), probabilities[likely], lost)
        if lost > 0.7 * previous:
            growth.look_for_trap(inflow, probabilities)
        floor = max(0.2 * tolerance, 1e-4 * lost) / np.count_nonzero(inflow)
        try:
            growth.scout(inflow)
            growth.extend(inflow, floor, layers)
        except TooManyStatesError:
            growth.look_for_trap(inflow, probabilities)
            raise
        previous, layers = lost, min(2 * layers, 256)


def exact_cost(
    model: ModelLike, policy: PolicyLike, *, max_states: int = MAX_STATES, tolerance: float = TOLERANCE
) -> ExactCost:
    """The long-run average cost of a deterministic policy, without sampling noise.

    Args:
        max_states: The most queue states to remember.
        tolerance: The largest `truncated_mass` to accept.

    Raises:
        UnstablePolicyError: The queues grow, from empty or from a state that the policy can reach.
        TooManyStatesError: The tolerance needs more than `max_states`.
    """
    policy, model = as_policy(policy, model), as_model(model)
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}.")
    law = stationary_law(model, policy, whole_number(max_states, "max_states", 1), tolerance)
    return ExactCost(policy.name, law.cost(model), law.truncated_mass, len(law.queues))
