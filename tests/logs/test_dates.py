"""Dates and time zones are read rightly, or the doubt is named with its remedy."""

import datetime as dt
import re
import warnings

import pandas as pd
import polars as pl
import pytest

import gym_matching as gm
from tests.helpers.exports import TRIP, events

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("times", "doubt", "days"),
    [
        (("20240130", "20240131", "20240202"), "were read as dates", 3),
        (("202401302330", "202402022330"), "were read as dates", 3),
        (("24-03-10 10:00", "24-03-11 10:00", "24-03-13 10:00"), "year first", 3),
        (("24-Mar-10", "24-Mar-13"), "year first", 3),
        (("30/01/24", "31/01/24", "02/02/24"), None, 3),
    ],
)
def test_a_dates_form_comes_from_the_whole_column(write, times, doubt, days):
    with pytest.warns(match=doubt) if doubt else warnings.catch_warnings():
        assert gm.read_log(write(*events(*times))).duration("day") == days


@pytest.mark.parametrize(
    "times",
    [
        ("240130", "240202"),
        ("30012024", "2022024"),
        ("45321.5", "45324.5"),
        ("1706572800", "1706832000"),
        ("1706572800000", "1706832000000"),
    ],
)
def test_numbers_that_may_be_dates_name_the_flag_that_reads_them(write, times):
    path = write(*events(*times))
    with pytest.warns(match="taken as numbers") as caught:
        assert not gm.read_log(path).timed
    flag, value = re.search(r"give --(\S+) (\S+)\. If not", str(caught[0].message)).groups()
    log = gm.read_log(path, **{flag.replace("-", "_"): value}, start="2024-01-30", end="2024-02-03")
    assert (log.duration("day"), log.origin % 604_800 // 86_400) == (3, 1)
    assert not gm.read_log(path, date_format="number").timed


@pytest.mark.parametrize("library", ["polars", "pandas", "offsets"])
def test_two_time_zones_keep_the_demands_hours(library):
    start = pd.Series(pd.to_datetime(["2024-01-01 10:00", "2024-01-01 11:00"])).dt.tz_localize("America/New_York")
    frame = pd.DataFrame({"start": start, "origin": "a", "end": start.dt.tz_convert("UTC"), "destination": "a"})
    if library == "offsets":
        frame["start"] = start.dt.tz_convert(dt.timezone(dt.timedelta(hours=-5)))
    if library == "polars":
        frame = pl.DataFrame({name: column.tolist() for name, column in frame.items()})
    log = gm.read_log(frame, *TRIP)
    assert (log.times.tolist(), log.origin % 86_400) == ([0, 0, 3600, 3600], 10 * 3600)
    assert (
        len(gm.read_log(frame, *TRIP, start="2024-01-01 11:00"))
        == len(gm.read_log(frame, *TRIP, end="2024-01-01T16:00Z"))
        == 2
    )
