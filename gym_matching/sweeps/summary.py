"""Comparing over seeds: the interquartile mean, with a bootstrap interval (Agarwal and others, 2021).

One bad training seed drags a mean and leaves a median unmoved. The mean of the middle half lies between.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_matching.reports.report import Report
from gym_matching.support.text import figure

_RESAMPLES = 5_000
_FEW_SEEDS = 10
_DOUBTS = "unstable", "leans", "too short"


@dataclass(frozen=True, repr=False)
class Summary:
    """Each of `rows` has the settings that its cells share, `seeds`, `iqm`, `low`, `high`, and counts of doubtful runs.

    A run that is unstable, or leans on its safeguard, counts as an infinite cost. Cells that failed or are pending are
    left out, and counted as `missing`.
    """

    rows: list[dict[str, Any]]

    def __repr__(self) -> str:
        lines = []
        for row in self.rows:
            settings = [f"{key}={row[key]}" for key in list(row)[: list(row).index("seeds")] if row[key] is not None]
            label = " ".join(
                each.removeprefix("model=").removeprefix("policy=") for each in settings if each[:5] != "kind="
            )
            doubts = ", ".join(f"{row[key]} {key}" for key in (*_DOUBTS, "missing") if row[key])
            lines.append([label, doubts, str(row["seeds"]), *(figure(row[key]) for key in ("iqm", "low", "high"))])
        few = any(row["seeds"] < _FEW_SEEDS for row in self.rows)
        footer = [f"With fewer than {_FEW_SEEDS} seeds, a bootstrap interval is too narrow."] * few
        columns = ["cell", "doubts", "seeds", "IQM", "95% from", "to"]
        return Report("Interquartile mean of the cost over seeds", columns, lines, footer, text_columns=2).text()


def interquartile_mean(costs: Any) -> Any:
    """Along the last axis."""
    cut = costs.shape[-1] // 4
    return np.sort(costs)[..., cut : costs.shape[-1] - cut].mean(axis=-1)


def summarise(rows: list[dict[str, Any]]) -> Summary:
    groups: dict[str, list[dict[str, Any]]] = {}
    keys = list(rows[0])[: list(rows[0]).index("seed")]
    for row in rows:
        groups.setdefault(repr([row[key] for key in keys]), []).append(row)
    summary = []
    for cells in groups.values():
        statuses = [cell["status"] for cell in cells]
        done = [cell for cell in cells if cell["status"] not in ("failed", "pending")]
        costs = np.array(
            [math.inf if cell["status"] in ("unstable", "leans") else cell["mean"] for cell in done] or [math.nan]
        )
        means = interquartile_mean(np.random.default_rng(0).choice(costs, (_RESAMPLES, len(costs))))
        low, high = (
            np.sort(means)[[_RESAMPLES // 40, -1 - _RESAMPLES // 40]].tolist() if len(done) > 1 else [math.nan] * 2
        )
        figures = {"seeds": len(done), "iqm": float(interquartile_mean(costs)), "low": low, "high": high}
        doubts = {key: statuses.count(key) for key in _DOUBTS} | {"missing": len(cells) - len(done)}
        summary.append({key: cells[0][key] for key in keys} | figures | doubts)
    return Summary(summary)
