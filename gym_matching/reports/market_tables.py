"""The benchmark table of a market. Costs can be negative, so gaps are differences."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from gym_matching.exact.long_hindsight import Hindsight
from gym_matching.reports.benchmark_table import Benchmark
from gym_matching.reports.report import Report
from gym_matching.support.text import half_width_figure, signed_figure

_CLASSES_SHOWN = 40


def by_class(results: Mapping[str, tuple[Any, Any, Any]], classes: tuple[str, ...], whole: bool) -> Report:
    """Each result is the shares matched, the shares lost and the waits."""
    shown = classes if whole else classes[:_CLASSES_SHOWN]
    rows = [
        [name if number == 0 else "", label, f"{matched:.1%}", f"{lost:.1%}", f"{wait:.4g}"]
        for name, columns in results.items()
        for number, (label, matched, lost, wait) in enumerate(zip(shown, *columns, strict=False))
    ]
    more = [] if whole else ["--waits (waits=True) shows every policy and class."]
    return Report("What becomes of each class", ["policy", "class", "matched", "lost", "mean wait"], rows, more, 2)


@dataclass(frozen=True, repr=False)
class MarketBenchmark(Benchmark):
    """`hindsight` is the long-run cost of the hindsight optimum, where that is a nearer yardstick than the bound."""

    unit: str | None = None
    hindsight: Hindsight | None = None
    paired_gap: ClassVar[str] = "gap_to_best"

    @property
    def best(self) -> str | None:
        """The row of least cost, among those that are not in doubt."""
        judged = (name for name, each in self.policies.items() if each.stable and not each.leans_on_safeguard)
        return min(judged, key=lambda name: self[name].mean, default=None)

    def _paired_half_width(self, name: str) -> float | None:
        if self.best is None or math.isinf(self._own_cost(name)):
            return None
        return self.difference(name, self.best).half_width

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"hindsight": self.hindsight and asdict(self.hindsight)}

    def gaps(self, name: str) -> dict[str, float | None]:
        """How far a policy's cost lies above each yardstick, per unit of time."""
        yardsticks = {
            "gap_to_best": None if self.best is None else self[self.best].mean,
            "gap_to_bound": self.bound.value if self.bound else None,
            "gap_to_optimum": self.optimum,
        }
        mean = self._own_cost(name)
        return {key: None if cost is None or math.isinf(mean) else mean - cost for key, cost in yardsticks.items()}

    def _gap_text(self, gap: float, mean: float) -> str:
        return signed_figure(gap, mean)

    def _half_width_text(self, half_width: float, mean: float) -> str:
        return half_width_figure(half_width, mean)

    def _yardsticks(self) -> tuple[str, dict[str, str], list[str]]:
        return (
            f"long-run cost per {self.unit or 'unit of time'}, {self.steps:,} arrivals",
            {"gap_to_best": "vs best"},
            [] if self.hindsight is None else [str(self.hindsight)],
        )

    def _reports(self) -> list[Report]:
        names = self._ranked()[: None if self.show_waits else 1]
        results = {name: (self[name].share_matched, self[name].share_lost, self[name].mean_waits) for name in names}
        return [self._costs(), by_class(results, self.classes, self.show_waits)]
