"""`relax`: the bounds and the threshold that the workload relaxation gives."""

import math
from dataclasses import dataclass

from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.relaxations.workload import bottleneck, bounding_workloads
from gym_matching.support.results import Result
from gym_matching.support.text import braces, figure, wrapped


@dataclass(frozen=True)
class Relaxation(Result):
    """The result of `relax`: the workload relaxation at a model's bottleneck.

    A complete graph has no bottleneck. There `delta` is infinite, `lower_bound` equals `arrival_cost`, and the other
    numbers are 0. Numbers in parentheses are the paper's equations.

    Attributes:
        bottleneck: The class names of the demand set D with the least drift δ.
        delta: The downward drift δ of that set's workload, per slot.
        variance: The variance σ² of the workload's change in one slot.
        c_plus: The slope c̄₊ of the effective cost (17): the least cost of one unit of positive workload.
        c_minus: The slope c̄₋ of the effective cost: the least cost of one unit of negative workload.
        tau_star: The threshold τ* (20), which is the diffusion approximation of the best threshold.
        eta_diffusion: The diffusion approximation η̂** (32) of the optimal cost. It is not a bound.
        eta_hat: The relaxation's exact optimal cost η̂*, which is the paper's lower bound.
        lower_bound: A sharper bound, which is not in the paper: c·α plus the largest, over single workloads, of the
            least mean c·Q that the workload allows.
        arrival_cost: The cost c·α of one slot's arrivals, by which the mean of c·X exceeds the mean of c·Q.

    Example:
        >>> import gym_matching as gm
        >>> relaxation = gm.relax("W")
        >>> relaxation.bottleneck
        ('d1',)
        >>> round(relaxation.delta, 2), round(relaxation.tau_star, 2)
        (0.07, 4.43)
    """

    bottleneck: tuple[str, ...]
    delta: float
    variance: float
    c_plus: float
    c_minus: float
    tau_star: float
    eta_diffusion: float
    eta_hat: float
    lower_bound: float
    arrival_cost: float

    def __str__(self) -> str:
        eta_hat = figure(self.eta_hat)
        lower_bound = figure(self.lower_bound)
        bounds = f"η̂* = {eta_hat}, lower_bound = {lower_bound}, c·α = {self.arrival_cost:.4g}"
        if not self.bottleneck:
            return wrapped(f"no bottleneck: the graph is complete\n{bounds}")
        return wrapped(
            f"bottleneck {braces(self.bottleneck)}: δ = {self.delta:.4g}, σ² = {self.variance:.4g}, "
            f"c̄₊ = {self.c_plus:g}, c̄₋ = {self.c_minus:g}, τ* = {self.tau_star:.3f}\n"
            f"η̂** = {figure(self.eta_diffusion)}, {bounds}"
        )


def relax(model: ModelLike) -> Relaxation:
    """Solve the paper's workload relaxation, which gives a lower bound on the optimal cost and a threshold.

    Args:
        model: A `Model`, a scenario's name or environment id, a model file's path, or an environment.

    Returns:
        The bottleneck, its drift and threshold, and the lower bounds.

    Raises:
        ModelError: The model is a `Market`, which has no workloads. `bound` gives its fluid bound.

    Example:
        >>> import gym_matching as gm
        >>> round(gm.relax("N").lower_bound, 3)
        17.699
    """
    model = as_slotted_model(model, "The workload relaxation", "gm.bound, which gives its fluid bound")
    arrival_cost = float(model.costs @ model.rates)
    workload = bottleneck(model)
    if workload is None:
        return Relaxation(
            bottleneck=(),
            delta=math.inf,
            variance=0.0,
            c_plus=0.0,
            c_minus=0.0,
            tau_star=0.0,
            eta_diffusion=0.0,
            eta_hat=0.0,
            lower_bound=arrival_cost,
            arrival_cost=arrival_cost,
        )
    queue_cost = max(each.least_queue_cost() for each in bounding_workloads(model))
    return Relaxation(
        bottleneck=workload.names,
        delta=workload.delta,
        variance=workload.variance,
        c_plus=workload.c_plus,
        c_minus=workload.c_minus,
        tau_star=workload.tau_star,
        eta_diffusion=workload.eta_diffusion,
        eta_hat=workload.eta_hat(),
        lower_bound=arrival_cost + queue_cost,
        arrival_cost=arrival_cost,
    )
