"""h-MaxWeight with threshold, the paper's policy."""

import math
from numbers import Real

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.errors import PolicyError
from gym_matching.files.lookup import ModelLike
from gym_matching.model.actions.search import best_matching
from gym_matching.workload.process import bottleneck
from gym_matching.workload.value import Constants, ValueFunction, gradient_at

from ._compiled import CompiledPolicy, open_slot, remove
from .longest import Longest


@jit
def _run(
    states: Array,
    demand: Array,
    supply: Array,
    edges: Array,
    ends: Array,
    costs: Array,
    xi: Array,
    k: Constants,
    tau: float,
) -> None:
    gradient, cross = np.empty(len(costs)), xi[ends[:, 0]] + xi[ends[:, 1]] < 0
    for slot in range(len(edges)):
        x = open_slot(states, demand, supply, slot)
        w = 0.0
        for i in range(len(x)):
            w += xi[i] * x[i]
        gradient_at(x, w, costs, xi, k, gradient)
        best_matching(x, gradient, ends, cross, int(max(0.0, -w - tau)), edges[slot])
        remove(x, ends, edges, slot)


class HMWT(CompiledPolicy):
    """Maximise u·∇h(x) over feasible matchings with idleness I ≤ max(0, −W − τ) (29).

    On a complete graph there is nothing to hold back, and it matches all that it can.

    Args:
        tau: The threshold τ, by default τ*. It moves the constraint alone: ĥ keeps τ*.
        beta, kappa, theta, delta_plus: The constants β, κ, θ and δ₊ of h (36) to (38).

    Attributes:
        value: h, ∇h and ĥ, as `value.h(x)`, `value.gradient(x)` and `value.h_hat(w)`.
    """

    name = "h-mwt"

    def __init__(
        self,
        model: ModelLike,
        tau: float | None = None,
        beta: float = 2.0,
        kappa: float = 10.0,
        theta: float = 1.0,
        delta_plus: float = 0.01,
    ) -> None:
        super().__init__(model)
        if tau is not None and (not isinstance(tau, Real) or not 0 <= float(tau) < math.inf):
            raise PolicyError(f"tau must be a finite number, zero or more, not {tau!r}.")
        workload = bottleneck(self.model)
        self.value = ValueFunction(self.model, beta, kappa, theta, delta_plus) if workload else None
        self.tau = float(tau) if tau is not None else workload.tau_star if workload else 0.0

    def _run(self, states: Array, demand: Array, supply: Array, edges: Array) -> None:
        if self.value is None:
            Longest(self.model)._run(states, demand, supply, edges)
        else:
            xi, constants = self.value.workload.xi, self.value.constants
            _run(states, demand, supply, edges, self.model.ends, self.model.costs, xi, constants, self.tau)
