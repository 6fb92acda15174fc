"""The control problem with a discount γ for each decision, as a learner in the environment faces it.

    V(q) = c·q + γ E min over u of V(q + A − u).

In a market only arrivals bring a decision, so only they are discounted. When a loss falls now matters, so it is charged
as the item leaves. A chain that leaves the set restarts from empty, and pays for never matching the items that it had.
That is a real policy's cost, so it never understates the value, and the edge of the set is never attractive.
"""

import numpy as np

from gym_matching.exact.truncated import EquationTerms, TruncatedProblem
from gym_matching.model import AnyModel, Market
from gym_matching.simulation.runners.index import StateIndex
from gym_matching.support import Array
from gym_matching.support.markov.chain import TransientStates, recurrent_classes, transition_matrix, width_around
from gym_matching.support.markov.linear import LinearSystem


class DiscountedProblem(TruncatedProblem):
    """`cost` is still the long-run one. It tells when the search has settled."""

    def __init__(self, model: AnyModel, queues: StateIndex, gamma: float, jobs: int = 1) -> None:
        self._gamma = gamma
        super().__init__(model, queues, jobs)

    def _priced(self, model: AnyModel, queues: Array) -> EquationTerms:
        plain = super()._priced(model, queues)
        law = model.dynamics
        gamma = self._gamma
        rest = plain.rest
        running = model.costs
        gains = law.gains
        neglect = model.costs / (1 - gamma)  # Of an item that is never matched.
        if isinstance(model, Market):
            running = model.costs + model.losses * model.dynamics.leaving
            at_once = model.losses * (model.patience == 0)  # Charged on arrival, and earned back by a match.
            rest = float(at_once @ model.rates)
            gains = model.rewards + model.graph.incidence @ at_once
            stays = np.minimum(model.patience, 1 / (model.rates.sum() * (1 - gamma)))
            neglect = model.costs * stays + model.losses * law.can_leave
        weights = plain.weights * np.where(law.decides, gamma, 1.0)
        exits = np.minimum(plain.exits, self.states.states[:, : len(model.classes)] @ neglect)
        leaks = (1 - gamma) * (plain.weights @ law.decides)
        return EquationTerms(rest, queues @ running * self._durations, gains, exits, weights, leaks)

    def evaluate_policy(self, guess: Array) -> Array:
        following = self._left()[self.arrivals]
        costs = self._step_costs()
        moves = transition_matrix(following, self._chances)
        settled = recurrent_classes(moves, 0)[0]
        self._note_law(moves, settled, costs, guess)
        discounted = transition_matrix(following, self._prices.weights)
        closed = np.sort(np.concatenate(recurrent_classes(moves)))
        width = width_around(moves, int(self.probabilities.argmax()))
        values = np.zeros(len(costs))
        values[closed] = LinearSystem(discounted[closed][:, closed], width).solve(costs[closed])
        TransientStates(discounted, closed).fill_in(values, costs)
        self.offset = float(values[0])  # Values are kept relative to the empty queue's, as they are with no discount.
        return values - self.offset
