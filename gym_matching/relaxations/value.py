"""The paper's approximate value function h (38) and its gradient (39).

h(x) = ĥ(w) + κ [c(x̃) − c̄(w̃)]², with w = ξ·x. The first term prices the workload. The second pulls
the queues towards the cheapest state with that workload. The smoothing (37), x̃ = x − β(1 − exp(−x/β)), makes
that term flat near empty queues.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gym_matching.errors import ModelError, PolicyError
from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.relaxations.workload import bottleneck
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_TABULATED = 512  # The smoothing's slope is tabulated below this length. Longer queues are rare enough to compute.


class Constants(NamedTuple):
    """What the compiled gradient needs."""

    a_plus: float
    b_plus: float
    a_minus: float
    b_minus: float
    d_minus: float
    scale: float
    tau_star: float
    c_plus: float
    c_minus: float
    beta: float
    kappa: float
    theta: float
    delta_plus: float


@helper
def _smoothing_slope(size: float, beta: float, fades: Array) -> float:
    """1 − exp(−size/β), the slope of the smoothing (37). `fades` holds its values at the first integers."""
    return fades[int(size)] if 0 <= size < len(fades) else -math.expm1(-size / beta)


@helper
def gradient_at(x: Array, w: float, costs: Array, xi: Array, k: Constants, fades: Array, gradient: Array) -> None:
    """Write ∇h(x), for w = ξ·x. `fades` is a table of `_smoothing_slope`, and must be empty unless x is integer."""
    # The slope of ĥ, from (35) and (36).
    if w >= 0:
        slope = 2 * k.a_plus * w + k.b_plus
    elif w >= -k.tau_star:
        slope = 2 * k.a_minus * w + k.b_minus + k.d_minus / k.scale * math.exp(w / k.scale)
    else:
        depth = w + k.tau_star
        slope = k.c_minus / k.delta_plus * (depth - math.expm1(k.theta * depth) / k.theta)
    # The gap c(x̃) − c̄(w̃). Meanwhile `gradient` holds the gradient of c(x̃).
    effective = k.c_plus if w >= 0 else -k.c_minus
    workload_slope = _smoothing_slope(abs(w), k.beta, fades)
    gap = -abs(effective) * (abs(w) - k.beta * workload_slope)
    for i in range(len(x)):
        gradient[i] = costs[i] * _smoothing_slope(x[i], k.beta, fades)
        gap += costs[i] * x[i] - k.beta * gradient[i]
    for i in range(len(x)):
        gradient[i] = slope * xi[i] + 2 * k.kappa * gap * (gradient[i] - effective * workload_slope * xi[i])


@jit
def _gradients(states: Array, workloads: Array, costs: Array, xi: Array, k: Constants, gradients: Array) -> None:
    no_table = workloads[:0]  # These states need not be integer.
    for row in range(len(states)):
        gradient_at(states[row], workloads[row], costs, xi, k, no_table, gradients[row])


class ValueFunction:
    """h, ∇h and ĥ at a model's bottleneck, with the constants β, κ, θ and δ₊ of section 3."""

    def __init__(
        self,
        model: ModelLike,
        beta: float = 2.0,
        kappa: float = 10.0,
        theta: float = 1.0,
        delta_plus: float = 0.01,
    ) -> None:
        given = {"beta": beta, "kappa": kappa, "theta": theta, "delta_plus": delta_plus}
        for name, value in given.items():
            if not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise PolicyError(f"{name} must be a finite number above zero, not {value!r}.")
        self.model = as_slotted_model(model, "h", "gm.solve")
        workload = bottleneck(self.model)
        if workload is None:
            raise ModelError("A complete graph has no bottleneck, so h is not defined. Make every feasible match.")
        self.workload = workload
        self.constants = Constants(
            **workload.coefficients._asdict(),
            scale=workload.scale,
            tau_star=workload.tau_star,
            c_plus=workload.c_plus,
            c_minus=workload.c_minus,
            beta=float(beta),
            kappa=float(kappa),
            theta=float(theta),
            delta_plus=float(delta_plus),
        )
        self.fades = np.array([-math.expm1(-size / beta) for size in range(_TABULATED)])

    def h_hat(self, workload: ArrayLike) -> Array:
        """ĥ: (35) down to −τ*, and (36) below."""
        k = self.constants
        depth = np.minimum(np.asarray(workload) + k.tau_star, 0)
        tail = depth**2 / 2 + depth / k.theta - np.expm1(k.theta * depth) / k.theta**2
        return self.workload.value(workload) + k.c_minus / k.delta_plus * tail

    def h(self, x: ArrayLike) -> Array:
        """h (38) at one state or at each of many."""
        k = self.constants
        states = np.asarray(x, dtype=np.float64)
        w = states @ self.workload.xi

        def smoothed(size: Array) -> Array:
            return size + k.beta * np.expm1(-size / k.beta)

        gap = smoothed(states) @ self.model.costs - np.where(w >= 0, k.c_plus, k.c_minus) * smoothed(abs(w))
        return self.h_hat(w) + k.kappa * gap**2

    def gradient(self, x: ArrayLike) -> Array:
        """∇h (39), in the shape of `x`."""
        states = np.array(x, dtype=np.float64, ndmin=2)
        xi = self.workload.xi
        if states.ndim != 2 or states.shape[1] != len(xi):
            raise PolicyError(f"A state of {self.model.name} has {len(xi)} counts, not the shape {np.shape(x)}.")
        gradients = np.empty_like(states)
        _gradients(states, states @ xi, self.model.costs, xi, self.constants, gradients)
        return gradients.reshape(np.shape(x))
