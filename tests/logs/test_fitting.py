"""Fitting rates, cycles and patience to a log."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import gym_matching as gm
from gym_matching.logs.fitting.waits import Waits, fit_weibull
from tests.helpers.logs import RUSH, call_centre, censored, rides, simulated
from tests.helpers.processes import cli
from tests.helpers.reference import FIXTURES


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
    with pytest.warns(match="far from Poisson"):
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


@pytest.mark.slow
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


def test_patience_agrees_with_scipy_and_its_interval_holds():
    rng = np.random.default_rng(0)
    waits = censored(rng, 800)
    data = stats.CensoredData(waits.times[waits.lost], right=waits.times[~waits.lost & (waits.times > 0)])
    shape, _, scale = stats.weibull_min.fit(data, floc=0)
    weibull = fit_weibull(waits)
    assert (weibull.mean, weibull.shape) == pytest.approx((stats.weibull_min.mean(shape, scale=scale), shape), rel=1e-3)
    moments, survival = waits.survival()
    assert survival == pytest.approx(stats.ecdf(data).sf.evaluate(moments))
    for shape in 0.7, 3:
        fits = [fit_weibull(censored(rng, 500, shape=shape)) for _ in range(200)]
        assert 182 <= sum(each.low <= 8 <= each.high for each in fits) <= 198
    assert fit_weibull(Waits(np.array([5.0] * 12 + [1, 2]), np.arange(14) < 12))[:2] == (5, math.inf)


def test_waits_give_the_patience_and_a_rare_class_takes_that_of_its_side(tmp_path):
    call_centre(("HANG", "AGENT"), 60).rename({"wait": "q time"}).write_csv(tmp_path / "log.csv")
    flags = "--column", "wait=q time", "--lost", "hang", "--wait-unit", "second", "--unit", "minute"
    result = cli("fit", "log.csv", "--out", "m.toml", "--plot", "fit.png", *flags, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    market = gm.load_model(tmp_path / "m.toml")
    text = " ".join((tmp_path / "m.toml").read_text().replace("#", "").split())
    assert (*market.patience[:2], *market.shapes[:2]) == pytest.approx([8, 8, 1.5, 1.5], rel=0.06)
    assert "demand {rare} takes the estimate for its whole side" in text
    assert "The demand busy: patience 8" in text or "The demand busy: patience 7." in text
    assert "Kaplan-Meier" in (tmp_path / "fit.csv").read_text()
    assert gm.fit_market(call_centre(), "minute").patience == pytest.approx(market.patience, rel=1e-4)


@pytest.mark.slow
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
