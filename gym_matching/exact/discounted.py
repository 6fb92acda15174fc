"""The control problem with a discount γ for each decision, as a learner in the environment faces it.

    V(q) = c·q + γ E min over u of V(q + A − u).

In a market only arrivals bring a decision, so only they are discounted.

The solver works on a finite set of queues. A transition out of that set restarts from the empty queue, and is charged
the discounted cost of never matching the items that were waiting. That is the cost of a real policy, so it never
understates the value, and leaving the set is never attractive.
"""

import numpy as np

from gym_matching.exact.kinds import solver_choices
from gym_matching.exact.truncated import EquationTerms, TruncatedProblem
from gym_matching.model import AnyModel
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array
from gym_matching.support.markov.chain import TransientStates, recurrent_classes, transition_matrix, width_around
from gym_matching.support.markov.linear import LinearSystem


class DiscountedProblem(TruncatedProblem):
    """The discounted problem on a set of queues. `cost` is still the long-run cost, by which the search stops."""

    def __init__(self, model: AnyModel, queues: StateIndex, gamma: float, jobs: int = 1) -> None:
        self._gamma = gamma
        super().__init__(model, queues, jobs)

    def _equation_terms(self, model: AnyModel, queues: Array) -> EquationTerms:
        undiscounted = super()._equation_terms(model, queues)
        decides = model.dynamics.decides
        counts = self.states.states[:, : len(model.classes)]
        never_matched = counts @ solver_choices(model).never_matched_costs(self._gamma)
        return EquationTerms(
            queue_costs=undiscounted.queue_costs,
            exit_costs=np.minimum(undiscounted.exit_costs, never_matched),
            event_weights=undiscounted.event_weights * np.where(decides, self._gamma, 1.0),
            offset_weights=(1 - self._gamma) * (undiscounted.event_weights @ decides),
        )

    def evaluate_policy(self, guess: Array) -> Array:
        """The discounted values of the current choices, relative to that of the empty queue."""
        following = self._next_queues()
        costs = self._step_costs()
        transitions = transition_matrix(following, self._chances)
        reached_from_empty = recurrent_classes(transitions, 0)[0]
        self._record_distribution(transitions, reached_from_empty, costs, guess)

        discounted = transition_matrix(following, self._terms.event_weights)
        recurrent = np.sort(np.concatenate(recurrent_classes(transitions)))
        width = width_around(transitions, int(self.probabilities.argmax()))
        values = np.zeros(len(costs))
        values[recurrent] = LinearSystem(discounted[recurrent][:, recurrent], width).solve(costs[recurrent])
        TransientStates(discounted, recurrent).fill_in(values, costs)
        self.offset = float(values[0])
        return values - self.offset
