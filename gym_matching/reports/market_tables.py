"""The benchmark tables of a market: in the long run, and over a log. Costs can be negative, so gaps are differences."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from gym_matching.exact.long_hindsight import Hindsight
from gym_matching.files.writing import plain
from gym_matching.policy.registry import registered_name
from gym_matching.reports.report import Report
from gym_matching.reports.table import FORMAT_VERSION, Benchmark
from gym_matching.simulation.replay import Replay
from gym_matching.support.text import figure, half_width_figure, joined, signed_figure

_CLASSES_SHOWN = 40


def _by_class(results: Mapping[str, tuple[Any, Any, Any]], classes: tuple[str, ...], whole: bool) -> Report:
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
        return [self._costs(), _by_class(results, self.classes, self.show_waits)]


@dataclass(frozen=True, repr=False)
class LogBenchmark:
    """Policies over one log, with the same deadlines. `table["greedy"]` is one `Replay`.

    Attributes:
        hindsight: The least cost of this log with everything known in advance. None if it is too large, as `note` says.
    """

    model: str
    log: str
    hindsight: float | None
    policies: dict[str, Replay]
    notes: dict[str, str]
    seed: int
    classes: tuple[str, ...]
    unit: str | None
    note: str
    show_waits: bool

    def __getitem__(self, name: str) -> Replay:
        return self.policies[name if name in self.policies else registered_name(name) or name]

    def gaps(self, name: str) -> dict[str, float | None]:
        if self.hindsight is None or self[name].leans_on_safeguard:
            return {"gap_to_hindsight": None}
        return {"gap_to_hindsight": self[name].cost - self.hindsight}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        policies = {
            name: asdict(each)
            | self.gaps(name)
            | {"note": joined(each.note, self.notes[name])}
            | {"share_matched": each.share_matched, "share_lost": each.share_lost}
            for name, each in self.policies.items()
        }
        head = {"version": FORMAT_VERSION, "model": self.model, "log": self.log, "seed": self.seed, "note": self.note}
        return plain(head | {"hindsight": self.hindsight, "policies": policies})

    def _reports(self) -> list[Report]:
        names, rows = sorted(self.policies, key=lambda name: (self[name].leans_on_safeguard, self[name].cost)), []
        for name in names:
            each, gap = self[name], self.gaps(name)["gap_to_hindsight"]
            counts = f"{sum(each.matches):,}", f"{sum(each.losses):,}"
            rows.append([name, figure(each.cost), *counts, "" if gap is None else signed_figure(gap, each.cost)])
        notes = [f"{name}: {note}" for name in names if (note := joined(self[name].note, self.notes[name]))]
        best = [] if self.hindsight is None else [f"hindsight optimum {figure(self.hindsight)}"]
        arrivals = sum(self[names[0]].arrivals) if names else 0
        measure = f"cost per {self.unit or 'unit of time'}, {arrivals:,} arrivals, seed {self.seed}"
        title = f"{self.model} over the log {self.log}: {measure}"
        costs = Report(
            title,
            ["policy", "cost", "matches", "lost", "vs hindsight"],
            rows,
            [*best, *filter(None, [self.note]), *notes],
        )
        shown = names[: None if self.show_waits else 1]
        results = {name: (self[name].share_matched, self[name].share_lost, self[name].waits) for name in shown}
        return [costs, _by_class(results, self.classes, self.show_waits)]

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())
