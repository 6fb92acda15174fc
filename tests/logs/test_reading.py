"""Reading a log from a file, a table or columns."""

import datetime as dt
import gzip

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from gymnasium.envs.registration import EnvSpec

import gym_matching as gm
from tests.helpers.logs import MONDAY, ZONES, call_centre, hourly_rides, rides, simulated

ROWS = [
    ("2024-03-13 23:30:00", "demand", "Café"),
    ("2024-03-14 00:00:00", "supply", "x"),
    ("2024-03-14 12:30:00", "demand", "b"),
]
CLEAN = "time,side,class\n" + "".join(f"{','.join(row)}\n" for row in ROWS)
EXPECTED = ("Café", "b"), ("x",), [0, 1_800, 46_800], [0, 2, 1]


def contents(log):
    return log.demand, log.supply, log.times.tolist(), log.classes.tolist()


def with_times(*times):
    return (
        "time;side;class\n"
        + "".join(f"{time};{side};{name}\n" for time, (_, side, name) in zip(times, ROWS, strict=True))
    ).encode()


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(",", " | ").replace("\n", "\r\n\r\n").encode(),
        gzip.compress(CLEAN.encode(), mtime=0),  # The bytes name the test, so every worker needs the same.
        ("Arrivals, March\n\n" + CLEAN.replace("time,side,class", ' Time ,"SIDE",Class') + ",,\n").encode(),
        "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]).replace("Café", "Cafe\u0301").encode(),
        with_times("3/13/2024 11:30 PM", "3/14/2024 12:00:00 am", "03/14/24 12:30 p.m."),
        with_times("13.03.2024 23:30", "14.03.2024", "14.03.2024 12:30:00,0"),
        with_times("2024-03-13T23:30:00Z", "2024-03-14T01:00:00+01:00", "2024-03-14 07:30:00.000-0500"),
        with_times("Wed, 13 Mar 2024 23:30:00", "March 14, 2024", "20240314T123000"),
    ],
)
def test_an_ordinary_export_reads_as_the_clean_file(raw, tmp_path):
    (tmp_path / "log.csv").write_bytes(raw)
    assert contents(gm.read_log(tmp_path / "log.csv")) == EXPECTED


