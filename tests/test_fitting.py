"""Fitting cycles, patience and edges, and testing on other days."""

import datetime as dt
import json
import math

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from gymnasium.envs.registration import EnvSpec
from scipy import stats
from support import FIXTURES, cli

import gym_matching as gm
from gym_matching.files.fitting.waits import Waits, fit_weibull
from gym_matching.simulation.replay import schedule_of

MONDAY = np.datetime64("2024-03-04", "us")
RUSH = 2 + 8 * np.exp(-((np.arange(24) - 8) ** 2) / 6)


def simulated(rates, first, last, seed=0):
    """`rates` maps (side, class) to rates by the hour. `first` and `last` are hours from Monday."""
    rng, parts = np.random.default_rng(seed), []
    for (side, name), profile in rates.items():
        profile = np.atleast_1d(profile)
        hours = rng.uniform(first, last, rng.poisson(profile.max() * (last - first)))
        hours = hours[rng.random(len(hours)) * profile.max() < profile[hours.astype(int) % len(profile)]]
        parts.append(pl.DataFrame({"time": MONDAY + (hours * 3.6e9).astype("m8[us]"), "side": side, "class": name}))
    return pl.concat(parts)


def test_a_cycle_allows_for_uneven_hours_and_thin_classes():
    rates = {("d", "big"): 100 * RUSH, ("d", "late"): 30 * np.roll(RUSH, 10), ("s", "big"): 100 * RUSH}
    rates |= {("s", f"thin{k}"): RUSH / 10 for k in range(9)}
    frame = simulated(rates, 30.5, 30.5 + 24 + 7)
    market = gm.fit_market(frame, period="day")
    assert (market.period, market.cycle.rates.shape) == (24, (24, 12))
    assert market.cycle.rates[:, 0] == pytest.approx(100 * RUSH, rel=0.2)
    assert abs(market.cycle.rates[:, 1].argmax() - 18) <= 1
    thin = market.cycle.rates[:, 3:]
    assert thin / thin.mean(axis=0) == pytest.approx(np.outer(RUSH / RUSH.mean(), np.ones(9)), rel=0.3)
    assert gm.fit_market(frame, "minute", period="day").cycle.rates == pytest.approx(market.cycle.rates / 60, rel=1e-4)
    assert gm.fit_market(frame).rates[0] > 1.15 * market.rates[0]


def test_a_week_counts_from_monday_and_like_keeps_its_period(tmp_path):
    week = np.outer([1, 1, 1, 1, 1, 0.1, 0], 20 * RUSH).ravel()
    frame = simulated({("d", "a"): week, ("s", "a"): 50}, 60, 60 + 3 * 168)
    market = gm.fit_market(frame, period="week")
    assert market.cycle.rates[:, 0].reshape(7, 24).mean(axis=1) == pytest.approx(
        week.reshape(7, 24).mean(axis=1), rel=0.1, abs=0.5
    )
    assert market.cycle.rates[:, 1] == pytest.approx(50, rel=0.06)
    assert gm.fit_market(frame, like=market) == market
    with pytest.warns(match="never reaches 120 of the period's 168 parts"):
        gm.fit_market(frame, period="week", start="2024-03-11", end="2024-03-13")
    with pytest.raises(ValueError, match="--unit"):
        gm.fit_market({"time": [0, 30], "side": ["d", "s"], "class": ["a", "a"]}, period="day")


@pytest.mark.parametrize(
    ("profile", "advice"), [(5, ""), (RUSH, "day"), (np.outer([3, 3, 3, 3, 3, 1, 1], RUSH).ravel(), "week")]
)
def test_fit_suggests_the_period_that_the_counts_call_for(profile, advice, tmp_path):
    simulated({("d", "a"): profile, ("s", "a"): 5}, 0, 400).write_csv(tmp_path / "log.csv")

    def said(*flags):
        return " ".join(cli("fit", "log.csv", "--out", "m.toml", "--overwrite", *flags, cwd=tmp_path).stdout.split())

    assert (f"--period {advice}" in said()) == bool(advice)
    if advice:
        fitted = said("--period", advice, "--plot", "fit.png")
        assert "--period" not in fitted
        assert "far from Poisson" not in fitted
        assert "cycle,demand fitted" in (tmp_path / "fit.csv").read_text()


