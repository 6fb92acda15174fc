"""`relax`: the bounds and the threshold that the workload relaxation gives."""

import math
from dataclasses import dataclass

from gym_matching.lookup import ModelLike, as_slotted_model
from gym_matching.model.stability.cuts import LISTED_CLASSES
from gym_matching.relaxations.workload import Workload, bottleneck, examined_sets
from gym_matching.support.text import braces, figure, wrapped


@dataclass(frozen=True)
class Relaxation:
    """The relaxation at the bottleneck. A complete graph has none: there δ is infinite and η̂* is 0.

    Attributes:
        bottleneck: The names of the demand set D of least δ.
        delta, variance: δ and σ², the downward drift and the variance of the workload.
        c_plus, c_minus: The slopes c̄± of the effective cost (17).
        tau_star: The threshold τ* (20).
        eta_diffusion: η̂** (32), an approximation and not a bound.
        eta_hat: η̂*, the relaxation's exact optimum and the paper's lower bound.
        lower_bound: A sharper bound: c·α plus the least mean c·Q that any one workload allows.
        arrival_cost: c·α, by which the mean of c·X exceeds the mean of c·Q.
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
    """Solve the workload relaxation of a model."""
    model = as_slotted_model(model, "The workload relaxation", "gm.bound, which gives its fluid bound")
    arrival_cost = float(model.costs @ model.rates)
    workload = bottleneck(model)
    if workload is None:
        return Relaxation((), math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, arrival_cost, arrival_cost)
    sets = examined_sets(model) if len(model.demand) <= LISTED_CLASSES else model.cuts[:1]
    queue_cost = max(Workload(model, found.demand).least_queue_cost() for found in sets)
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
