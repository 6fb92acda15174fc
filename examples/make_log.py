"""Write a made-up log of rides with two rush hours a day, to try `gym-matching fit` on.

python examples/make_log.py [FILE] [DAYS]

A table of fares goes beside it, as arrivals-fares.csv by default.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

FILE = sys.argv[1] if sys.argv[1:] else "arrivals.csv"
HOURS = 24 * float(sys.argv[2] if sys.argv[2:] else 14)
RATES = {("demand", "centre"): 6, ("demand", "suburb"): 4, ("supply", "centre"): 4, ("supply", "suburb"): 5}

rng = np.random.default_rng(0)
parts = []
for (side, name), rate in RATES.items():
    hours = rng.uniform(0, HOURS, rng.poisson(2 * rate * HOURS))
    hours = hours[rng.random(len(hours)) < 0.5 + 0.4 * np.cos(2 * np.pi * (hours - 8) / 12)]
    times = np.datetime64("2024-03-04", "ms") + (hours * 3.6e6).astype("m8[ms]")
    parts.append(pl.DataFrame({"time": times, "side": side, "class": name}))
pl.concat(parts).sort("time").write_csv(FILE, datetime_format="%Y-%m-%d %H:%M:%S")
Path(FILE).with_name(f"{Path(FILE).stem}-fares.csv").write_text("demand,centre,suburb\ncentre,5,1\nsuburb,1,5\n")
