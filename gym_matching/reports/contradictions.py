"""Checking the numbers of a result against each other, and withholding those that another one contradicts.

No policy costs less than the optimum, and neither costs less than a lower bound. These numbers are computed by
independent methods, so a breach of that order shows that one of them is wrong.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.reports.benchmark_table import Benchmark
from gym_matching.reports.diagnosis import Diagnosis
from gym_matching.reports.log_table import LogBenchmark
from gym_matching.simulation.evaluation import Estimate
from gym_matching.support import warn
from gym_matching.support.text import joined, sentence

# How many half-widths apart two numbers must lie. One would not do: where a bound is tight, one interval in forty lies
# below it by chance.
_REFUTING_HALF_WIDTHS = 3
# The relative error to allow in a computed cost. Stored optima have four decimals.
_RELATIVE_ERROR = 1e-4
# The error to allow in a cost near zero, as a share of the model's smallest price.
_ERROR_NEAR_ZERO = 1e-6
# The relative error to allow in the hindsight optimum of a log, which is a sum of the same prices as a replay's cost.
_HINDSIGHT_ERROR = 1e-6


def lies_below(cost: float, floor: float, model: AnyModel, relative_error: float = _RELATIVE_ERROR) -> bool:
    """Whether `cost` is less than `floor` by more than the error of computing them."""
    prices = np.abs(model.dynamics.prices)
    smallest_price = min(prices[prices > 0], default=1.0)
    return bool(cost + relative_error * abs(floor) + _ERROR_NEAR_ZERO * smallest_price < floor)


def withheld(what: str, below: str) -> str:
    """The clause that says why `what` is missing from a result."""
    return f"{what} is not shown, because {below} lies below the one that was computed"


def highest_cost(estimate: Estimate) -> float:
    """The most that the true cost can plausibly be."""
    return estimate.mean + _REFUTING_HALF_WIDTHS * estimate.half_width


def _other_problem_note(labels: Sequence[str]) -> str:
    if not labels:
        return ""
    return (
        f"these numbers do not all describe the same problem: a wrapper changed it for {', '.join(labels)}, while the "
        "baselines, the bounds and the optimum are those of the model without wrappers, so no gap between them is shown"
    )


def _lower_bounds(table: Benchmark) -> list[float]:
    bounds = [] if table.bound is None else [table.bound.value]
    if table.relaxation is not None:
        bounds += [table.relaxation.lower_bound, table.relaxation.eta_hat]
    return bounds


def _withholding(table: Benchmark, what: str, below: str) -> Benchmark:
    """The table with a note and a Python warning that `what` is withheld."""
    clause = withheld(what, below)
    warn(f"On {table.model}, {clause}.")
    return replace(table, note=joined(table.note, clause))


def _without_floors_above(table: Benchmark, cost: float, name: str, model: AnyModel) -> Benchmark:
    """The table without the optimum and the bounds that lie above `cost`, which is called `name`."""
    if table.optimum is not None and lies_below(cost, table.optimum, model):
        table = replace(_withholding(table, "the optimum", name), optimum=None)
    if table.bound is not None and lies_below(cost, table.bound.value, model):
        table = replace(_withholding(table, "the lower bound", name), bound=None)
    relaxation = table.relaxation
    if relaxation is not None and lies_below(cost, max(relaxation.lower_bound, relaxation.eta_hat), model):
        table = replace(_withholding(table, "the workload relaxation's bound", name), relaxation=None)
    if (hindsight := table.hindsight) is not None:
        lowest = hindsight.mean - _REFUTING_HALF_WIDTHS * hindsight.half_width
        if lies_below(cost, lowest, model):
            table = replace(_withholding(table, "the hindsight optimum", name), hindsight=None)
    return table


def _is_itself_in_doubt(estimate: Estimate, table: Benchmark, model: AnyModel) -> bool:
    """Whether an estimate lies below the optimum or a bound, and is more likely to be wrong than they are.

    That is so if it has doubts of its own, or if the optimum and a bound both contradict it.
    """
    cost = highest_cost(estimate)
    below_optimum = table.optimum is not None and lies_below(cost, table.optimum, model)
    below_bound = any(lies_below(cost, bound, model) for bound in _lower_bounds(table))
    if estimate.warnings:
        return below_optimum or below_bound
    return below_optimum and below_bound


def _without_gaps(table: Benchmark, label: str) -> Benchmark:
    estimate = table.policies[label]
    clause = "its cost lies below the least that is possible in the long run, so it is not compared with the others"
    policies = table.policies | {label: replace(estimate, note=joined(estimate.note, clause))}
    return replace(table, policies=policies, not_compared=table.not_compared | {label})


def consistent_table(table: Benchmark, model: AnyModel) -> Benchmark:
    """The table without the numbers that others contradict, and without the gaps between different problems."""
    behind_wrappers = [label for label, each in table.policies.items() if each.faced_another_problem]
    note = joined(table.note, _other_problem_note(behind_wrappers))
    table = replace(table, not_compared=frozenset(behind_wrappers), note=note)
    if table.optimum is not None:
        # The optimum is the exact cost of a policy, so it can be too high, but not too low.
        table = _without_floors_above(table, table.optimum, "the optimum", model)
    estimates = {label: each for label, each in table.policies.items() if label not in behind_wrappers}
    # The estimates with no doubts come first, so that a wrong bound is gone before it can discredit the others.
    for label in sorted(estimates, key=lambda label: bool(estimates[label].warnings)):
        estimate = estimates[label]
        if _is_itself_in_doubt(estimate, table, model):
            table = _without_gaps(table, label)
        elif estimate.stable:
            table = _without_floors_above(table, highest_cost(estimate), f"the cost of {label}", model)
    return table


def consistent_diagnosis(diagnosis: Diagnosis) -> Diagnosis:
    """The diagnosis with no negative regret: without its optimum and mistakes, if a policy costs clearly less."""
    if diagnosis.optimum is None:
        return diagnosis
    costs = {"the policy's cost": diagnosis.cost, "the cost of the discounted optimum": diagnosis.discount_cost}
    for name, cost in costs.items():
        if cost is not None and lies_below(cost, diagnosis.optimum, diagnosis.model):
            doubts = (*diagnosis.doubts, sentence(withheld("the optimum", name)))
            # An unstable policy's mistakes were found without the optimum.
            mistakes = () if diagnosis.stable else diagnosis.mistakes
            return replace(diagnosis, optimum=None, mistakes=mistakes, profile=None, doubts=doubts)
    return replace(diagnosis, optimum=min(diagnosis.optimum, diagnosis.cost))


def consistent_log_table(table: LogBenchmark, market: AnyModel) -> LogBenchmark:
    """As `consistent_table`, over a log. The hindsight optimum and its first replays have the same deadlines."""
    behind_wrappers = [
        label for label, replays in table.replays.items() if any(each.faced_another_problem for each in replays)
    ]
    note = joined(table.note, _other_problem_note(behind_wrappers))
    table = replace(table, not_compared=frozenset(behind_wrappers), note=note)
    for label, replay in table.policies.items():
        if table.hindsight is None or label in behind_wrappers:
            continue
        if lies_below(replay.cost, table.hindsight, market, _HINDSIGHT_ERROR):
            clause = withheld("the hindsight optimum", f"the cost of {label}")
            warn(f"On {table.model}, {clause}.")
            return replace(table, hindsight=None, note=joined(note, clause))
    return table
