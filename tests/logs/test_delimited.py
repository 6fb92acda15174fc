"""Delimited exports in any dialect: every row is used or counted."""

import csv
import datetime as dt
import gzip
import warnings

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import gym_matching as gm
from tests.helpers.exports import START, arrivals_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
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

    form = pick(DATES)
    words = pick([("demand", "supply"), ("Rider", "Driver")])
    split = rng.random() < 0.3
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
    if rng.integers(2):
        table = [["Export of March"], [], *table]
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
    assert gm.read_log(write("time,side,class", "1,d,a\0", "2,d,a")).demand == ("a",)
    assert gm.read_log(write("time,side,class", "1,d,NA", "2,d,EU")).demand == ("EU", "NA")