def test_other_sources(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["Time", "side", "class"])
    dated = frame.assign(Time=pd.to_datetime(frame["Time"]).dt.tz_localize("UTC"))
    polars = pl.read_csv(CLEAN.encode(), try_parse_dates=True)
    polars.write_parquet(tmp_path / "log.parquet")
    assert [contents(gm.read_log(each)) for each in (frame, dated, polars, tmp_path / "log.parquet")] == [EXPECTED] * 4
    (tmp_path / "old.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(match="Windows-1252"):
        assert contents(gm.read_log(tmp_path / "old.csv")) == EXPECTED
    (tmp_path / "plain.csv").write_bytes(with_times("0,5", "1", "13,5"))
    assert contents(gm.read_log(tmp_path / "plain.csv", time_unit="hours")) == EXPECTED


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (with_times("01/02/2024", "02/02/2024", "03/02/2024"), "--day-first or --month-first"),
        (with_times("2024-02-30", "2024-03-01", "2024-03-02"), "'2024-02-30'.*no date"),
        (with_times("2024-03-01", "soon", "2024-03-02"), "'soon'"),
        (with_times("2024-03-01 10:00Z", "2024-03-01 11:00", "2024-03-02 10:00Z"), "no offset"),
        (with_times("1,000", "2,500", "3,000"), "thousands"),
        (CLEAN.replace("supply", "driver").encode(), "'driver' is neither"),
        (CLEAN.replace("class", "kind").encode(), "no column 'class'"),
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n \r\n", "is empty"),
        (b"time,side,class\n", "a header and no rows"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(raw, message, tmp_path):
    (tmp_path / "log.csv").write_bytes(raw)
    with pytest.raises(ValueError, match=message):
        gm.read_log(tmp_path / "log.csv")


def test_rows_that_lack_something_are_counted_and_rates_are_counts_over_time(tmp_path):
    (tmp_path / "trips.csv").write_text(
        "from,a,to,b\n01/02/2024,n,02/02/2024,n\n03/02/2024,,,s\n04/02/2024,n,05/02/2024,s\n"
    )
    with pytest.warns(match="1 arrivals with no class, 1 arrivals with no time"):
        log = gm.read_log(tmp_path / "trips.csv", ("from", "a"), ("to", "b"), day_first=True)
    market = gm.fit_market(log, unit="day")
    assert (market.classes, market.rates.tolist()) == (("n", "n", "s"), [0.5, 0.25, 0.25])
    like = gm.Market(
        {("n", "s"): 7},
        {"n": {"rate": 1, "patience": 2}, "z": {"rate": 1, "patience": 2}},
        {name: {"rate": 1, "patience": 0} for name in "sn"},
        unit="day",
    )
    refitted = gm.fit_market(log, like=like)
    assert (refitted.rates.tolist(), refitted.rewards.tolist()) == ([0.5, 0, 0.25, 0.25], [7])
    with pytest.raises(gm.ModelError, match="demand class 'n', which Rides lacks"):
        gm.replay("Rides", "greedy", log)


def test_columns_of_another_meaning_do_not_stop_a_log():
    with pytest.warns(match="waits are ignored.*--lost"):
        assert gm.read_log(call_centre(("HANG", "AGENT"))).outlasted is None
    with pytest.raises(ValueError, match="No value in the column 'outcome' is gone"):
        gm.read_log(call_centre(), lost="gone")


def test_start_and_end_mean_the_same_everywhere(tmp_path):
    frame = rides()
    market = hourly_rides()
    window = {"start": "2024-03-06", "end": dt.date(2024, 3, 8)}
    frame = pl.concat([frame, pl.DataFrame({"time": MONDAY + np.array([2, 4], "m8[D]"), "side": "d", "class": "d1"})])
    frame.write_csv(path := tmp_path / "log.csv")
    cut = frame.filter(pl.col("time").is_between(dt.datetime(2024, 3, 6), dt.datetime(2024, 3, 8), closed="left"))
    expected = gm.replay(market, "lp", cut)
    whole = gm.read_log(path)
    env = gym.make("BipartiteMatching-v0", model=market, log=path, **window)
    for found in (
        gm.replay(market, "lp", path, **window),
        gm.replay(market, "lp", whole, **window),
        gm.replay(gym.make(EnvSpec.from_json(env.spec.to_json())), "lp"),
        gm.replay(gym.make_vec("BipartiteMatching-v0", 2, model=market, log=path, **window), "lp"),
        gm.benchmark(market, log=path, baselines=["lp"], draws=1, **window)["lp"],
    ):
        assert (found.cost, found.arrivals) == (pytest.approx(expected.cost), expected.arrivals)
    with pytest.warns(match="far from Poisson|Fit that cycle"):
        assert gm.fit_market(whole, **window).rates == pytest.approx(gm.fit_market(cut).rates)
    assert sum(env.unwrapped.log.skipped.values()) == len(frame) - len(cut)
    for ask, words in [
        (lambda: gm.read_log(path, start="2025-01-01"), "runs from 2024-03-04"),
        (lambda: gm.read_log(path, end="03/04/2024"), "end must be a date such as"),
        (lambda: gm.read_log(ZONES, end="2024-03-04"), "plain numbers"),
        (lambda: gm.benchmark(market, **window), "there is none"),
        (lambda: gym.make("BipartiteMatching-Rides-v0", **window), "there is none"),
    ]:
        with pytest.raises(ValueError, match=words):
            ask()
    assert gm.read_log(ZONES, start=2, end=5).times.tolist() == [0, 1, 2]


def test_a_few_unknown_classes_are_skipped_and_many_are_an_error():
    frame = rides()
    market = hourly_rides()
    strangers = simulated({("d", "new"): 0.2}, 10, 200)
    with pytest.warns(match=f"left out {len(strangers)} arrivals of classes that Rides lacks"):
        table = gm.benchmark(market, log=pl.concat([frame, strangers]), baselines=["lp"], draws=2)
    assert table["lp"] == gm.replay(market, "lp", frame)
    assert "{new}" in table.note
    with pytest.raises(gm.ModelError, match="'new', which Rides lacks"):
        gm.replay(market, "lp", pl.concat([frame, simulated({("d", "new"): 5}, 10, 200)]))
