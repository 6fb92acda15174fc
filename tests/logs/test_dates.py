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


@pytest.mark.parametrize("hours", [9, -11, 13.75, 0])
@pytest.mark.parametrize("pattern", ["%d.%m.%Y %H:%M %z", "%a %b %d %H:%M:%S %z %Y"])
def test_a_pattern_with_an_offset_reads_as_the_iso_form_does(write, pattern, hours):
    first = dt.datetime(2024, 3, 4, 1, tzinfo=dt.timezone(dt.timedelta(hours=hours)))
    times = [first + dt.timedelta(hours=5 * k) for k in range(6)]
    log = gm.read_log(write(*events(*(time.strftime(pattern) for time in times))), date_format=pattern)
    assert (log.utc_offset, log.origin % 604_800, log.times[-1]) == (3600 * hours, 3600, 25 * 3600)


@pytest.mark.parametrize(
    ("point", "fractions"),
    [(".", ["25", "5", "750000"]), (",", ["250", "500", "750"]), (":", ["250000", "500", "750"])],
)
def test_a_pattern_reads_fractions_of_a_second(point, fractions):
    times = [f"04/03/2024 10:00:00{point}{fraction}" for fraction in fractions]
    log = gm.read_log({"time": times, "class": ["a"] * 3}, date_format=f"%d/%m/%Y %H:%M:%S{point}%f")
    assert log.times == pytest.approx([0, 0.25, 0.5])


@pytest.mark.parametrize("year", [1968, 1969, 1999, 2024])
@pytest.mark.parametrize("pattern", [None, "%m/%d/%y"])
def test_two_digit_years_run_on_across_any_new_year(write, year, pattern):
    days = [dt.date(year, 12, 30) + dt.timedelta(k) for k in range(4)]
    log = gm.read_log(write(*events(*(day.strftime("%m/%d/%y") for day in days))), date_format=pattern)
    assert (log.duration("day"), log.origin % 604_800 // 86_400) == (3, days[0].weekday())


@pytest.mark.parametrize(
    ("days", "date_format"),
    [
        (("240304", "240305"), "%y%m%d"),
        (("4032024", "5032024"), "%d%m%Y"),
        (("04/03/2024", "05/03/2024"), "%d/%m/%Y"),
        (("04/03/2024", "05/03/2024"), "%d/%m/%Y %H:%M"),
        (("45355", "45356"), "excel"),
    ],
)
def test_a_date_format_may_describe_the_column_of_dates_alone(days, date_format):
    table = {"day": days, "clock": ["08:00", "09:30"], "class": ["a", "a"]}
    log = gm.read_log(table, columns={"time": "day+clock"}, date_format=date_format)
    assert (log.origin % 604_800, log.duration("hour")) == (8 * 3600, 25.5)


def test_a_row_with_one_date_for_two_clocks_may_end_on_the_next_day():
    table = {"day": ["2024-03-04"] * 3, "rang": ["22:00", "23:00", "23:58"], "freed": ["22:05", "23:05", "00:03"]}
    assert (gm.read_log(table, "day+rang", "day+freed").times / 60).tolist() == [0, 5, 60, 65, 118, 123]


@pytest.mark.parametrize(
    ("pattern", "times"),
    [
        ("%Y%m%d%H", [2025030809, 2025030814]),
        ("%d.%m.%Y %I %p", ["08.03.2025 09 AM", "08.03.2025 02 PM"]),
        ("%d/%m/%Y %H %z", ["08/03/2025 09 -0330", "08/03/2025 14 -0330"]),
    ],
)
def test_a_pattern_may_stop_at_the_hour(pattern, times):
    log = gm.read_log({"time": times, "class": ["a", "a"]}, date_format=pattern)
    assert (log.origin % 86_400, log.times[-1]) == (9 * 3600, 5 * 3600)
