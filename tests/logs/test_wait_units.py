"""Waits in plain numbers: their unit, and their separators."""

import numpy as np
import polars as pl
import pytest

import gym_matching as gm
from gym_matching.logs.fitting.fit import fitted
from gym_matching.logs.fitting.settings import FitSettings
from gym_matching.logs.fitting.summary import commented_toml, summary_lines
from gym_matching.logs.reading.values import read_durations
from gym_matching.logs.reading.wait_units import unit_named_by

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WHOLE = [str(number) for number in range(5, 999, 70)]


def log_with(header, patience=20, **options):
    """Ten days of arrivals, which all have this patience."""
    rng = np.random.default_rng(5)
    times = np.datetime64("2025-03-03") + rng.uniform(0, 864_000, 400).astype("timedelta64[s]")
    table = {"time": times, "side": rng.choice(["d", "s"], 400), "class": ["a"] * 400, header: [patience] * 400}
    return gm.read_log(table, columns={"patience": header}, **options)


@pytest.mark.parametrize(
    ("unit", "headers"),
    [
        ("minute", ["Queue Mins", "wait_min", "WaitMinutes", "waitmins", "Minutes waited", "WAIT (MIN.)"]),
        ("second", ["wait_s", "Wait [sec]", "secs_in_queue"]),
        ("millisecond", ["wait_ms", "waitMillis"]),
        ("hour", ["wait (h)", "hrs"]),
        ("day", ["days_on_list"]),
        (None, ["wait", "waits", "Wait times", "waited", "min_wait", "s_wait", "driver's wait", "second wait", "待ち"]),
    ],
)
def test_the_unit_that_a_header_names(unit, headers):
    assert [unit_named_by(header) for header in headers] == [unit] * len(headers)


def test_a_header_in_another_unit_is_a_warning_of_the_fit_and_of_each_replay():
    log = log_with("Queue Mins")
    assert "--wait-unit minute" in log.warnings[0]
    with pytest.warns(match="in minutes, but its numbers are read in hours") as caught:
        fit = fitted(log, None, FitSettings())
    assert len(caught) == len(fit.log.warnings) == 1
    assert fit.market.patience.tolist() == [20, 20]
    assert "seems to be in minutes" in commented_toml(fit)
    with pytest.warns(match="--wait-unit minute") as caught:
        table = gm.benchmark(fit.market, log=log, baselines=["greedy"], draws=2)
    assert len(caught) == 1
    assert table.doubts == fit.log.doubts
    assert '"cost" is the mean of 2 seeds' in " ".join(str(table).split())


def test_no_warning_where_the_units_agree():
    assert not fitted(log_with("Queue Mins"), "minutes", FitSettings()).log.warnings
    assert not log_with("wait_hours").warnings
    fit = fitted(log_with("Queue Mins", wait_unit="minute"), None, FitSettings())
    assert fit.market.patience == pytest.approx([1 / 3, 1 / 3])
    assert "--wait-unit" not in commented_toml(fit)


def test_the_summary_names_the_assumed_unit_and_the_prices_still_to_set():
    settings = FitSettings(demand={"loss": 2}, supply={"cost": 1}, edges=[("a", "a")])
    lines = summary_lines(fitted(log_with("limit"), None, settings))
    assert "The numbers in 'limit' are taken to be hours. If they are not, give --wait-unit." in lines
    assert "Placeholders that you must set: demand cost, supply loss." in lines


def test_a_patience_longer_than_the_log_is_a_warning():
    with pytest.warns(match="longer than the whole log"):
        gm.fit_market(log_with("limit", patience=1200))


@pytest.mark.parametrize(
    ("others", "value"), [(WHOLE, 1250), (["12.5"], 1250), (["1,000.5"], 1250), (["2,000,000"], 1250), (["12,5"], 1.25)]
)
def test_the_column_shows_what_a_comma_means(others, value):
    assert read_durations(pl.Series(["1,250", None, *others])).values[0] == value


@pytest.mark.parametrize("written", [["1,250", "3"], ["1,250", "2.500"], ["1,250", "1300", *WHOLE], ["1.250", *WHOLE]])
def test_a_separator_that_may_mean_either_is_refused(written):
    with pytest.raises(ValueError, match="may separate thousands"):
        read_durations(pl.Series(written))


@pytest.mark.parametrize("code", ["9999", "9,999", "9999,0"])
def test_a_code_for_an_unknown_wait_is_a_warning_until_it_is_named(code):
    rows = len(WHOLE) + 1
    table = {"time": range(rows), "class": ["a"] * rows, "wait": [*WHOLE, code], "outcome": ["lost"] * rows}
    with pytest.warns(match="far above all others"):
        gm.read_log(table)
    assert np.nanmax(gm.read_log(table, missing=9999).patience) == int(WHOLE[-1])


def test_a_unit_for_unreadable_waits_gives_the_reason_why_they_are():
    table = {"time": [0, 1], "class": ["a", "a"], "wait": [3, -1], "outcome": ["lost", "lost"]}
    with pytest.raises(ValueError, match="-1 in the column 'wait'"):
        gm.read_log(table, wait_unit="minute")
