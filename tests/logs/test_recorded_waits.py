"""Waits that are blank or zero, and the account of every row."""

import re
import warnings

import numpy as np
import polars as pl
import pytest

import gym_matching as gm
from gym_matching.logs.fitting.fit import fitted
from gym_matching.logs.fitting.settings import FitSettings
from gym_matching.logs.fitting.summary import summary_lines

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZE = 6_000
LOST = pl.col("outcome") == "lost"
EVERY_THIRD = pl.int_range(pl.len()) % 3 == 0


def race(shape=1.0):
    """A patience with the scale 10 against a time to a match with the mean 5."""
    rng = np.random.default_rng(99)
    patience = 10 * rng.weibull(shape, SIZE)
    match = rng.exponential(5, SIZE)
    outcome = np.where(patience < match, "lost", "matched")
    times = rng.exponential(1, SIZE).cumsum()
    return pl.DataFrame({"time": times, "class": "a", "wait": np.minimum(patience, match), "outcome": outcome})


def blanked(frame, column, rows):
    return frame.with_columns(pl.when(~rows).then(column))


@pytest.mark.parametrize(
    ("shape", "rows"), [(1, LOST), (1, ~LOST), (2, LOST & ~EVERY_THIRD), (0.7, ~LOST & ~EVERY_THIRD)]
)
def test_blank_waits_of_one_outcome_do_not_bias_the_patience(shape, rows):
    with pytest.warns(match="have no wait"):
        market = gm.fit_market(blanked(race(shape), "wait", rows))
    assert market.patience == pytest.approx(gm.fit_market(race(shape)).patience, rel=0.07)


def test_blank_outcomes_and_waits_that_are_all_zero():
    with pytest.warns(match="marks only losses"):
        assert gm.fit_market(blanked(race(), "outcome", ~LOST)) == gm.fit_market(race())
    with pytest.warns(match="have no outcome"):
        gm.fit_market(blanked(race(), "outcome", ~LOST & EVERY_THIRD))
    with pytest.warns(match="not lost has a wait of zero"):
        gm.fit_market(race().with_columns(pl.col("wait") * LOST))


@pytest.mark.parametrize("shape", [0.7, 1, 2])
def test_items_that_leave_at_once_count_for_the_rate_and_not_for_the_patience(shape):
    frame = race(shape).with_columns(pl.col("wait").round(2) + 0.01)
    at_once = frame.gather_every(6).with_columns(pl.col("time") + 0.01, wait=0.0, outcome=pl.lit("lost"))
    with pytest.warns(match="1,000 of the market's .* losses have a wait of zero"):
        market = gm.fit_market(pl.concat([frame, at_once]))
    assert market.patience == pytest.approx(gm.fit_market(frame).patience)
    assert market.rates == pytest.approx(7 / 6, rel=0.05)


def test_zeros_from_rounding_and_blanks_at_random_need_no_warning():
    assert gm.fit_market(race().with_columns(pl.col("wait").round())).patience == pytest.approx(10, rel=0.07)
    assert gm.fit_market(blanked(race(), "wait", pl.col("time") > 5_000)).patience == pytest.approx(10, rel=0.07)
    assert gm.fit_market(race().with_columns(wait=0, outcome=pl.lit("lost"))).patience == 0


@pytest.mark.parametrize("seed", range(12))
def test_the_summary_accounts_for_every_row(seed):
    warnings.simplefilter("ignore", UserWarning)
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([40, 1_200]))

    def some(*values):
        return [values[k] for k in rng.choice(len(values), rows, p=rng.dirichlet(np.full(len(values), 4)))]

    table = {
        "time": some("never", *map(str, range(1, 30))),
        "freed": some(None, *map(str, range(30, 60))),
        "side": some("d", "d", "s", "s", None),
        "class": some("a", "a", "b", "b", None),
        "city": some("Paris", "Paris", "Lyon"),
        "patience": some(None, None, None, "3", "inf" if seed % 4 == 0 else "4"),
        "wait": some(None, "0", "0", "0.1", "2.5", "7"),
        "outcome": some("lost", "matched", None),
    }
    for dropped in [[], ["patience"], ["wait", "outcome"], ["patience", "wait", "outcome"]][seed % 4]:
        del table[dropped]
    sides = ("time,class", "freed") if seed % 3 == 0 else ()
    log = gm.read_log(table, *sides, missing="never", where="city=Paris", start=3)
    settings = FitSettings(
        supply={"patience": 1} if seed % 2 else None, demand={"patience": 1} if seed % 5 == 0 else None
    )
    lines = summary_lines(fitted(log, None, settings))

    def numbers(opening):
        return [
            [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", line)]
            for line in lines
            if line.startswith(opening)
        ]

    [[read, held]] = numbers("Read")
    [[for_rates, *_]] = numbers("Fitted")
    [for_patience] = numbers("Used")
    assert (read, held) == (rows, rows * (2 if sides else 1))
    assert for_rates + sum(count for [count] in numbers("Left out")) == held
    assert sum(for_patience) == for_rates == len(log)
