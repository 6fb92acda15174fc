"""Columns, sheets and files laid out as people export them."""

import datetime as dt

import polars as pl
import pytest
import xlsxwriter

import gym_matching as gm
from tests.helpers.exports import START, TRIP, arrivals_of, events
from tests.helpers.processes import cli

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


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


def test_a_workbook_keeps_long_durations_and_true_dates_and_hides_its_hidden_sheets(tmp_path):
    hours = [20, 24, 30.5, 50]
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        for name, count in ("draft", 2), ("old", 3), ("log", 4):
            sheet = book.add_worksheet(name)
            sheet.write_row(0, 0, ["time", "side", "class", "patience", "clock style"])
            for k in range(count):
                sheet.write(1 + k, 0, START + dt.timedelta(hours=k), book.add_format({"num_format": "dd/mm/yy hh:mm"}))
                sheet.write_row(1 + k, 1, ["ds"[k % 2], "a"])
                sheet.write(1 + k, 3, hours[k] / 24, book.add_format({"num_format": "[h]:mm:ss"}))
                sheet.write(1 + k, 4, hours[k] / 24, book.add_format({"num_format": "h:mm:ss"}))
        sheet.write(4, 0, "11/03/24 03:00")  # One date was typed as text.
        sheet.activate()
        book.get_worksheet_by_name("draft").hide()
        book.get_worksheet_by_name("old").very_hidden()
    for header in "patience", "clock style":
        log = gm.read_log(tmp_path / "log.xlsx", columns={"patience": header}, date_format="%d/%m/%y %H:%M")
        assert ((log.times / 3600).tolist(), (log.patience / 3600).tolist()) == ([0, 1, 2, 3], hours)
    assert len(gm.read_log(tmp_path / "log.xlsx", sheet="draft")) == 2


def test_lazy_frames_and_lists_of_durations(write):
    path = write(*events(0, 1, 4))
    assert gm.read_log(pl.scan_csv(path)).times.tolist() == [0, 1, 4]
    with pytest.raises(ValueError, match="cannot be read"):
        gm.read_log(pl.scan_csv(path).select("absent"))
    for patience in [dt.timedelta(hours=5), dt.timedelta(days=2, hours=1)], ["0 days 05:00:00", "2 days 01:00:00"]:
        log = gm.read_log({"time": [0, 1], "class": ["a", "a"], "patience": patience})
        assert log.patience.tolist() == [5 * 3600, 49 * 3600]
