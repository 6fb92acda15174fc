"""Values that stand for "never" or for a missing class, and true values that look like them."""

import datetime as dt

import numpy as np
import pytest

import gym_matching as gm
from tests.helpers.exports import START

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*(left out|are tied)")

STARTS = [START + dt.timedelta(days=k // 20, hours=8, minutes=29 * (k % 20) + k // 20) for k in range(100)]
FORMS = {
    "iso": str,
    "dotted": lambda time: time.strftime("%d.%m.%Y %H:%M"),
    "clock": lambda time: time.strftime("%H:%M:%S"),
    "hour": lambda time: time.strftime("%H:00"),
    "unix": lambda time: (time - dt.datetime(1970, 1, 1)).total_seconds(),
    "plain": lambda time: (time - STARTS[0]).total_seconds(),
    "typed": lambda time: time,
}


def calls(form, never):
    """Every fifth call is never served."""
    written = FORMS[form]
    ends = [never if k % 5 == 4 else written(time + dt.timedelta(minutes=4)) for k, time in enumerate(STARTS)]
    return {"day": [time.date() for time in STARTS], "rang": list(map(written, STARTS)), "freed": ends}


@pytest.mark.parametrize(
    ("form", "never", "options"),
    [
        *(("iso", never, {}) for never in ("1900-01-01", "1970-01-01 01:00:00", "9999-12-31 23:59:59", "0", "-1")),
        *(("iso", never, {}) for never in ("0001-01-01T00:00:00", "0000-00-00 00:00:00", "0:00:00")),
        ("dotted", "30.12.1899 00:00", {}),
        ("dotted", "0", {"date_format": "%d.%m.%Y %H:%M"}),
        ("clock", "0:00:00", {}),
        ("hour", "0:00", {}),
        ("unix", 0, {"time_unit": "second"}),
        ("plain", 0, {}),
        ("plain", -1, {}),
        ("typed", dt.datetime.min, {}),
    ],
)
def test_a_placeholder_reads_as_an_empty_cell_does(form, never, options):
    sides = ("day+rang", "day+freed") if form in ("clock", "hour") else ("rang", "freed")
    expected = gm.read_log(calls(form, None), *sides, **options)
    with pytest.warns(match="20 times in '.*freed'.* nobody arrived"):
        guessed = gm.read_log(calls(form, never), *sides, **options)
    logs = [guessed]
    if form != "plain" or never:  # The first call is truly at 0.
        logs.append(gm.read_log(calls(form, never), *sides, **options, missing=[never]))
    for log in logs:
        assert (log.times.tolist(), log.origin) == (expected.times.tolist(), expected.origin)
        assert log.skipped == {"with no time": 20}


@pytest.mark.parametrize("first", [dt.datetime(1970, 1, 1), dt.datetime(1900, 1, 1), START])
def test_true_times_at_midnight_or_on_the_first_day_of_a_calendar_stay(first):
    starts = [first + dt.timedelta(minutes=40 * k) for k in range(400)]
    trips = {"start": starts, "end": [time + dt.timedelta(minutes=80) for time in starts]}
    assert len(gm.read_log({"time": starts, "class": ["a"] * 400})) == 400
    assert len(gm.read_log(trips, "start", "end")) == 800


def test_a_crowd_at_zero_that_may_be_true_stays_with_a_doubt():
    times = np.arange(1, 101) * 1.37
    with pytest.warns(match="10 times in 'time' are exactly 0"):
        assert len(gm.read_log({"time": [*[0] * 10, *times], "class": ["a"] * 110})) == 110
    with pytest.warns(match="such as -1"):
        assert len(gm.read_log({"time": [*[-1] * 10, *times], "class": ["a"] * 110})) == 100
    with pytest.warns(match="exactly midnight"):
        gm.read_log({"time": [*(time.date() for time in STARTS[::10]), *STARTS], "class": ["a"] * 110})


@pytest.mark.parametrize("word", ["None", "NA"])
def test_a_word_for_nothing_can_be_a_class(word):
    def table(*kinds):
        return {"time": range(60), "side": ["d", "s"] * 30, "class": kinds * 12}

    common = table(word, word, word, "Spanish", "French")
    rare = table(word, "Spanish", "Spanish", "French", "French")
    with pytest.warns(match=f"'{word}' is the commonest value"):
        market = gm.fit_market(
            common, edges={"demand": [word, "Spanish", "French"], "supply": [word, "Spanish", "French"]}
        )
    assert (word, word) in market.edges
    assert sum(gm.replay(market, "greedy", rare).arrivals) == len(gm.read_log(rare, missing=f"!{word}")) == 60
    with pytest.warns(match=f"'{word}' is taken for a missing class in 12 rows"):
        assert len(gm.read_log(rare).warnings) == 2
    with pytest.warns(match="left out 36"):
        assert gm.read_log(common, missing=word).demand == ("French", "Spanish")
