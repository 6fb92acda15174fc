"""Turning what a user passes as a log into an `ArrivalLog`."""

from typing import Any

from gym_matching.logs.reading.options import NOT_MISSING, checked_missing, is_missing_word
from gym_matching.logs.reading.review import TimeLike, restricted_to, reviewed
from gym_matching.logs.reading.wait_units import checked_against_unit
from gym_matching.logs.sources import LogLike
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog


def log_options_of(market: Market | None, **overrides: object) -> dict[str, Any]:
    """The arguments of `read_log` for a market's logs: the `overrides`, and otherwise those that it stores."""
    if market is None:
        return overrides
    options = dict(market.log_options)
    if not market.supply and "demand" not in options:  # A market with no sides needs no column of them.
        options["columns"] = {"side": ""} | options.get("columns", {})
    options |= overrides
    if kept := [NOT_MISSING + name for name in market.classes if is_missing_word(name)]:  # Such as a class None.
        options["missing"] = checked_missing([*(checked_missing(options.get("missing")) or ()), *kept])
    return options


def as_log(log: LogLike, market: Market | None, start: TimeLike = None, end: TimeLike = None) -> ArrivalLog:
    """The arrivals of the market's classes from `start` and before `end`. A table is read with the market's options."""
    if not isinstance(log, ArrivalLog):
        from gym_matching.logs.reading.read import read_log  # Polars is slow to import.

        log = read_log(log, **log_options_of(market), start=start, end=end)
    elif start is not None or end is not None:
        log = reviewed(log, start, end, log.name)
    if market is None:
        return log
    log = restricted_to(log, market)
    return checked_against_unit(log, market.unit) if market.unit else log


def refuse_window(start: TimeLike, end: TimeLike) -> None:
    """Raise if `start` or `end` is given. Call it where there is no log for them to apply to."""
    if start is not None or end is not None:
        raise ValueError(
            "start and end choose a part of a log, and there is none. Give --log (log=), or leave them out."
        )