def censored(rng, size, mean=8.0, shape=1.5):
    patience = mean / math.gamma(1 + 1 / shape) * rng.weibull(shape, size)
    served = rng.exponential(4, size) * (rng.random(size) > 0.2)
    return Waits(np.minimum(patience, served), patience < served)


def test_patience_agrees_with_scipy_and_its_interval_holds():
    rng = np.random.default_rng(0)
    waits = censored(rng, 800)
    data = stats.CensoredData(waits.times[waits.lost], right=waits.times[~waits.lost & (waits.times > 0)])
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    law = fit_weibull(waits)
    assert (law.mean, law.shape) == pytest.approx((stats.weibull_min.mean(shape, scale=scale), shape), rel=1e-3)
    moments, staying = waits.staying()
    assert staying == pytest.approx(stats.ecdf(data).sf.evaluate(moments))
    for shape in 0.7, 3:
        laws = [fit_weibull(censored(rng, 500, shape=shape)) for _ in range(200)]
        assert 182 <= sum(each.low <= 8 <= each.high for each in laws) <= 198
    assert fit_weibull(Waits(np.array([5.0] * 12 + [1, 2]), np.arange(14) < 12))[:2] == (5, math.inf)


def call_centre(words=("lost", "matched"), scale=1):
    rng = np.random.default_rng(1)
    frame = simulated({("d", "busy"): 30, ("d", "rare"): 0.1, ("s", "agent"): 20}, 0, 200).to_dict(as_series=False)
    waits = censored(rng, len(frame["time"]))
    demand = np.array(frame["side"]) == "d"
    return pl.DataFrame(
        frame | {"wait": np.where(demand, waits.times * scale, np.nan), "outcome": np.where(waits.lost, *words)}
    )


