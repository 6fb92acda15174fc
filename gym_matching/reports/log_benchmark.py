"""Comparing policies over a log: the replays, and the hindsight optimum that they are measured against."""

from collections.abc import Sequence

from gym_matching.errors import TooManyStatesError
from gym_matching.exact.hindsight import best_matching
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog
from gym_matching.reports.class_tables import class_labels
from gym_matching.reports.entries import Entries
from gym_matching.reports.log_table import LogBenchmark
from gym_matching.simulation.replay import replay, schedule_of
from gym_matching.support import Progress
from gym_matching.support.text import joined


def benchmark_over_log(
    market: Market,
    entries: Entries,
    log: ArrivalLog,
    *,
    seed: int,
    draws: int,
    waits: bool,
    progress: Progress | None,
    unused_arguments: Sequence[str],
) -> LogBenchmark:
    """Replay the log under each policy with `draws` seeds. The table's note names the `unused_arguments`."""
    duration = log.duration(market.unit)
    notes = [log.note]
    try:
        matching = best_matching(market, schedule_of(market, log, seed))
    except TooManyStatesError as error:
        matching = None
        notes.append(str(error).removesuffix("."))
    notes += [f"{name} plays no part over a log" for name in unused_arguments]

    replays = {}
    for label, policy in entries.policies.items():
        replays[label] = [replay(market, policy, log, seed + draw) for draw in range(draws)]
        if progress:
            progress(len(replays) / len(entries.policies))

    return LogBenchmark(
        model=market.name,
        log=log.name,
        hindsight=None if matching is None else matching.total_cost / duration,
        replays=replays,
        notes=entries.notes(),
        seed=seed,
        classes=class_labels(market),
        unit=market.unit,
        note=joined(*notes),
        show_waits=waits,
        doubts=log.doubts,
        hindsight_relaxed=False if matching is None else matching.relaxed,
    )
