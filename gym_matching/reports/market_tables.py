"""The benchmark table of a market."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, ClassVar

from gym_matching.reports.benchmark_table import Benchmark, BenchmarkRow
from gym_matching.reports.class_tables import ClassOutcomes, outcomes_report
from gym_matching.reports.report import Report
from gym_matching.support.text import half_width_figure, signed_figure


class MarketBenchmark(Benchmark):
    """The `Benchmark` of a market, with the same attributes and methods.

    A market's costs can be negative, so its gaps are differences and not fractions. Each policy is compared with the
    best row, where a `Model`'s is compared with h-MWT.
    """

    paired_gap: ClassVar[str] = "gap_to_best"
    _GAP_HEADINGS: ClassVar[dict[str, str]] = {"gap_to_best": "vs best"}

    def to_dict(self) -> dict[str, Any]:
        document = super().to_dict()
        document["hindsight"] = None if self.hindsight is None else asdict(self.hindsight)
        return document

    def _compared_costs(self) -> dict[str, float | None]:
        best = self.best
        return {
            "gap_to_best": None if best is None else self[best].mean,
            "gap_to_bound": None if self.bound is None else self.bound.value,
            "gap_to_optimum": self.optimum,
        }

    def _gap(self, cost: float, compared: float) -> float | None:
        return None if math.isinf(cost) else cost - compared

    def _paired_half_width(self, name: str) -> float | None:
        best = self.best
        if best is None or math.isinf(self._own_cost(name)):
            return None
        return self.difference(name, best).half_width

    def _gap_text(self, gap: float, mean: float) -> str:
        return signed_figure(gap, mean)

    def _half_width_text(self, half_width: float, mean: float) -> str:
        return half_width_figure(half_width, mean)

    def _what_is_measured(self) -> str:
        return f"long-run cost per {self.unit or 'unit of time'}, over {self.steps:,} arrivals"

    def _class_reports(self, rows: Sequence[BenchmarkRow]) -> list[Report]:
        outcomes = [
            ClassOutcomes(
                row.printed_label, row.estimate.share_matched, row.estimate.share_lost, row.estimate.mean_waits
            )
            for row in rows
        ]
        return [outcomes_report(outcomes, self.classes, self.show_waits)]
