"""Pieces of raw exports, for the tests that read them."""

import datetime as dt

TRIP = "start,origin", "end,destination"
START = dt.datetime(2024, 3, 11)


def events(*times):
    """The lines of a CSV file whose arrivals alternate between the two sides."""
    return "time,side,class", *(f"{time},{('demand', 'supply')[k % 2]},a" for k, time in enumerate(times))


def arrivals_of(log):
    """Each arrival as (time, side, class), sorted."""
    sides = ["demand"] * len(log.demand) + ["supply"] * len(log.supply)
    return sorted(
        (round(t), sides[k], (log.demand + log.supply)[k]) for t, k in zip(log.times, log.classes, strict=True)
    )
