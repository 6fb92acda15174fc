"""Raw exports: each is read rightly, or the doubt is named with its remedy."""

import csv
import datetime as dt
import gzip
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli

import gym_matching as gm

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TRIP = "start,origin", "end,destination"
START = dt.datetime(2024, 3, 11)


@pytest.fixture
def write(tmp_path):
    def written(*lines, name="log.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return written


def events(*times):
    return "time,side,class", *(f"{time},{('demand', 'supply')[k % 2]},a" for k, time in enumerate(times))


def arrivals_of(log):
    sides = ["demand"] * len(log.demand) + ["supply"] * len(log.supply)
    return sorted(
        (round(t), sides[k], (log.demand + log.supply)[k]) for t, k in zip(log.times, log.classes, strict=True)
    )


DATES = {
    "%Y-%m-%d %H:%M:%S": {},
    "%Y-%m-%dT%H:%M:%S+02:00": {},
    "%d.%m.%Y %H:%M:%S": {"day_first": True},
    "%m/%d/%y %I:%M:%S %p": {"day_first": False},
    "%d %b %Y %H:%M:%S": {},
    "%Y%m%d %H:%M:%S": {},
    "%y-%m-%d %H:%M:%S": {"date_format": "%y-%m-%d %H:%M:%S"},
    "%Y%m%d%H%M%S": {"date_format": "%Y%m%d%H%M%S"},
}
NAMES = ["a", "Café", "7", "x, y", "semi;colon", 'the "old" mill', "=1+1", "東京"]
NOTES = ["", '5" box', 'say "hi"', "two\nlines", "a,b;c\td|e", '"']


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_a_random_log_in_a_random_dialect_reads_back(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return list(options)[rng.integers(len(options))]

    form, words, split = pick(DATES), pick([("demand", "supply"), ("Rider", "Driver")]), rng.random() < 0.3
    split &= " " in form[:9] and "%b" not in form
    seconds = np.r_[0, rng.integers(30 * 86_400, size=rng.integers(1, 18))]
    truth = [(int(t), pick(["demand", "supply"]), pick(NAMES)) for t in seconds]
    missing = int(rng.integers(3))
    headers = dict(
        zip(
            ("date", "time", "side", "class", "note"),
            pick([("date", "time", "side", "class", "note"), ("Tag", "Um (Uhr)", "who", "Zone #", "x")]),
            strict=True,
        )
    )
    rows = [
        {"time": (START + dt.timedelta(seconds=t)).strftime(form), "side": words[side == "supply"], "class": name}
        for t, side, name in truth
    ]
    rows += [rows[0] | {"time": pick(["", "NA", "n/a", "NULL"])} for _ in range(missing)]
    for row in rows:
        row["note"] = pick(NOTES)
        if split:
            row["date"], _, row["time"] = row["time"].partition(" ")
    roles = rng.permutation(list(rows[0])).tolist()
    table = [
        [headers[role] for role in roles],
        *([rows[k][role] for role in roles] for k in rng.permutation(len(rows))),
    ]
    table = [["Export of March"], []] * int(rng.integers(2)) + table
    path = tmp_path_factory.mktemp("logs") / pick(["log[1].csv", "log.csv.gz", "log.xlsx"])
    if path.suffix == ".xlsx":
        with xlsxwriter.Workbook(path, {"strings_to_formulas": False}) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(table):
                sheet.write_row(number, 0, row)
    else:
        with path.open("w", newline="", encoding=pick(["utf-8", "utf-8-sig", "utf-16"])) as file:
            dialect = {"delimiter": pick(",;\t|"), "lineterminator": pick(["\n", "\r\n"])}
            csv.writer(file, quoting=pick([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]), **dialect).writerows(table)
        if path.suffix == ".gz":
            path.write_bytes(gzip.compress(path.read_bytes()))
    columns = {role: headers[role] for role in ("time", "side", "class")}
    columns |= {"time": f"{headers['date']}+{headers['time']}"} if split else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = gm.read_log(path, columns=columns, sides=words, **DATES[form])
    assert arrivals_of(log) == sorted(truth)
    assert log.skipped == ({"with no time": missing} if missing else {})
    assert (len(caught), log.origin % 604_800) == (bool(missing), 0)


@pytest.mark.parametrize("marks", [('5" box', '6" box'), ('"big', '6"'), ('"', '"'), ('5"', "ok"), ('"a" b', '"c')])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 0, 1, 2)])
def test_stray_quotes_swallow_no_row(write, marks, order):
    rows = [
        ("time", "side", "class", "note"),
        (1, "demand", "a", marks[0]),
        (2, "supply", "a", "ok"),
        (3, "demand", "a", marks[1]),
        (4, "supply", "a", "ok"),
    ]
    assert gm.read_log(write(*(",".join(str(row[k]) for k in order) for row in rows))).times.tolist() == [0, 1, 2, 3]


