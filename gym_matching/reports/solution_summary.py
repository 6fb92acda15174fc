"""What `gym-matching solve` prints for each kind of model."""

import math
from dataclasses import asdict, replace
from functools import singledispatch
from typing import NamedTuple

from gym_matching.exact.optimum import Solution
from gym_matching.model import AnyModel, Market, Model
from gym_matching.relaxations.bound import standard_bound
from gym_matching.relaxations.relaxation import Relaxation, relax
from gym_matching.reports.bounds_text import workload_bounds_text
from gym_matching.reports.contradictions import lies_below, withheld
from gym_matching.reports.report import Summary, warning_lines
from gym_matching.support.text import sentences

FORMAT_VERSION = 1


def summarise_solution(model: AnyModel, solution: Solution) -> Summary:
    """The cost that the solver found, beside the model's lower bounds unless it contradicts them."""
    bounds = _lower_bounds(model)
    if lies_below(solution.cost, bounds.highest, model):
        note = withheld("the lower bound", "the cost of the solver's policy")
        bounds = _LowerBounds("", -math.inf, None, note)
    warnings = solution.warnings + sentences(bounds.note)
    document: dict[str, object] = {
        "version": FORMAT_VERSION,
        "model": model.name,
        "cost": solution.cost,
        "truncated_mass": solution.truncated_mass,
        "states": solution.states,
        "note": solution.note,
        "warnings": warnings,
        "gamma": solution.gamma,
        "relaxation": None if bounds.relaxation is None else asdict(bounds.relaxation),
    }
    lines = [f"{model.name}: {replace(solution, note='')}", bounds.text, *warning_lines(warnings)]
    return Summary(["\n".join(line for line in lines if line)], document)


class _LowerBounds(NamedTuple):
    text: str
    highest: float
    relaxation: Relaxation | None
    note: str


@singledispatch
def _lower_bounds(model: AnyModel) -> _LowerBounds:
    raise NotImplementedError(f"There is no lower bound for a {model.kind}.")


@_lower_bounds.register
def _workload_bounds(model: Model) -> _LowerBounds:
    relaxation = relax(model)
    text = f"lower bounds: {workload_bounds_text(relaxation, places=4)}"
    highest = max(relaxation.lower_bound, relaxation.eta_hat)
    return _LowerBounds(text, highest, relaxation, relaxation.note)


@_lower_bounds.register
def _fluid_bound(market: Market) -> _LowerBounds:
    bound = standard_bound(market)
    return _LowerBounds(str(replace(bound, note="")), bound.value, None, bound.note)
