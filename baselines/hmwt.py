"""h-MaxWeight with threshold, the paper's policy."""

import sys
from typing import NamedTuple

import numpy as np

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

from .arguments import LARGEST_FACTOR, check_number
from .longest import Longest

_PAPERS_KAPPA = 10.0
_PAPERS_KAPPA_TIMES_COST = 20.0  # κ times the mean cost, in the paper's experiment.
_KAPPA_LATITUDE = 100  # Within this factor of that product, the long-run cost hardly depends on κ.


class _Parameters(NamedTuple):
    costs: Array
    constants: Constants
    fades: Array
    tau: float
    gradient: Array  # Working memory for ∇h.
    search: Search


@helper
def _match(x: Array, chosen: Array, parameters: _Parameters) -> int:
    costs, constants, fades, tau, gradient, search = parameters
    workload = 0
    for i in range(len(x)):
        workload += search.xi[i] * x[i]
    gradient_at(x, workload, costs, search.xi, constants, fades, gradient)
    most_idleness = int(max(0.0, -workload - tau))
    return best_matching(x, gradient, most_idleness, chosen, search)


class HMWT(CompiledPolicy):
    """h-MaxWeight with threshold (h-MWT), the policy of Bušić and Meyn.

    It maximises u·∇h(x) over the feasible matchings u whose idleness I is at most max(0, −W − τ), by (29). So it keeps
    the bottleneck's supply for the bottleneck's demand until the workload W falls below −τ. On a complete graph there
    is nothing to hold back, and it matches all that it can.

    Args:
        model: A `Model`, a scenario's name, a model file or an environment.
        tau: The threshold τ, by default τ*. It moves the constraint alone: ĥ keeps τ*.
        beta: The constant β of the function h, which (36) to (38) define.
        kappa: The constant κ of h. It is per unit of cost: with every cost multiplied by u, κ/u makes the same
            decisions.
        theta: The constant θ of h.
        delta_plus: The constant δ₊ of h.

    Attributes:
        tau: The threshold in use.
        value: h, ∇h and ĥ, as `value.h(x)`, `value.gradient(x)` and `value.h_hat(w)`. None on a complete graph.

    Raises:
        ModelError: If `model` is a market.
        PolicyError: If a parameter is out of its range.

    Example:
        With three of each, it holds s2 back for d2. With ten of each, it lets d1 have some.

        >>> from gym_matching.baselines import HMWT
        >>> policy = HMWT("N", tau=6)
        >>> policy.match([[3, 0, 0, 3], [10, 0, 0, 10]]).tolist()
        [[0, 0, 0, 0], [4, 0, 0, 4]]
    """

    name = "h-mwt"
    model: Model
    value: ValueFunction | None

    def __init__(
        self,
        model: ModelLike,
        tau: float | None = None,
        beta: float = 2.0,
        kappa: float = _PAPERS_KAPPA,
        theta: float = 1.0,
        delta_plus: float = 0.01,
    ) -> None:
        super().__init__(as_slotted_model(model, "h-MWT", "greedy, longest or lp"))
        if tau is not None:
            check_number(tau, "tau")
        check_number(beta, "beta", least=sys.float_info.min)
        check_number(kappa, "kappa", least=sys.float_info.min, most=LARGEST_FACTOR)
        check_number(theta, "theta", least=1 / LARGEST_FACTOR)
        check_number(delta_plus, "delta_plus", least=1 / LARGEST_FACTOR)
        workload = bottleneck(self.model)
        if workload is None:
            self.value = None
            self.tau = 0.0 if tau is None else float(tau)
            return
        self.value = ValueFunction(self.model, beta, kappa, theta, delta_plus)
        self.tau = workload.tau_star if tau is None else float(tau)
        equivalent = _PAPERS_KAPPA_TIMES_COST / self.model.costs.mean()
        if kappa == _PAPERS_KAPPA and not 1 / _KAPPA_LATITUDE < kappa / equivalent < _KAPPA_LATITUDE:
            add_doubt(self, f"kappa is per unit of cost, and in this unit the paper's 10 is about {equivalent:.1g}")

    def why_unstable(self) -> str:
        """Past about β items, ∇h ranks queues by cost alone. So only the bottleneck's own set is protected."""
        if self.value is None:
            return ""
        if check_assumptions(self.model).a1:
            return "Theorem 2.6 assumes that beta and kappa are large enough, so try larger ones"
        return "the paper's assumption (A1) of one bottleneck fails here, and a larger beta may stabilise the others"

    def rule(self) -> Rule:
        if self.value is None:
            return Longest(self.model).rule()
        costs = self.model.costs
        value = self.value
        search = new_search(self.model.graph, costs.min(), value.workload.xi)
        parameters = _Parameters(costs, value.constants, value.fades, float(self.tau), np.empty(len(costs)), search)
        return StateRule(self.model.graph, _match, parameters)