def test_every_row_is_used_or_counted(write):
    path = write(
        "time,side,class,note",
        "1,demand,a,",
        "",
        ",,,",
        ",,,a note",
        "2,supply,NA,",
        "3,NA,b,",
        "4,supply,b",
        "NA,supply,b,",
    )
    with pytest.warns(match="2 arrivals with no class, 1 arrivals with no side, 1 arrivals with no time"):
        assert len(gm.read_log(path)) == 2
    with pytest.warns(match="1 rows have more fields"):
        gm.read_log(write("time,side,class", "1,demand,a", "2,supply,Paris, Texas"))
    with pytest.warns(match="count as two classes"):
        gm.read_log(write("time,side,class", "1,d,East Side", "2,d,east\xa0side"))
    assert gm.read_log(write("time,side,class", "1,d,NA", "2,d,EU")).demand == ("EU", "NA")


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


def test_errors_name_the_users_column_and_the_odd_value(write):
    with pytest.raises(ValueError, match="'pending' in the column 'end'"):
        gm.read_log(write("start,origin,end,destination", "2024-03-01 10:00,a,pending,a"), *TRIP)
    with pytest.raises(ValueError, match="'5' in the column 'time'"):
        gm.read_log(write(*events("5", "2024-03-01", "2024-03-02")))
    with pytest.raises(ValueError, match="Only one of the columns 'start' and 'end' holds dates"):
        gm.read_log(write("start,origin,end,destination", "2024-03-01 10:00,a,17,a"), *TRIP)


def test_numbered_classes_and_patience_beside_trips(write):
    path = write("start,origin,end,destination,patience,supply_patience", "1,7,2,7.0,5,0.5", "3,8,4,8.0,5,0.5")
    with pytest.warns(match="'patience' is taken as the demand's"):
        log = gm.read_log(path, *TRIP)
    assert (log.demand, log.supply, log.patience.tolist()) == (("7", "8"), ("7", "8"), [5, 0.5, 5, 0.5])
    older = {name: {"rate": 1, "patience": 1} for name in ("7.0", "8.0")}
    assert gm.replay(gm.Market([("7.0", "7.0")], older, older), "greedy", log).matches == (1,)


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


def test_a_file_for_each_side_and_a_side_with_no_class(write, tmp_path):
    calls = write("Date,Time,Skill", "2024-03-11,09:00,a", "2024-03-11,10:00,b", name="calls.csv")
    pl.DataFrame({"time": [dt.datetime(2024, 3, 11, 9, 30)]}).write_parquet(tmp_path / "plain")
    agents = (tmp_path / "plain").rename(tmp_path / "agents[1].parquet")
    expected = [(0, "demand", "a"), (1800, "supply", "all"), (3600, "demand", "b")]
    assert arrivals_of(gm.read_log([calls, agents], "Date+Time,Skill")) == expected
    assert cli("fit", calls, agents, "--demand", "Date+Time,Skill", "--out", tmp_path / "m.toml").returncode == 0
    assert (
        "3 arrivals" in cli("benchmark", tmp_path / "m.toml", "--log", calls, "--log", agents, "--policy", "lp").stdout
    )
    joined = write("date,time,side,class", "2024-03-11,09:00,d,a", "2024-03-11,10:00,d,b", "2024-03-11,9:30,s,")
    assert arrivals_of(gm.read_log(joined)) == expected


def test_a_workbook_with_real_dates_and_two_sheets(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        book.add_worksheet("About").write(0, 0, "Made by the front desk")
        for name, count in ("March", 3), ("April", 2):
            sheet = book.add_worksheet(name)
            sheet.write_row(1, 1, ["Day", "Clock", "Side", "Class"])
            for k in range(count):
                sheet.write_datetime(
                    2 + k, 1, START.date() + dt.timedelta(k), book.add_format({"num_format": "dd/mm/yy"})
                )
                sheet.write_datetime(2 + k, 2, dt.time(8, k), book.add_format({"num_format": "hh:mm"}))
                sheet.write_row(2 + k, 3, ["ds"[k % 2], 7])
    with pytest.warns(match="2 arrivals on the sheet 'April'"):
        log = gm.read_log(tmp_path / "log.xlsx", columns={"time": "Day+Clock"})
    assert arrivals_of(log) == [(0, "demand", "7"), (86_460, "supply", "7"), (172_920, "demand", "7")]
    assert len(gm.read_log(tmp_path / "log.xlsx", columns={"time": "Day+Clock"}, sheet="April")) == 2
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "log.xlsx").read_bytes()[:900])
    with pytest.raises(ValueError, match="workbook that cannot be read"):
        gm.read_log(tmp_path / "cut.xlsx")


