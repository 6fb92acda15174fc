"""Logs made up for the tests."""

import math

import numpy as np
import polars as pl

import gym_matching as gm
from gym_matching.logs.fitting.waits import Waits

MONDAY = np.datetime64("2024-03-04", "us")
RUSH = 2 + 8 * np.exp(-((np.arange(24) - 8) ** 2) / 6)
ZONES = {"time": range(6), "side": list("dddsss"), "class": ["1", "2", "x", "1", "2", "y"]}


def log_for(market, seed, rows, slower=1):
    """A random log of a market's classes, with tied times, and with the patience of some rows."""
    rng = np.random.default_rng(seed)
    kinds = rng.choice(len(market.classes), rows, p=market.rates / market.rates.sum())
    gap = slower / market.rates.sum()
    columns = {
        "time": np.r_[0, 1 + rng.integers(3, size=rows - 1).cumsum()] * gap,
        "side": np.where(kinds < len(market.demand), "demand", "supply"),
        "class": np.array(market.classes)[kinds],
        "patience": rng.choice([0, 2 * gap, np.inf, np.nan, np.nan, np.nan], rows),
    }
    return gm.read_log(columns, columns={} if market.supply else {"side": None})


def simulated(rates, first, last, seed=0):
    """`rates` maps (side, class) to rates by the hour. `first` and `last` are hours from Monday."""
    rng = np.random.default_rng(seed)
    parts = []
    for (side, name), profile in rates.items():
        profile = np.atleast_1d(profile)
        hours = rng.uniform(first, last, rng.poisson(profile.max() * (last - first)))
        hours = hours[rng.random(len(hours)) * profile.max() < profile[hours.astype(int) % len(profile)]]
        parts.append(pl.DataFrame({"time": MONDAY + (hours * 3.6e9).astype("m8[us]"), "side": side, "class": name}))
    return pl.concat(parts)


def censored(rng, size, mean=8.0, shape=1.5):
    """Waits under a Weibull patience, most of them cut short by service."""
    patience = mean / math.gamma(1 + 1 / shape) * rng.weibull(shape, size)
    served = rng.exponential(4, size) * (rng.random(size) > 0.2)
    return Waits(np.minimum(patience, served), patience < served)


def call_centre(words=("lost", "matched"), scale=1):
    """A table with waits and outcomes, in which one class of callers is busy and one is rare."""
    rng = np.random.default_rng(1)
    frame = simulated({("d", "busy"): 30, ("d", "rare"): 0.1, ("s", "agent"): 20}, 0, 200).to_dict(as_series=False)
    waits = censored(rng, len(frame["time"]))
    demand = np.array(frame["side"]) == "d"
    return pl.DataFrame(
        frame | {"wait": np.where(demand, waits.times * scale, np.nan), "outcome": np.where(waits.lost, *words)}
    )


def rides(seed=0, days=12):
    """A table of the classes of the scenario Rides, with one rush hour a day."""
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
    """The scenario Rides, with the hour as its unit of time."""
    market = gm.scenario("Rides")
    return gm.Market(
        dict(zip(market.edges, market.rewards, strict=True)), *market.described(), unit="hour", name="Rides"
    )


def random_log(seed, size):
    """A log of the classes of Rides, with many tied times."""
    rng = np.random.default_rng(seed)
    names = rng.choice(["d1", "d2", "s1", "s2"], size)
    columns = {
        "time": np.r_[0, rng.integers(size, size=size - 2), size] / 4,
        "side": [name[0] for name in names],
        "class": names,
    }
    return gm.read_log(columns | {"patience": rng.choice([0, 0.5, np.nan, np.nan, np.inf], size)})
