"""Comparing over seeds: the interquartile mean, with a bootstrap interval (Agarwal and others, 2021).

One bad training seed moves a mean a long way, and a median not at all. The mean of the middle half lies between.
"""

import math
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from gym_matching.reports.report import Report
from gym_matching.support import Array
from gym_matching.support.text import figure
from gym_matching.sweeps.cells import Row

_RESAMPLES = 5_000
_TAIL_RESAMPLES = _RESAMPLES // 40  # 2.5% lie on each side of a 95% interval.
_FEW_SEEDS = 10  # With fewer, the interval covers the truth noticeably less often than it claims.
_DOUBTFUL_STATUSES = ("unstable", "leans", "too short")
_INFINITE_STATUSES = ("unstable", "leans")
_MISSING_STATUSES = ("failed", "pending")


@dataclass(frozen=True, repr=False)
class Summary:
    """The interquartile mean of the cost over seeds, which is the mean of the middle half. It prints as a table.

    A run that is unstable, or that relies on its safeguard, counts as an infinite cost. The 95% interval comes from
    5,000 bootstrap samples, and is too narrow with fewer than ten seeds.

    Attributes:
        rows: One dict for each set of cells that differ only in their seed. It has the columns that they share, the
            number of `seeds` with a result, the `iqm`, and the interval's ends `low` and `high`. It also counts the
            runs whose status is `unstable`, `leans` or `too short`, and as `missing` those that failed or are pending.
        warnings: Each doubt about the runs or about the intervals, as a sentence.

    Example:
        >>> import gym_matching as gm
        >>> result = gm.sweep("N", "seeds.csv", policies="maxweight", seeds=range(3), steps=10_000, jobs=1)
        >>> (row,) = result.summary().rows
        >>> row["policy"], row["seeds"], row["missing"]
        ('maxweight', 3, 0)
    """

    rows: list[Row]
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = []
        for row in self.rows:
            doubts = ", ".join(f"{row[status]} {status}" for status in (*_DOUBTFUL_STATUSES, "missing") if row[status])
            costs = [figure(row[column]) for column in ("iqm", "low", "high")]
            lines.append([_label(row), doubts, str(row["seeds"]), *costs])
        footer = list(self.warnings)
        columns = ["cell", "doubts", "seeds", "IQM", "95% from", "to"]
        return Report("Interquartile mean of the cost over seeds", columns, lines, footer, text_columns=2).text()


def _columns_before(row: Row, end: str) -> list[str]:
    return list(takewhile(lambda column: column != end, row))


def _label(row: Row) -> str:
    """Such as "NN delta=0.05 h-mwt tau=3"."""
    words = []
    for column in _columns_before(row, "seeds"):
        if column == "kind" or row[column] is None:
            continue
        if column in ("model", "policy"):
            words.append(str(row[column]))
        else:
            words.append(f"{column}={row[column]}")
    return " ".join(words)


def interquartile_mean(costs: Array) -> Array:
    """Along the last axis."""
    count = costs.shape[-1]
    quarter = count // 4
    return np.sort(costs)[..., quarter : count - quarter].mean(axis=-1)


def _bootstrap_interval(costs: Array) -> tuple[float, float]:
    if len(costs) < 2:
        return math.nan, math.nan
    resamples = np.random.default_rng(0).choice(costs, (_RESAMPLES, len(costs)))
    means = np.sort(interquartile_mean(resamples))
    return float(means[_TAIL_RESAMPLES]), float(means[-1 - _TAIL_RESAMPLES])


def _statistics(rows: list[Row]) -> Row:
    """Of rows that differ only in their seed."""
    finished = [row for row in rows if row["status"] not in _MISSING_STATUSES]
    costs = np.array([math.inf if row["status"] in _INFINITE_STATUSES else row["mean"] for row in finished])
    low, high = _bootstrap_interval(costs)
    statuses = [row["status"] for row in rows]
    return {
        "seeds": len(finished),
        "iqm": float(interquartile_mean(costs)) if finished else math.nan,
        "low": low,
        "high": high,
        **{status: statuses.count(status) for status in _DOUBTFUL_STATUSES},
        "missing": len(rows) - len(finished),
    }


def summarise(rows: list[Row], warnings: tuple[str, ...] = ()) -> Summary:
    """One row for each group of rows that differ only in their seed."""
    shared_columns = _columns_before(rows[0], "seed")
    groups: dict[str, list[Row]] = {}
    for row in rows:
        key = repr([row[column] for column in shared_columns])  # A parameter may be a list, which cannot be hashed.
        groups.setdefault(key, []).append(row)
    summary_rows = []
    for group in groups.values():
        shared = {column: group[0][column] for column in shared_columns}
        summary_rows.append(shared | _statistics(group))
    if any(row["seeds"] < _FEW_SEEDS for row in summary_rows):
        warnings += (f"With fewer than {_FEW_SEEDS} seeds, a bootstrap interval is too narrow.",)
    return Summary(summary_rows, warnings)