@pytest.mark.parametrize(
    ("header", "row", "classes"),
    [
        ("id,Created,Role,Area", "{k},{time},{who},z{zone}", 6),
        ("Day,At,Party", "{day},{clock},{who}", 2),
        ("ride,started at,ended at,end station,start station,kind", "r{k},{time},{time},e{zone},s{zone},bike", 6),
    ],
)
def test_fit_shows_the_columns_and_a_command_that_works(write, header, row, classes, tmp_path):
    times = [START + dt.timedelta(minutes=7 * k) for k in range(18)]
    write(
        header,
        *(
            row.format(k=k, time=t, day=t.date(), clock=t.time(), who=("driver", "rider")[k % 2], zone=k % 3)
            for k, t in enumerate(times)
        ),
        name="my log.csv",
    )
    message = cli("fit", "my log.csv", "--out", "m.toml", cwd=tmp_path).stderr
    assert all(f"  {name!r}: " in message for name in header.split(","))
    assert cli(*shlex.split(message.splitlines()[-1])[1:], cwd=tmp_path).returncode == 0
    market = gm.load_model(tmp_path / "market.toml")
    assert len(market.classes) == classes
    assert market.demand[0] in ("z0", "all", "s0")
    assert market.log_options.get("sides", ["rider"])[0] == "rider"


def hourly(hours):
    return events(*(START + dt.timedelta(hours=float(hour)) for hour in hours))


@pytest.mark.parametrize(
    ("hours", "doubt"),
    [
        ([*range(200), 4_000], "One straggler comes .* after the rest, which makes every rate 95% lower"),
        ([-300, -150, *range(200)], "2 stragglers come .* before the rest, which makes every rate 60% lower"),
        ([*range(2_000), *range(2_100, 4_000, 60)], "32 stragglers"),
        ([*range(100), *range(500, 600)], "gap of 17 days .* every rate 67% lower"),
    ],
)
def test_stragglers_and_gaps_come_with_their_effect_and_a_flag_that_mends_it(write, hours, doubt):
    path = write(*hourly(hours))
    with pytest.warns(match=doubt) as caught:
        gm.read_log(path)
    flag, value = re.search(r"--(\S+) (\S+)\.$", str(caught[0].message)).groups()
    log = gm.read_log(path, **{"skip_gaps": True} if flag == "skip-gaps" else {flag: value})
    for period in None, "day":
        assert gm.fit_market(log, period=period).rates == pytest.approx([0.5, 0.5], rel=0.03)
    assert gm.replay(gm.fit_market(log), "greedy", log).cost == pytest.approx(-0.45, abs=0.06)


def test_nights_and_weekends_are_no_gaps_but_a_side_that_stops_is_one(write):
    hours = [hour for hour in np.arange(0, 24 * 21, 0.25) if 8 <= hour % 24 < 18 and hour % 168 < 120]
    assert not gm.read_log(write(*hourly(hours))).doubts
    with pytest.warns(match="supply covers only a part of the time, which makes its rates 5.% lower"):
        gm.read_log(write(*hourly(range(100)), *(f"{START + dt.timedelta(hours=k)},demand,a" for k in range(100, 200))))


def test_ties_are_in_random_order_whatever_the_names(write):
    for good in "a", "z":
        rows = [
            row
            for day in range(200)
            for row in (f"{2 * day},supply,x", f"{2 * day + 1},demand,{good}", f"{2 * day + 1},demand,m")
        ]
        customers = {name: {"rate": 1, "patience": 0} for name in (good, "m")}
        market = gm.Market({(good, "x"): 10, ("m", "x"): 1}, customers, {"x": {"rate": 1}})
        with pytest.warns(match="67% of the arrivals are tied"):
            table = gm.benchmark(market, log=write("time,side,class", *rows), baselines=["greedy"])
        cost = table.cost("greedy")
        assert abs(cost.mean + 5.5 * 200 / 399) < 1.5 * cost.over_seeds < 0.15
        assert "are tied" in " ".join(str(table).split())
