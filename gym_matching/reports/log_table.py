"""The benchmark table of a market over a log."""

from dataclasses import asdict, dataclass
from typing import Any

from gym_matching.exact.hindsight import hindsight_name
from gym_matching.files.writing import plain
from gym_matching.policy.registry import registered_name
from gym_matching.reports.benchmark_table import FORMAT_VERSION
from gym_matching.reports.market_tables import by_class
from gym_matching.reports.report import Report
from gym_matching.simulation.replay import Replay
from gym_matching.simulation.replays import LogCost, log_cost
from gym_matching.support.text import figure, half_width_figure, joined, signed_figure


@dataclass(frozen=True, repr=False)
class LogBenchmark:
    """Policies over one log, with the same deadlines. `table["greedy"]` is the `Replay` with the first seed.

    Attributes:
        replays: Each policy's, for `seed` and the seeds after it.
        hindsight: The least cost of this log at the first seed, with everything known in advance. None if it is too
            large, as `note` says.
        doubts: About the log.
        hindsight_relaxed: Whether `hindsight` is only a lower bound on that cost.
    """

    model: str
    log: str
    hindsight: float | None
    replays: dict[str, list[Replay]]
    notes: dict[str, str]
    seed: int
    classes: tuple[str, ...]
    unit: str | None
    note: str
    show_waits: bool
    doubts: tuple[str, ...] = ()
    hindsight_relaxed: bool = False

    @property
    def policies(self) -> dict[str, Replay]:
        return {name: replays[0] for name, replays in self.replays.items()}

    def _replays(self, name: str) -> list[Replay]:
        return self.replays[name if name in self.replays else registered_name(name) or name]

    def __getitem__(self, name: str) -> Replay:
        return self._replays(name)[0]

    def cost(self, name: str) -> LogCost:
        """The mean over the seeds, with its intervals."""
        return log_cost(self._replays(name))

    def difference(self, name: str, other: str) -> LogCost:
        """One policy's cost less another's, seed by seed and day by day."""
        return log_cost(self._replays(name), self._replays(other))

    def _ranked(self) -> list[str]:
        return sorted(self.replays, key=lambda name: (self[name].leans_on_safeguard, self.cost(name).mean))

    @property
    def best(self) -> str | None:
        """The row of least mean cost, among those whose cost is their own."""
        return next((name for name in self._ranked() if not self[name].leans_on_safeguard), None)

    def _behind(self, name: str) -> LogCost | None:
        return None if self.best is None or self[name].leans_on_safeguard else self.difference(name, self.best)

    def gaps(self, name: str) -> dict[str, float | None]:
        """At the first seed."""
        if self.hindsight is None or self[name].leans_on_safeguard:
            return {"gap_to_hindsight": None}
        return {"gap_to_hindsight": self[name].cost - self.hindsight}

    def _entry(self, name: str) -> dict[str, Any]:
        first = self[name]
        behind = self._behind(name)
        entry = asdict(first) | self.gaps(name) | {"note": joined(first.note, self.notes[name])}
        entry |= {"share_matched": first.share_matched, "share_lost": first.share_lost}
        return entry | {"mean_cost": asdict(self.cost(name)), "gap_to_best": behind and asdict(behind)}

    @property
    def draws(self) -> int:
        return max(map(len, self.replays.values()), default=0)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        head = {"version": FORMAT_VERSION, "model": self.model, "log": self.log, "seed": self.seed, "draws": self.draws}
        head |= {"note": self.note, "doubts": self.doubts, "hindsight": self.hindsight, "best": self.best}
        head |= {"hindsight_relaxed": self.hindsight_relaxed}
        return plain(head | {"policies": {name: self._entry(name) for name in self.replays}})

    def _intervals(self, cost: LogCost, name: str) -> list[str]:
        like = self.cost(name).mean
        halves = cost.over_seeds, cost.over_days
        return ["" if half is None else f"± {half_width_figure(half, like) if half else 0}" for half in halves]

    def _costs(self) -> Report:
        names = self._ranked()
        rows = []
        for name in names:
            cost = self.cost(name)
            gap = self.gaps(name)["gap_to_hindsight"]
            replays = self.replays[name]
            counts = [
                f"{sum(sum(getattr(each, part)) for each in replays) / len(replays):,.0f}"
                for part in ("matches", "losses")
            ]
            behind = "" if gap is None else signed_figure(gap, cost.mean)
            rows.append([name, figure(cost.mean), *self._intervals(cost, name), *counts, behind])
        notes = [f"{name}: {note}" for name in names if (note := joined(self[name].note, self.notes[name]))]
        best = (
            []
            if self.hindsight is None
            else [
                f"{hindsight_name(self.hindsight_relaxed)} {figure(self.hindsight)}, and its gaps, at seed {self.seed}"
            ]
        )
        arrivals = sum(self[names[0]].arrivals) if names else 0
        unit = self.unit or "unit of time"
        seeds = f"seeds {self.seed} to {self.seed + self.draws - 1}" if self.draws > 1 else f"seed {self.seed}"
        return Report(
            f"{self.model} over the log {self.log}: cost per {unit}, {arrivals:,} arrivals, {seeds}",
            ["policy", "cost", "seeds", "days", "matches", "lost", "vs hindsight"],
            rows,
            [*best, *filter(None, [self.note]), *self.doubts, *notes],
        )

    def _differences(self, best: str) -> Report:
        rows = [
            [name, signed_figure(gap.mean, self.cost(name).mean), *self._intervals(gap, name)]
            for name in self._ranked()
            if name != best and (gap := self._behind(name))
        ]
        stretches = len(self[best].day_costs)
        meaning = (
            "95% intervals. Seeds: the luck of the patience and of ties, on these very days. "
            f"Days: how other days may differ, from {stretches} stretches of the log."
        )
        return Report(f"How far each lies above {best}", ["policy", "difference", "seeds", "days"], rows, [meaning])

    def _reports(self) -> list[Report]:
        shown = self._ranked()[: None if self.show_waits else 1]
        results = {name: (self[name].share_matched, self[name].share_lost, self[name].waits) for name in shown}
        differences = [self._differences(self.best)] if self.best is not None and len(self.replays) > 1 else []
        return [self._costs(), *differences, by_class(results, self.classes, self.show_waits)]

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())
