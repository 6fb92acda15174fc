"""`benchmark`: policies on the same arrivals, beside the baselines, the bounds and the optimum."""

import threading
from collections.abc import Iterable, Mapping
from typing import Any

from gym_matching.arguments import whole_number
from gym_matching.errors import PolicyError, TooManyStatesError
from gym_matching.exact.hindsight import Matching, best_matching
from gym_matching.exact.long_hindsight import Hindsight, long_hindsight
from gym_matching.exact.optima import stored_optimum
from gym_matching.interop.convert import PolicyLike, setting_of
from gym_matching.logs.lookup import as_log, refuse_window
from gym_matching.logs.reading.review import TimeLike, left_out
from gym_matching.lookup import ModelLike, as_market, require_markov
from gym_matching.model import AnyModel, Market
from gym_matching.model.log import ArrivalLog
from gym_matching.policy import Policy
from gym_matching.policy.compiled import compiled_rule
from gym_matching.policy.registry import PRETRAINED_AGENTS
from gym_matching.relaxations.bound import Bound, standard_bound
from gym_matching.relaxations.relaxation import relax
from gym_matching.reports.benchmark_table import Benchmark
from gym_matching.reports.entries import labelled_policies, merged, reference_label, standard_policies
from gym_matching.reports.log_table import LogBenchmark
from gym_matching.reports.market_tables import MarketBenchmark
from gym_matching.simulation.estimate import DEFAULT_STEPS, LEAST_STEPS, Estimate, evaluate
from gym_matching.simulation.replay import replay, schedule_of
from gym_matching.simulation.replays import usual_draws
from gym_matching.support import Progress, warn
from gym_matching.support.text import joined
from gym_matching.support.threads import in_threads, job_count, serial_algebra

_ROWS_PER_CORE = 3  # With fewer, one slow row would leave the other cores idle.
_CLEARLY = 3  # Half-widths.
_OPTIMUM_ROUNDING = 1e-4  # Shipped optima have four decimals.
_NETWORK_STEPS = 500_000  # On a model too large to solve, a network is asked in every slot. These take under a minute.


def _estimates(
    model: AnyModel, entries: dict[str, Policy], steps: dict[str, int], seed: int, jobs: int, progress: Progress | None
) -> dict[str, Estimate]:
    """With many rows of our own code, each core takes whole rows. The user's code runs in the calling thread alone."""
    done = dict.fromkeys(entries, 0.0)

    def score(label: str, own_jobs: int = 1) -> Estimate:
        def report(fraction: float) -> None:
            done[label] = fraction
            if progress and threading.current_thread() is caller:
                progress(sum(done.values()) / len(done))

        try:
            return evaluate(model, entries[label], steps[label], seed, progress=report, jobs=own_jobs)
        except PolicyError as error:
            raise error if label == entries[label].name else PolicyError(f"{label}: {error}") from None

    caller = threading.current_thread()
    ours = [label for label, policy in entries.items() if policy.verified_deterministic or compiled_rule(policy)]
    ours = ours if len(ours) >= _ROWS_PER_CORE * jobs else []
    # Filling a table of decisions holds the GIL, so those rows go to one end, with the slowest outermost.
    ours.sort(key=lambda label: (not entries[label].deterministic, compiled_rule(entries[label]) is not None))
    with serial_algebra():
        estimates = {label: score(label, jobs) for label in entries if label not in ours}
        estimates |= zip(ours, in_threads(score, ours, jobs), strict=True)
    if progress:
        progress(1.0)
    return {label: estimates[label] for label in entries}


def _hindsight(market: Market, log: ArrivalLog, seed: int) -> tuple[Matching | None, str]:
    """The hindsight optimum, and what a reader should know."""
    try:
        return best_matching(market, schedule_of(market, log, seed)), left_out(log)
    except TooManyStatesError as error:
        return None, joined(left_out(log), str(error))


def _nearer_hindsight(market: Market, bound: Bound, steps: int, seed: int) -> Hindsight | None:
    """Hindsight knows each deadline, which the fluid bound does not allow, so either can be the higher."""
    found = long_hindsight(market, steps, seed)
    return found if found is not None and found.mean - found.half_width > bound.value else None


def _refutation(bound: Bound, optimum: float | None, estimates: dict[str, Estimate]) -> str:
    """What costs clearly less than the bound. If that is tight, one interval in forty lies below it by chance."""
    most = {label: each.mean + _CLEARLY * each.half_width for label, each in estimates.items() if each.stable}
    if optimum is not None:
        most["the optimum"] = optimum + _OPTIMUM_ROUNDING * abs(optimum)
    return next((label for label, cost in most.items() if cost < bound.value), "")


