"""What `gym-matching solve` prints for each kind of model."""

from dataclasses import asdict
from functools import singledispatch
from typing import NamedTuple

from gym_matching.exact.optimum import Solution
from gym_matching.model import AnyModel, Market, Model
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.relaxation import Relaxation, relax
from gym_matching.reports.report import Summary
from gym_matching.support.text import figure

FORMAT_VERSION = 1


def summarise_solution(model: AnyModel, solution: Solution) -> Summary:
    """The cost that the solver found, beside the model's lower bounds."""
    bounds = _lower_bounds(model)
    document: dict[str, object] = {
        "version": FORMAT_VERSION,
        "model": model.name,
        "cost": solution.cost,
        "truncated_mass": solution.truncated_mass,
        "states": solution.states,
        "note": solution.note,
        "gamma": solution.gamma,
        "relaxation": None if bounds.relaxation is None else asdict(bounds.relaxation),
    }
    return Summary([f"{model.name}: {solution}\n{bounds.text}"], document)


class _LowerBounds(NamedTuple):
    text: str
    relaxation: Relaxation | None


@singledispatch
def _lower_bounds(model: AnyModel) -> _LowerBounds:
    raise NotImplementedError(f"There is no lower bound for a {model.kind}.")


@_lower_bounds.register
def _workload_bounds(model: Model) -> _LowerBounds:
    relaxation = relax(model)
    lower_bound = figure(relaxation.lower_bound, places=4)
    eta_hat = figure(relaxation.eta_hat, places=4)
    return _LowerBounds(f"lower_bound {lower_bound}, η̂* {eta_hat}", relaxation)


@_lower_bounds.register
def _fluid_bound(market: Market) -> _LowerBounds:
    return _LowerBounds(str(standard_bound(market)), None)