def test_waits_give_the_patience_and_a_thin_class_borrows(tmp_path):
    call_centre(("HANG", "AGENT"), 60).rename({"wait": "q time"}).write_csv(tmp_path / "log.csv")
    flags = "--column", "wait=q time", "--lost", "hang", "--wait-unit", "second", "--unit", "minute"
    result = cli("fit", "log.csv", "--out", "m.toml", "--plot", "fit.png", *flags, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    market, text = (
        gm.load_model(tmp_path / "m.toml"),
        " ".join((tmp_path / "m.toml").read_text().replace("#", "").split()),
    )
    assert (*market.patience[:2], *market.shapes[:2]) == pytest.approx([8, 8, 1.5, 1.5], rel=0.06)
    assert "demand {rare} borrows from its side" in text
    assert "The demand busy: patience 8" in text or "The demand busy: patience 7." in text
    assert "Kaplan-Meier" in (tmp_path / "fit.csv").read_text()
    assert gm.fit_market(call_centre(), "minute").patience == pytest.approx(market.patience, rel=1e-4)


def test_columns_of_another_meaning_do_not_stop_a_log():
    with pytest.warns(match="waits play no part.*--lost"):
        assert gm.read_log(call_centre(("HANG", "AGENT"))).outlasted is None
    with pytest.raises(ValueError, match="No value in the column 'outcome' is gone"):
        gm.read_log(call_centre(), lost="gone")


def test_a_replay_honours_each_wait_and_keeps_the_law():
    log = gm.read_log(call_centre())
    market = gm.fit_market(log, "minute")
    times, classes, deadlines = schedule_of(market, log, 0)
    patience, lost, stayed = deadlines - times, ~np.isnan(log.patience), ~np.isnan(log.outlasted)
    assert patience[lost] == pytest.approx(log.patience[lost])
    assert (patience[stayed] >= log.outlasted[stayed] - 1e-9).all()
    assert patience[classes == 0].mean() == pytest.approx(8, rel=0.05)


ZONES = {"time": range(6), "side": list("dddsss"), "class": ["1", "2", "x", "1", "2", "y"]}
EDGES = {("1", "1"): 5, ("1", "2"): 2, ("2", "2"): 4, ("x", "y"): -1}


@pytest.mark.parametrize(
    "text",
    [
        "demand,supply,reward\n1,1,5\n1,2,2\n2,2,4\nx,y,-1\n",
        "Fares\nReward;Supply;Demand\n5;1;1\n2,0;2;1\n4;2;2\n-1;y;x\n",
        "1,1,5\n1,2,2\n2,2,4\nx,y,-1\n1,1,5\n",
        "rider,car,fare\n1,1,5\n1,2,2\n2,2,4\nx,y,-1\n",
        ",1,2,y\n1,5,2,\n2,0,4,\nx,,,-1\n",
        "zone,1,2,x\n1,5,,\n2,2,4,\ny,,,-1\n",
    ],
)
def test_edges_from_a_list_or_a_matrix(text, tmp_path):
    (tmp_path / "edges.csv").write_text(text)
    market = gm.fit_market(ZONES, edges=tmp_path / "edges.csv")
    assert dict(zip(market.edges, market.rewards, strict=True)) == EDGES


def test_edges_in_python_and_what_is_wrong_with_them():
    matrix = pd.DataFrame([[5, 2, 0], [0, 4, 0], [0, 0, -1]], ["1", "2", "x"], ["1", "2", "y"])
    assert gm.fit_market(ZONES, edges=matrix) == gm.fit_market(ZONES, edges=EDGES)
    with pytest.warns() as caught:
        assert gm.fit_market(ZONES, edges=[("1", "1"), ("1", "q")], reward=3).rewards.tolist() == [3]
    assert "Left out 1 edges of classes that have no arrivals, {q}" in str(caught[0].message)
    assert "demand {2, x} has no edge" in str(caught[1].message)
    for settings, words in [
        ({"edges": [("a", "b")]}, "joins none"),
        ({"edges": [("1", "1", 1), ("1", "1", 2)]}, "two rewards"),
        ({"radius": 1}, "--coordinates"),
        ({"coordinates": {"1": (0, 0)}}, "--radius"),
        ({"demand": {"rate": 1}}, "Unknown figure of the demand"),
    ]:
        with pytest.raises(ValueError, match=words):
            gm.fit_market(ZONES, **settings)


def test_edges_from_coordinates_and_figures_for_a_side(tmp_path):
    flat = gm.fit_market(
        ZONES, coordinates={"1": (0, 0), "2": (3, 4), "x": (9, 9), "y": (9, 9)}, radius=5, reward=7, distance_cost=1
    )
    assert flat.rewards.tolist() == [7, 2, 2, 7, 7]
    pl.DataFrame(ZONES).write_csv(tmp_path / "log.csv")
    (tmp_path / "places.csv").write_text("Zone,Lng,Lat\n1,-0.1278,51.5074\n2,2.3522,48.8566\nx,179.9,0\ny,-179.9,0\n")
    flags = "--coordinates places.csv --radius 350 --reward 0 --distance-cost 1 "
    flags += "--demand-patience 0.5 --supply-cost 2 --demand-loss 3"
    assert cli("fit", "log.csv", "--out", "m.toml", *flags.split(), cwd=tmp_path).returncode == 0
    market = gm.load_model(tmp_path / "m.toml")
    assert -market.rewards == pytest.approx([0, 343.6, 343.6, 0, 22.24], abs=0.1)
    assert (market.patience[0], market.costs.tolist(), market.losses.tolist()) == (
        0.5,
        [0] * 3 + [2] * 3,
        [3] * 3 + [0] * 3,
    )


def test_many_classes_get_placeholders_within_the_limits():
    market = gm.fit_market({"time": range(600), "side": list("ds") * 300, "class": [f"c{k}" for k in range(600)]})
    assert (len(market.classes), len(np.unique(market.ends))) == (600, 600)


def rides(seed=0, days=12):
    return simulated(
        {
            (name[0], name): rate * RUSH / RUSH.mean()
            for name, rate in zip(("d1", "d2", "s1", "s2"), (6, 4, 4, 5), strict=True)
        },
        0,
        24 * days,
        seed,
    )


def hourly_rides():
    market = gm.scenario("Rides")
    return gm.Market(
        dict(zip(market.edges, market.rewards, strict=True)), *market.described(), unit="hour", name="Rides"
    )


def test_start_and_end_mean_the_same_everywhere(tmp_path):
    frame, market, window = rides(), hourly_rides(), {"start": "2024-03-06", "end": dt.date(2024, 3, 8)}
    frame = pl.concat([frame, pl.DataFrame({"time": MONDAY + np.array([2, 4], "m8[D]"), "side": "d", "class": "d1"})])
    frame.write_csv(path := tmp_path / "log.csv")
    cut = frame.filter(pl.col("time").is_between(dt.datetime(2024, 3, 6), dt.datetime(2024, 3, 8), closed="left"))
    expected, whole = gm.replay(market, "lp", cut), gm.read_log(path)
    env = gym.make("BipartiteMatching-v0", model=market, log=path, **window)
    for found in (
        gm.replay(market, "lp", path, **window),
        gm.replay(market, "lp", whole, **window),
        gm.replay(gym.make(EnvSpec.from_json(env.spec.to_json())), "lp"),
        gm.replay(gym.make_vec("BipartiteMatching-v0", 2, model=market, log=path, **window), "lp"),
        gm.benchmark(market, log=path, baselines=["lp"], draws=1, **window)["lp"],
    ):
        assert (found.cost, found.arrivals) == (pytest.approx(expected.cost), expected.arrivals)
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
    frame, market = rides(), hourly_rides()
    strangers = simulated({("d", "new"): 0.2}, 10, 200)
    with pytest.warns(match=f"left out {len(strangers)} arrivals of classes that Rides lacks"):
        table = gm.benchmark(market, log=pl.concat([frame, strangers]), baselines=["lp"], draws=2)
    assert table["lp"] == gm.replay(market, "lp", frame)
    assert "{new}" in table.note
    with pytest.raises(gm.ModelError, match="'new', which Rides lacks"):
        gm.replay(market, "lp", pl.concat([frame, simulated({("d", "new"): 5}, 10, 200)]))


def test_the_intervals_over_days_and_seeds_hold():
    market, names = hourly_rides(), ["greedy", "longest"]
    tables = [gm.benchmark(market, log=rides(seed, days=8), baselines=names, draws=4) for seed in range(120)]
    for costs in [table.cost("greedy") for table in tables], [table.difference(*names) for table in tables]:
        truth = np.mean([cost.mean for cost in costs])
        assert sum(abs(cost.mean - truth) <= cost.over_days for cost in costs) >= 108
        assert np.median([cost.over_days for cost in costs]) < 3.5 * np.std([cost.mean for cost in costs])
    log = gm.read_log(rides(days=1))
    costs = [
        gm.benchmark(market, log=log, baselines=["greedy"], seed=10 * k, draws=10).cost("greedy") for k in range(30)
    ]
    truth = np.mean([cost.mean for cost in costs])
    assert sum(abs(cost.mean - truth) <= cost.over_seeds for cost in costs) >= 26
    first = tables[0]["greedy"]
    assert (len(first.day_costs), sum(first.day_costs)) == (8, pytest.approx(first.total_cost))


def test_fit_on_some_days_and_compare_on_the_others(tmp_path):
    rides(days=14).write_csv(tmp_path / "log.csv")
    (tmp_path / "fares.csv").write_text(",s1,s2\nd1,5,1\nd2,1,5\n")
    flags = "--end 2024-03-12 --period day --edges fares.csv --demand-patience 1 --supply-patience 2"
    assert cli("fit", "log.csv", "--out", "m.toml", *flags.split(), cwd=tmp_path).returncode == 0
    table = json.loads(
        cli("benchmark", "m.toml", "--log", "log.csv", "--start", "2024-03-12", "--json", cwd=tmp_path).stdout
    )
    gap = table["policies"]["greedy"]["gap_to_best"]
    assert (table["best"], table["draws"]) == ("bid-price", 32)
    assert gap["mean"] > gap["over_days"] > gap["over_seeds"] > 0


def test_a_fitted_file_of_version_3_still_reads_its_log(tmp_path):
    (tmp_path / "log.csv").write_text("Tag;Uhr;Wer\n240311;08:00;Gast\n240311;08:30;Wagen\n")
    market = gm.load_model(FIXTURES / "fitted_v3.toml")
    assert gm.replay(market, "greedy", tmp_path / "log.csv").cost == -2
    gm.save_model(market, tmp_path / "m.json")
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 3
    assert gm.load_model(tmp_path / "m.json").log_options == market.log_options
