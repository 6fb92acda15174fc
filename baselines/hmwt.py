"""h-MaxWeight with threshold, the paper's policy."""

import math
from numbers import Real

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model import Model
from gym_matching.model.actions.search import Search, best_matching, new_search
from gym_matching.policy.base import add_doubt
from gym_matching.policy.compiled import CompiledPolicy, Rule, StateRule
from gym_matching.relaxations.assumptions import check_assumptions
from gym_matching.relaxations.value import Constants, ValueFunction, gradient_at
from gym_matching.relaxations.workload import bottleneck
from gym_matching.support import Array
from gym_matching.support.jit import helper

from .longest import Longest

_PAPERS_PULL = 20.0  # κ times the mean cost, in the paper's experiment.
_FAR = 100  # Within this factor of it, the cost hardly depends on κ.


@helper
def _match(x: Array, chosen: Array, parameters: tuple[Array, Constants, Array, float, Array, Search]) -> int:
    costs, constants, fades, tau, gradient, search = parameters
    w = 0
    for i in range(len(x)):
        w += search.xi[i] * x[i]
    gradient_at(x, w, costs, search.xi, constants, fades, gradient)
    return best_matching(x, gradient, int(max(0.0, -w - tau)), chosen, search)


class HMWT(CompiledPolicy):
    """Maximise u·∇h(x) over feasible matchings with idleness I ≤ max(0, −W − τ) (29).

    On a complete graph there is nothing to hold back, and it matches all that it can.

    Args:
        tau: The threshold τ, by default τ*. It moves the constraint alone: ĥ keeps τ*.
        beta, kappa, theta, delta_plus: The constants β, κ, θ and δ₊ of h (36) to (38). κ is per unit of
            cost: with every cost multiplied by u, κ/u makes the same decisions.

    Attributes:
        value: h, ∇h and ĥ, as `value.h(x)`, `value.gradient(x)` and `value.h_hat(w)`.
    """

    name = "h-mwt"
    model: Model

    def __init__(
        self,
        model: ModelLike,
        tau: float | None = None,
        beta: float = 2.0,
        kappa: float = 10.0,
        theta: float = 1.0,
        delta_plus: float = 0.01,
    ) -> None:
        super().__init__(as_slotted_model(model, "h-MWT", "greedy, longest or lp"))
        if tau is not None and (not isinstance(tau, Real) or not 0 <= float(tau) < math.inf):
            raise PolicyError(f"tau must be a finite number, zero or more, not {tau!r}.")
        workload = bottleneck(self.model)
        self.value = ValueFunction(self.model, beta, kappa, theta, delta_plus) if workload else None
        fitting = _PAPERS_PULL / self.model.costs.mean()
        if workload and kappa == 10 and not 1 / _FAR < kappa / fitting < _FAR:
            add_doubt(self, f"kappa is per unit of cost, and in this unit the paper's 10 is about {fitting:.1g}")
        self.tau = float(tau) if tau is not None else workload.tau_star if workload else 0.0

    def why_unstable(self) -> str:
        """Past about β items, ∇h ranks queues by cost alone. So only the bottleneck's own set is protected."""
        if self.value is None:
            return ""
        if check_assumptions(self.model).a1:
            return "Theorem 2.6 assumes that beta and kappa are large enough, so try larger ones"
        return "the paper's assumption (A1) of one bottleneck fails here, and a larger beta may steady the others"

    def rule(self) -> Rule:
        if self.value is None:
            return Longest(self.model).rule()
        costs = self.model.costs
        value = self.value
        search = new_search(self.model.graph, costs.min(), value.workload.xi)
        parameters = costs, value.constants, value.fades, float(self.tau), np.empty(len(costs)), search
        return StateRule(self.model.graph, _match, parameters)
