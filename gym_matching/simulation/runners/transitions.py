"""The cached decisions of a deterministic policy, as a Markov chain on the queues Q."""

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.lookup import require_markov
from gym_matching.model import AnyModel
from gym_matching.policy.base import Policy, checked_match
from gym_matching.simulation.audit import ask_again, weighted_questions
from gym_matching.simulation.methods import Execution, choose_execution
from gym_matching.simulation.runners.index import StateIndex, grown
from gym_matching.support import Array
from gym_matching.support.jit import jit

_BATCH_ENTRIES = 2**19  # States × classes in one call of the policy, which bounds the memory that it needs.


@jit
def _remove_matches(states: Array, edges: Array, ends: Array, needs: Array, chances: Array, matches: Array) -> None:
    """Take each row's edges out of its state, and add its chance to its queue's expected matches."""
    for queue in range(len(chances)):
        for event in range(chances.shape[1]):
            row = queue * chances.shape[1] + event
            for edge in edges[row]:
                if edge >= 0:
                    for end in range(ends.shape[1]):
                        states[row, ends[edge, end]] -= needs[edge, end] > 0  # Skips the padding without a branch.
                    matches[queue, edge] += chances[queue, event]


class TransitionTable:
    """Numbered queues, and where each leads. A queue is *expanded* once the policy has been asked about its events.

    `execution` is for a caller that has already chosen how to run the policy.

    Attributes:
        next: `next[q, e]` is the queue that follows queue q and event e, or −1 until q is expanded.
        matches: `matches[q]` is the expected number of matches on each edge in the step that follows q.
    """

    def __init__(self, model: AnyModel, policy: Policy, max_states: int, execution: Execution | None = None) -> None:
        require_markov(model, "An exact method")
        self.model = model
        self.policy = policy
        self.max_states = max_states
        if execution is None:
            execution = choose_execution(model, policy)
        self.rule = execution.rule
        self.decides_in_batches = execution.decides_in_batches
        self._audited = execution.audited
        self.index = StateIndex(len(model.classes))
        self.next = np.empty((0, len(model.dynamics)), dtype=np.int32)
        # Matches need full precision only where they enter the cost.
        precision = np.float64 if model.dynamics.gains.any() else np.float32
        self.matches = np.empty((0, len(model.edges)), dtype=precision)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def expanded(self) -> Array:
        return self.next[: len(self), 0] >= 0

    def chances(self, numbers: Array | slice) -> Array:
        return self.model.dynamics.chances(self.index.states[numbers])

    def add(self, queues: Array) -> Array:
        """The number of each of these queues. New ones are added, but not expanded."""
        numbers = self.index.add(queues)
        if len(self) > len(self.next):
            self.next = grown(self.next, 2 * len(self), -1)
            self.matches = grown(self.matches, 2 * len(self))
        if len(self) > self.max_states:
            raise TooManyStatesError(
                f"The policy {self.policy.name} reaches more than {self.max_states:,} states on "
                f"{self.model.name}. Estimate its cost with gm.evaluate, or raise max_states."
            )
        return numbers

    def expand(self, numbers: Array) -> None:
        """Ask the policy about every event at these queues."""
        model = self.model
        dynamics = self.model.dynamics
        size = max(1, _BATCH_ENTRIES // (len(dynamics) * len(model.classes)))
        for start in range(0, len(numbers), size):
            batch = numbers[start : start + size]
            queues = self.index.states[batch]
            states = dynamics.after(queues)
            matches = np.zeros((len(batch), len(model.edges)))
            edges = np.full((len(states), model.max_matches), -1)
            asked = np.s_[:] if dynamics.decides.all() else np.tile(dynamics.decides, len(batch))
            edges[asked] = self._edges(states[asked])
            chances = np.array(dynamics.chances(queues), order="C")
            _remove_matches(states, edges, model.ends, model.graph.needs, chances, matches)
            following = self.add(states * dynamics.lasting)
            self.next[batch] = following.reshape(len(batch), -1)
            self.matches[batch] = matches

    def _edges(self, states: Array) -> Array:
        if self.rule is not None:
            return self.rule.choose(states)
        matchings, edges = checked_match(self.policy, self.model, states)
        if self._audited:
            ask_again(self.model, self.policy, states, matchings)
        return edges

    def audit(self, weights: Array) -> None:
        """Ask again about the steps that matter most. `weights` says how often each queue occurs."""
        if self._audited:
            dynamics = self.model.dynamics
            seen = np.flatnonzero(weights)
            chances = weights[seen, None] * self.chances(seen) * dynamics.decides
            rows, events = np.divmod(weighted_questions(chances.ravel()), len(dynamics))
            states = dynamics.apply(self.index.states[seen[rows]], events)
            matchings = states - self.index.states[self.next[seen[rows], events]]
            ask_again(self.model, self.policy, states, matchings, dynamics.lasting)

    def can_shrink(self, numbers: Array) -> Array:
        """Whether some event lowers the total of the items that never abandon, in each of these expanded queues."""
        totals = self.index.states @ ~self.model.dynamics.can_leave
        return np.asarray(totals[self.next[numbers]].min(axis=1) < totals[numbers])
