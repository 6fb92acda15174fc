"""`benchmark`: it checks its arguments, and then compares the policies either in the long run or over a log."""

from collections.abc import Iterable
from dataclasses import replace
from typing import overload

from gym_matching.arguments import whole_number
from gym_matching.interop.convert import evaluation_target
from gym_matching.logs.lookup import as_log, refuse_window
from gym_matching.logs.reading.review import TimeLike
from gym_matching.logs.sources import LogLike
from gym_matching.lookup import ModelLike, as_market, require_markov
from gym_matching.reports.benchmark_table import Benchmark
from gym_matching.reports.contradictions import consistent_log_table, consistent_table
from gym_matching.reports.entries import PoliciesLike, choose_entries, labelled_policies, model_title
from gym_matching.reports.log_benchmark import benchmark_over_log
from gym_matching.reports.log_table import LogBenchmark
from gym_matching.reports.long_run_benchmark import benchmark_long_run
from gym_matching.reports.next_step import functions_for
from gym_matching.simulation.evaluation import DEFAULT_STEPS, LEAST_STEPS
from gym_matching.simulation.replays import default_draws
from gym_matching.support import Progress
from gym_matching.support.threads import job_count


@overload
def benchmark(
    model: ModelLike,
    policies: PoliciesLike = ...,
    steps: int = ...,
    seed: int = ...,
    *,
    baselines: Iterable[str] | None = ...,
    solve: bool = ...,
    progress: Progress | None = ...,
    jobs: int | None = ...,
    waits: bool = ...,
    log: None = ...,
) -> Benchmark: ...


@overload
def benchmark(
    model: ModelLike,
    policies: PoliciesLike = ...,
    steps: int = ...,
    seed: int = ...,
    *,
    baselines: Iterable[str] | None = ...,
    solve: bool = ...,
    progress: Progress | None = ...,
    jobs: int | None = ...,
    waits: bool = ...,
    log: LogLike,
    start: TimeLike = ...,
    end: TimeLike = ...,
    draws: int | None = ...,
) -> LogBenchmark: ...


@overload
def benchmark(
    model: ModelLike,
    policies: PoliciesLike = ...,
    steps: int = ...,
    seed: int = ...,
    *,
    baselines: Iterable[str] | None = ...,
    solve: bool = ...,
    progress: Progress | None = ...,
    jobs: int | None = ...,
    waits: bool = ...,
    log: LogLike | None = ...,
    start: TimeLike = ...,
    end: TimeLike = ...,
    draws: int | None = ...,
) -> Benchmark | LogBenchmark: ...


def benchmark(
    model: ModelLike,
    policies: PoliciesLike = (),
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    *,
    baselines: Iterable[str] | None = None,
    solve: bool = False,
    progress: Progress | None = None,
    jobs: int | None = None,
    waits: bool = False,
    log: LogLike | None = None,
    start: TimeLike = None,
    end: TimeLike = None,
    draws: int | None = None,
) -> Benchmark | LogBenchmark:
    """Compare policies on the same arrivals, beside the baselines, a lower bound and the optimum.

    Without a log, each policy's long-run cost is estimated as in `evaluate`. With a log, each policy is run over it
    as in `replay`, and compared with the least cost that was possible in hindsight.

    Args:
        model: A `Model`, a `Market`, a scenario's name, a model file's path or an environment. Functions and
            Stable-Baselines3 models act through an environment's wrappers.
        policies: Your own policies: a mapping from labels to policies, a list, or one policy. Each is anything that
            `as_policy` takes. If one of your labels is a baseline's name, your row keeps it, and the baseline gets a
            label such as "h-mwt (baseline)".
        steps: The slots, or a market's arrivals, to simulate for each policy. On a model with no stored optimum, a
            pretrained neural network that you did not ask for runs at most 500,000. With the default, an agent that
            visits very many states runs 100,000, and a warning says so. It is not used with a log.
        seed: Fixes the arrivals. With a log, it is the first of the seeds.
        baselines: The names of the policies to show beside yours. The default is every baseline, and every agent
            that is pretrained for the model.
        solve: Whether to compute the optimum if none is stored. The small scenarios have a stored one. Without an
            optimum, the last column is the gap to the lower bound. It is not used with a log.
        progress: Called now and then with the fraction of the work that is done.
        jobs: The most cores to use, by default all. The result does not depend on it.
        waits: Whether to print the mean waiting time of every class under every policy.
        log: For a market, a log to replay: what `read_log` returns, a path or a data frame. The default is the log
            of an environment that was made with `log=`.
        start: Use the log's arrivals from this time on.
        end: Use the log's arrivals before this time.
        draws: How many seeds to replay the log with. The default is 32, or as few as 4 for a long log.

    Returns:
        A `Benchmark`, or a `LogBenchmark` if there is a log. A type checker cannot see the log inside an environment,
        so pass `log` too if it should know which.

    Raises:
        ModelError: The model is not valid, a log is given for a model that is not a market, or `solve` is asked of a
            market with a period or with patience that is not exponential.
        PolicyError: A policy cannot be built for this model, or makes a match that is not feasible.
        TooManyStatesError: `solve` is true, and the model is too large to solve.
        ValueError: A number is out of range, or `start`, `end` or `draws` is given without a log.

    Example:
        >>> import gym_matching as gm
        >>> table = gm.benchmark("N", {"mine": "h-mwt:tau=3"}, steps=100_000, baselines=["h-mwt"], jobs=1)
        >>> round(table["mine"].mean, 1), round(table["h-mwt"].mean, 1), round(table.optimum, 1)
        (18.9, 17.7, 17.7)
    """
    target = evaluation_target(model)
    if log is None:
        log = target.log
    if log is None:
        if draws is not None:
            raise ValueError(
                "draws counts the replays of a log, and there is none. Give --log (log=), or leave it out."
            )
        refuse_window(start, end)
        if solve:
            require_markov(target.model, "solve")
        arrivals = None
    else:
        market = as_market(target.model, "Replaying a log")
        arrivals = as_log(log, market, start, end)
        draws = default_draws(len(arrivals)) if draws is None else whole_number(draws, "draws", 1)

    policies = policies or ()
    own = labelled_policies(policies, target.model if target.env is None else target.env)
    steps = whole_number(steps, "steps", LEAST_STEPS)
    seed = whole_number(seed, "seed")
    jobs = job_count(jobs)
    entries = choose_entries(target.model, own, policies, _names(baselines))

    if arrivals is None:
        table = benchmark_long_run(
            target.model, entries, steps=steps, seed=seed, solve=solve, waits=waits, progress=progress, jobs=jobs
        )
        table = replace(table, title=model_title(target.model), own=entries.own, can_diagnose=target.model.is_markov)
        table = replace(table, tools=functions_for(model, is_environment=target.env is not None))
        return consistent_table(table, target.model)
    assert draws is not None
    unused = _unused_with_a_log(steps, solve)
    log_table = benchmark_over_log(
        market, entries, arrivals, seed=seed, draws=draws, waits=waits, progress=progress, unused_arguments=unused
    )
    return consistent_log_table(log_table, market)


def _names(baselines: Iterable[str] | None) -> list[str] | None:
    if baselines is None:
        return None
    return [baselines] if isinstance(baselines, str) else list(baselines)


def _unused_with_a_log(steps: int, solve: bool) -> list[str]:
    """The names of the arguments that were given, and that only matter for long-run costs."""
    unused = []
    if steps != DEFAULT_STEPS:
        unused.append("steps")
    if solve:
        unused.append("solve")
    return unused
