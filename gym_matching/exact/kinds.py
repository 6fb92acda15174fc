"""Everything that the exact solver does differently for a `Model` and for a `Market`."""

import math
from dataclasses import dataclass
from functools import singledispatch
from typing import Protocol

import numpy as np

from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.actions.numbering import balanced_vectors
from gym_matching.policy import Policy, make_policy
from gym_matching.relaxations.fluid import fluid_optimum
from gym_matching.relaxations.prices import match_worth
from gym_matching.relaxations.relaxation import relax
from gym_matching.relaxations.wanted_edges import abandonment_costs, margin_with
from gym_matching.relaxations.workload import drain_rate, memory_steps, typical_queue
from gym_matching.simulation.replications import Plan, empty_queues, run_replications
from gym_matching.simulation.runners.players import players_of
from gym_matching.simulation.runners.uncached import UncachedRunner
from gym_matching.support import Array
from gym_matching.support.text import figure

_FORECAST_PAIRS = 3  # A good policy seldom holds more pairs than this, beyond those that its workload forces.
_FORECAST_LEVELS = 20  # The workload's tail is exponential, and negligible beyond this many times its mean.
_LARGEST_FORECAST = 1e18  # A product over many classes can overflow to infinity, which is no integer.
_TRIAL_STEPS = 10_000  # The shortest simulation that compares starting policies. The longest is ten times this.
_TRIAL_REPLICATIONS = 4  # The comparison only saves time, so it may be rough.
_USUAL_STAKE = 1e4  # In costs of one step. In a `Model` it is multiplied by the steps that the queues take to mix.
_DEFAULT_KAPPA = 10  # The κ of h-MWT, for a model whose least cost is 1.


class SolverChoices(Protocol):
    """The choices of the solver for one model."""

    @property
    def probability_floors(self) -> tuple[float, float, float]:
        """The set holds all that k decisions can lead to from a queue likelier than the k-th of these."""

    def forecast_states(self) -> int:
        """About how many queues the search will need."""

    def alternative(self) -> str:
        """What to compare costs with if the model is too large to solve."""

    def starting_policies(self) -> list[Policy]:
        """The baselines to start policy iteration from, best first. They may prove unstable."""

    def no_start_message(self) -> str:
        """The error message for when no baseline is stable."""

    def exit_costs(self, states: Array) -> Array:
        """What each state is charged for a restart from the empty queue. That is more than clearing it would cost."""

    def usual_stake(self) -> float:
        """The most that a queue's value differs from the mean if prices are alike, in costs of one step."""

    def never_matched_costs(self, gamma: float) -> Array:
        """By class: the cost of an item that is never matched, with the discount `gamma` for each decision."""


@dataclass(frozen=True)
class _ModelChoices:
    model: Model
    probability_floors = (1e-9, 1e-6, 1e-3)

    def forecast_states(self) -> int:
        """Every queue of a few pairs, at each likely level of the workload."""
        levels = math.ceil(1 + _FORECAST_LEVELS * typical_queue(self.model))
        return balanced_vectors(self.model.graph, _FORECAST_PAIRS) * levels

    def alternative(self) -> str:
        return f"gm.bound(model), which is at least the lower_bound {figure(relax(self.model).lower_bound)}"

    def starting_policies(self) -> list[Policy]:
        """h-MWT and MaxWeight, in the order of their costs in a short simulation."""
        model = self.model
        h_mwt = make_policy("h-mwt", model, kappa=_DEFAULT_KAPPA / model.costs.min())
        maxweight = make_policy("maxweight", model)
        return sorted([h_mwt, maxweight], key=self._trial_cost)

    def _trial_cost(self, policy: Policy) -> float:
        model = self.model
        steps = int(min(_TRIAL_STEPS + 2 * memory_steps(model), 10 * _TRIAL_STEPS))
        starts = empty_queues(model, _TRIAL_REPLICATIONS)
        runner = UncachedRunner(model, players_of(model, policy, starts, 0), starts)
        run = run_replications(runner, model, Plan([steps]))
        return math.inf if run.ran_away else float(run.costs.mean())

    def no_start_message(self) -> str:
        model = self.model
        return f"No baseline is stable on {model.name} with max_matches={model.max_matches}. Raise max_matches."

    def exit_costs(self, states: Array) -> Array:
        """Queues drain at rate δ or faster, and meanwhile cost no more than if all were the most costly pair."""
        model = self.model
        pairs = states.sum(axis=1) / 2
        return np.asarray(model.costs.max() * (pairs + 2 * typical_queue(model) + 1) ** 2 / drain_rate(model))

    def usual_stake(self) -> float:
        return _USUAL_STAKE * max(1.0, memory_steps(self.model))

    def never_matched_costs(self, gamma: float) -> Array:
        return self.model.costs / (1 - gamma)


@dataclass(frozen=True)
class _MarketChoices:
    market: Market
    # A market's tails fall so steeply that 10⁻⁹ would bring the boundary of the set near enough to affect decisions.
    probability_floors = (1e-12, 1e-6, 1e-3)

    def forecast_states(self) -> int:
        """Each queue that can wait ranges over several standard deviations."""
        return int(min(_LARGEST_FORECAST, np.prod(1 + np.sqrt(self.market.unmatched_queues))))

    def alternative(self) -> str:
        return "gm.bound(model)"

    def starting_policies(self) -> list[Policy]:
        if self._fluid_edges_suffice():
            return [make_policy("lp", self.market)]
        return []

    def _fluid_edges_suffice(self) -> bool:
        """Whether the edges of the optimal fluid flow keep at least half of the market's stability margin.

        That flow may serve a class that never abandons exactly as fast as it arrives, or barely faster.
        """
        return margin_with(self.market, fluid_optimum(self.market).flows > 0) >= self.market.margin / 2

    def no_start_message(self) -> str:
        return (
            f"No baseline that solve can start from is stable on {self.market.name}. "
            "Estimate the cost of the policy virtual-queue with gm.evaluate instead."
        )

    def exit_costs(self, states: Array) -> Array:
        """A policy could ignore the items that abandon until they do. The others drain at the rate of the margin."""
        market = self.market
        ignoring = states @ abandonment_costs(market)
        never_abandons = np.isinf(market.patience)
        congestion = 1 + market.rates[never_abandons].sum() / market.margin
        waiting = market.costs[never_abandons].sum() / market.margin
        price = (waiting + match_worth(market) * congestion) * congestion
        items = states @ never_abandons
        draining = price * (items + 2 * typical_queue(market) + 1) ** 2
        return np.asarray(ignoring + np.where(items > 0, draining, 0))

    def usual_stake(self) -> float:
        return _USUAL_STAKE

    def never_matched_costs(self, gamma: float) -> Array:
        market = self.market
        horizon = 1 / (market.rates.sum() * (1 - gamma))
        waits = np.minimum(market.patience, horizon)
        return np.asarray(market.costs * waits + market.losses * market.dynamics.can_leave)


@singledispatch
def solver_choices(model: AnyModel) -> SolverChoices:
    """The choices for this model's kind."""
    raise TypeError(f"The exact solver takes a Model or a Market, not {model!r}.")


solver_choices.register(Model, _ModelChoices)
solver_choices.register(Market, _MarketChoices)