def benchmark(
    model: ModelLike,
    policies: Mapping[str, PolicyLike] | PolicyLike = (),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    baselines: Iterable[str] | None = None,
    solve: bool = False,
    progress: Progress | None = None,
    jobs: int | None = None,
    waits: bool = False,
    log: Any = None,
    start: TimeLike = None,
    end: TimeLike = None,
    draws: int | None = None,
) -> Any:
    """Evaluate policies on the same arrivals.

    Args:
        policies: Your policies, as a mapping from labels or as a list.
        baselines: The names to show beside them. By default, every baseline and any shipped agent.
        solve: Compute the optimum, for a model that is not a scenario with a shipped one.
        jobs: The most cores to use, by default all. The result does not depend on it.
        waits: Print each class's mean waiting time too.
        log: For a market: replay this log in place of a simulation, beside its hindsight optimum. By default, the
            log of an environment that was made with one.
        start, end: Use the log's arrivals from `start` and before `end`.
        draws: How many seeds to replay the log with, from `seed` on. The default is 32, or down to 4 for a long log.

    Returns:
        A `Benchmark`, or with `log` a `LogBenchmark`.
    """
    setting = setting_of(model)
    model = setting.model
    log = setting.log if log is None else log
    if log is not None:
        log = as_log(log, as_market(model, "Replaying a log"), start, end)
        draws = usual_draws(len(log)) if draws is None else whole_number(draws, "draws", 1)
    elif draws is not None:
        raise ValueError("draws counts the replays of a log, and there is none. Give --log (log=), or leave it out.")
    else:
        refuse_window(start, end)
    if solve and log is None:
        require_markov(model, "solve")
    given = labelled_policies(policies or (), model if setting.env is None else setting.env)
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seed = whole_number(seed, "seed")
    jobs = job_count(jobs)
    names = [baselines] if isinstance(baselines, str) else baselines
    entries = merged(
        standard_policies(model) if names is None else labelled_policies(list(names), model), given, policies
    )
    notes = {label: policy.note for label, policy in entries.items()}
    classes = tuple(f"{side} {name}".lstrip() for side, name in zip(model.graph.sides, model.classes, strict=True))
    if log is not None and draws is not None:
        market = as_market(model, "Replaying a log")
        duration = log.duration(market.unit)
        matching, note = _hindsight(market, log, seed)
        hindsight, relaxed = (None, False) if matching is None else (matching.total_cost / duration, matching.relaxed)
        for name, given_too in ("steps", steps != DEFAULT_STEPS), ("solve", solve):
            note = joined(note, f"{name} plays no part over a log" * given_too)
        replays = {}
        for number, (label, policy) in enumerate(entries.items(), 1):
            replays[label] = [replay(market, policy, log, seed + draw) for draw in range(draws)]
            if progress:
                progress(number / len(entries))
        return LogBenchmark(
            market.name,
            log.name,
            hindsight,
            replays,
            notes,
            seed,
            classes,
            market.unit,
            note,
            waits,
            log.doubts,
            relaxed,
        )
    optimum = stored_optimum(model)
    lengths = dict.fromkeys(entries, steps)
    for label in PRETRAINED_AGENTS if names is None and optimum is None and steps > _NETWORK_STEPS else ():
        if label in entries and label not in given and not compiled_rule(entries[label]):
            lengths[label] = _NETWORK_STEPS
            notes[label] = joined(
                notes[label], f"slow here, so it ran {_NETWORK_STEPS:,} {model.step_name}s: name it for more"
            )
    if optimum is None and solve:
        from gym_matching.exact import optimum as solver

        optimum = solver.solve(model, jobs=jobs).cost
    estimates = _estimates(model, entries, lengths, seed, jobs, progress)
    bound = standard_bound(model)
    refuted = ""
    if witness := _refutation(bound, optimum, estimates):
        refuted = f"No bound is shown, because {witness} lies below the one that was found. That is a fault of ours."
        warn(refuted)
    table: dict[str, Any] = {"optimum": optimum, "policies": estimates, "notes": notes, "steps": steps, "seed": seed}
    table |= {"classes": classes, "show_waits": waits, "bound": None if refuted else bound, "note": refuted}
    if isinstance(model, Market):
        nearer = _nearer_hindsight(model, bound, steps, seed) if optimum is None else None
        return MarketBenchmark(model.name, None, reference=None, unit=model.unit, hindsight=nearer, **table)
    return Benchmark(model.name, relax(model), reference=reference_label(entries, model), **table)
