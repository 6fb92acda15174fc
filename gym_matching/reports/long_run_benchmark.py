"""Comparing policies by their long-run costs: the simulations, and the bounds that they are measured against."""

import threading
from collections.abc import Mapping
from functools import singledispatch
from typing import NamedTuple

from gym_matching.errors import PolicyError
from gym_matching.exact.long_hindsight import Hindsight, long_hindsight
from gym_matching.exact.optima import stored_optimum
from gym_matching.model import AnyModel, Market, Model
from gym_matching.policy import Policy
from gym_matching.policy.adapters import ActionPolicy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.policy.registry import PRETRAINED_AGENTS
from gym_matching.relaxations.bound import Bound, standard_bound
from gym_matching.relaxations.relaxation import Relaxation, relax
from gym_matching.reports.benchmark_table import Benchmark
from gym_matching.reports.class_tables import class_labels
from gym_matching.reports.entries import Entries, reference_label
from gym_matching.reports.market_tables import MarketBenchmark
from gym_matching.simulation.evaluation import DEFAULT_STEPS, Estimate, evaluate
from gym_matching.simulation.shortened import evaluate_or_shorten
from gym_matching.support import Progress
from gym_matching.support.text import joined
from gym_matching.support.threads import in_threads, single_threaded_blas

# The fewest rows for each core at which cores take whole rows. With fewer, one slow row leaves the other cores idle.
_ROWS_PER_CORE = 3
# On a model that is too large to solve, a neural network is called in every step. This many take under a minute.
_NETWORK_STEPS = 500_000


def benchmark_long_run(
    model: AnyModel,
    entries: Entries,
    *,
    steps: int,
    seed: int,
    solve: bool,
    waits: bool,
    progress: Progress | None,
    jobs: int,
) -> Benchmark:
    """Estimate each policy's long-run cost on the same arrivals, and gather the costs to compare it with."""
    optimum = stored_optimum(model)
    notes = entries.notes()
    run_lengths = dict.fromkeys(entries.policies, steps)
    if optimum is None and steps > _NETWORK_STEPS:
        shortened = (
            f"slow on this model, so it ran {_NETWORK_STEPS:,} {model.step_name}s: ask for it by name to run more"
        )
        for label in _unrequested_networks(entries):
            run_lengths[label] = _NETWORK_STEPS
            notes[label] = joined(notes[label], shortened)

    note = ""
    if optimum is None and solve:
        from gym_matching.exact import optimum as solver  # Most tables need no solver, which is slow to import.

        solution = solver.solve(model, jobs=jobs)
        optimum = solution.cost
        note = f"the optimum is in doubt: {solution.note}" if solution.note else ""

    estimates = _estimate_all(model, entries.policies, run_lengths, seed, jobs, progress)

    bound = standard_bound(model)
    specifics = _specifics_of_kind(model, _Comparison(entries.policies, optimum, bound, steps, seed))
    return specifics.table_class(
        model=model.name,
        relaxation=specifics.relaxation,
        optimum=optimum,
        policies=estimates,
        notes=notes,
        steps=steps,
        seed=seed,
        reference=specifics.reference,
        classes=class_labels(model),
        show_waits=waits,
        bound=bound,
        unit=model.unit,
        hindsight=specifics.hindsight,
        note=note,
    )


def _unrequested_networks(entries: Entries) -> list[str]:
    """The pretrained agents that are in the table by default, and that have no compiled rule."""
    pretrained = [label for label in PRETRAINED_AGENTS if label in entries.unrequested]
    return [label for label in pretrained if not compiled_rule(entries.policies[label])]


def _rows_for_worker_threads(policies: Mapping[str, Policy], jobs: int) -> list[str]:
    """The rows that each run whole on one core. The user's own code never does: it stays in the calling thread."""
    labels = [label for label, policy in policies.items() if policy.verified_deterministic or compiled_rule(policy)]
    if len(labels) < _ROWS_PER_CORE * jobs:
        return []

    def position(label: str) -> tuple[bool, bool]:
        """Caching decisions holds the GIL, so those rows go to one end of the list, with the slowest outermost."""
        policy = policies[label]
        return not policy.deterministic, compiled_rule(policy) is not None

    return sorted(labels, key=position)


def _estimate_all(
    model: AnyModel,
    policies: Mapping[str, Policy],
    run_lengths: Mapping[str, int],
    seed: int,
    jobs: int,
    progress: Progress | None,
) -> dict[str, Estimate]:
    """Each policy's estimate, in the order of `policies`. Only the calling thread calls `progress`."""
    calling_thread = threading.current_thread()
    fractions_done = dict.fromkeys(policies, 0.0)

    def estimate(label: str, cores: int = 1) -> Estimate:
        def record_progress(fraction: float) -> None:
            fractions_done[label] = fraction
            if progress and threading.current_thread() is calling_thread:
                progress(sum(fractions_done.values()) / len(fractions_done))

        policy = policies[label]
        may_shorten = isinstance(policy, ActionPolicy) and run_lengths[label] == DEFAULT_STEPS
        run = evaluate_or_shorten if may_shorten else evaluate
        try:
            result = run(model, policy, run_lengths[label], seed, progress=record_progress, jobs=cores)
        except PolicyError as error:
            if label == policy.name:
                raise
            raise PolicyError(f"{label}: {error}") from None
        record_progress(1.0)  # An unstable policy stops early.
        return result

    threaded = _rows_for_worker_threads(policies, jobs)
    with single_threaded_blas():
        estimates = {label: estimate(label, jobs) for label in policies if label not in threaded}
        estimates.update(zip(threaded, in_threads(estimate, threaded, jobs), strict=True))
    if progress:
        progress(1.0)
    return {label: estimates[label] for label in policies}


class _Comparison(NamedTuple):
    """What is known for either kind of model."""

    policies: Mapping[str, Policy]
    optimum: float | None
    bound: Bound
    steps: int
    seed: int


class _Specifics(NamedTuple):
    """What depends on the kind of model: the class of its table, and the fields that only this kind fills."""

    table_class: type[Benchmark]
    relaxation: Relaxation | None = None
    reference: str | None = None
    hindsight: Hindsight | None = None


@singledispatch
def _specifics_of_kind(model: AnyModel, comparison: _Comparison) -> _Specifics:
    raise NotImplementedError(f"There is no benchmark table for a {model.kind}.")


@_specifics_of_kind.register
def _specifics_of_model(model: Model, comparison: _Comparison) -> _Specifics:
    return _Specifics(Benchmark, relaxation=relax(model), reference=reference_label(comparison.policies, model))


@_specifics_of_kind.register
def _specifics_of_market(market: Market, comparison: _Comparison) -> _Specifics:
    if comparison.optimum is not None:
        return _Specifics(MarketBenchmark)
    # The hindsight optimum knows each deadline, which the fluid bound does not allow, so either can be the higher.
    hindsight = long_hindsight(market, comparison.steps, comparison.seed)
    if hindsight is not None and hindsight.mean - hindsight.half_width > comparison.bound.value:
        return _Specifics(MarketBenchmark, hindsight=hindsight)
    return _Specifics(MarketBenchmark)
