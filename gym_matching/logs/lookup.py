"""Turning what a user passes as a log into an `ArrivalLog`."""

from typing import Any

from gym_matching.logs.reading.review import TimeLike, known_to, reviewed
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog


def log_options_of(market: Market | None) -> dict[str, Any]:
    """A market with no sides needs no column of them."""
    options = market.log_options if market else {}
    if market is None or market.supply or "demand" in options:
        return options
    return options | {"columns": {"side": ""} | options.get("columns", {})}


def as_log(log: Any, market: Market | None, start: TimeLike = None, end: TimeLike = None) -> ArrivalLog:
    """A log, or what `read_log` takes, which is read as the market remembers. It has only the market's classes."""
    if not isinstance(log, ArrivalLog):
        from gym_matching.logs.reading.read import read_log  # Polars is slow to import.

        log = read_log(log, **log_options_of(market), start=start, end=end)
    elif start is not None or end is not None:
        log = reviewed(log, start, end, log.name)
    found: ArrivalLog = log if market is None else known_to(log, market)
    return found


def refuse_window(start: TimeLike, end: TimeLike) -> None:
    if start is not None or end is not None:
        raise ValueError(
            "start and end choose a part of a log, and there is none. Give --log (log=), or leave them out."
        )
