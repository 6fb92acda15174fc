"""Reading logs, fitting markets to them, and replaying them."""

import gzip
import itertools
import json
import subprocess
import sys
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, cli

import gym_matching as gm
from gym_matching.simulation import replay
from gym_matching.simulation.replay import schedule_of

ROWS = [
    ("2024-03-13 23:30:00", "demand", "Café"),
    ("2024-03-14 00:00:00", "supply", "x"),
    ("2024-03-14 12:30:00", "demand", "b"),
]
CLEAN = "time,side,class\n" + "".join(f"{','.join(row)}\n" for row in ROWS)


def contents(log):
    return log.demand, log.supply, log.times.tolist(), log.classes.tolist()


EXPECTED = ("Café", "b"), ("x",), [0, 1_800, 46_800], [0, 2, 1]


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
        (b"", "no column 'time'"),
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


def test_a_replay_by_hand():
    """d1 waits 1 and is matched. d2 leaves after 2. The second s1 still waits at the end, as does the last s2."""
    rows = [
        (0, "demand", "d1", 9),
        (0.5, "demand", "d2", 2),
        (1, "supply", "s1", 9),
        (3, "supply", "s1", 9),
        (4, "supply", "s2", 9),
    ]
    result = gm.replay("Rides", "greedy", pd.DataFrame(rows, columns=["time", "side", "class", "patience"]))
    assert result.cost == pytest.approx((0.5 * 1 + 0.5 * 2 + 0.2 * 1 + 1 - 5) / 4)
    assert (result.matches, result.losses, result.waiting) == ((1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 1))
    assert result.waits == pytest.approx([1, 2, 0.5, 0])


def random_log(seed, size):
    rng = np.random.default_rng(seed)
    names = rng.choice(["d1", "d2", "s1", "s2"], size)
    columns = {
        "time": np.r_[0, rng.integers(size, size=size - 2), size] / 4,
        "side": [name[0] for name in names],
        "class": names,
    }
    return gm.read_log(columns | {"patience": rng.choice([0, 0.5, np.nan, np.nan, np.inf], size)})


@given(st.integers(0, 10**6), st.sampled_from(["Rides", "Flexible"]))
def test_the_hindsight_optimum_is_the_best_of_all_matchings(seed, name):
    market, log = gm.scenario(name), random_log(seed, 8)
    env = gym.make("BipartiteMatching-v0", model=market, log=log).unwrapped

    @cache
    def best(actions):
        info, total = env.reset(seed=seed)[1], 0
        for action in actions:
            _, reward, _, _, info = env.step(action)
            total -= reward
        return (
            total if len(actions) == len(log) else min(best((*actions, a)) for a in np.flatnonzero(info["action_mask"]))
        )

    times, classes, deadlines = schedule_of(market, log, seed)
    rewards = dict(zip(map(tuple, market.ends.tolist()), market.rewards, strict=True))

    def cheapest(items):
        """Over every way to pair these items off."""
        if not items:
            return 0
        i, *rest = items
        rate, stay = market.costs[classes[i]], min(deadlines[i], times[-1]) - times[i]
        options = [rate * stay + market.losses[classes[i]] * (deadlines[i] <= times[-1]) + cheapest(rest)]
        for j in rest:
            if (edge := tuple(sorted(classes[[i, j]]))) in rewards and times[j] < deadlines[i]:
                options.append(rate * (times[j] - times[i]) - rewards[edge] + cheapest([k for k in rest if k != j]))
        return min(options)

    table = gm.benchmark(market, log=log, seed=seed, baselines=["greedy", "fcfs"])
    assert table.hindsight == pytest.approx(cheapest(range(len(log))) / times[-1])
    assert table.hindsight - 1e-9 <= best(()) / times[-1] <= min(each.cost for each in table.policies.values()) + 1e-9


def test_every_route_replays_alike_and_a_log_outlasts_the_time_limit(monkeypatch):
    log, rule = random_log(1, 10_500), gm.make_policy("longest", "Rides")
    env, total = gym.make("BipartiteMatching-v0", model="Rides", log=log), 0
    observation = env.reset(seed=5)[0]
    for step in itertools.count(1):  # noqa: B007
        observation, reward, _, truncated, _ = env.step(rule(observation))
        total -= reward
        if truncated:
            break
    assert (step, gym.make("BipartiteMatching-Rides-v0").spec.max_episode_steps) == (len(log), 10_000)
    monkeypatch.setattr(replay, "_BLOCK", 999)
    for policy in rule, lambda x: rule(x):
        assert gm.replay("Rides", policy, log, seed=5).total_cost == pytest.approx(total)


def test_from_a_log_to_an_answer_in_two_commands(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/make_log.py"], cwd=tmp_path, check=True)
    before = (tmp_path / "arrivals.csv").read_bytes()
    fitted = cli("fit", "arrivals.csv", "--out", "m.toml", "--plot", "arrivals.png", cwd=tmp_path)
    assert "far from Poisson" in fitted.stdout
    assert "# Placeholders that you must set" in (tmp_path / "m.toml").read_text()
    assert (tmp_path / "arrivals.csv").read_bytes() == before
    assert gm.load_model(tmp_path / "m.toml").rates == pytest.approx([6, 4, 4, 5], rel=0.1)
    assert "--overwrite" in cli("fit", "arrivals.csv", "--out", "m.toml", cwd=tmp_path).stderr
    table = json.loads(cli("benchmark", "m.toml", "--log", "arrivals.csv", "--json", cwd=tmp_path).stdout)
    assert table["hindsight"] < table["policies"]["greedy"]["cost"] < table["policies"]["random"]["cost"]
