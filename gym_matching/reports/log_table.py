"""`LogBenchmark`: the costs of several policies over one log.

`_rows` gathers all that is shown about each policy. The text, the HTML and the LaTeX (through `_reports`), the data
frame (through `_records`) and the JSON (`to_dict`) only format those.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from gym_matching.exact.hindsight import hindsight_name
from gym_matching.files.writing import plain
from gym_matching.reports.benchmark_table import FORMAT_VERSION
from gym_matching.reports.class_tables import ClassOutcomes, outcomes_report
from gym_matching.reports.entries import find_label, is_pretrained, printed_label
from gym_matching.reports.policy_table import PolicyTable, Record, remarks
from gym_matching.reports.report import Report, with_labels
from gym_matching.simulation.replay import Replay
from gym_matching.simulation.replays import LogCost, log_cost
from gym_matching.support.text import figure, half_width_figure, joined, sentences, signed_figure


@dataclass(frozen=True)
class LogRow:
    """All that a table over a log shows about one policy.

    Attributes:
        label: The policy's label in the table.
        printed_label: The same, with a mark if it is a pretrained agent.
        first_replay: Its replay with the first seed.
        cost: Its mean cost over the seeds.
        matches: The mean number of matches in a replay.
        losses: The mean number of items that abandon in a replay.
        gap_to_hindsight: How far its cost lies above the hindsight optimum, with the first seed.
        gap_to_best: How far its cost lies above that of the best row. None if it is not compared.
        is_best: Whether it is that best row.
        note: The remarks on its replay and on the policy itself.
        warnings: The doubts about any of its replays.
    """

    label: str
    printed_label: str
    first_replay: Replay
    cost: LogCost
    matches: float
    losses: float
    gap_to_hindsight: float | None
    gap_to_best: LogCost | None
    is_best: bool
    note: str
    warnings: tuple[str, ...]


def _warnings_of(replays: Iterable[Replay]) -> tuple[str, ...]:
    """The doubts about any of these replays. Of those that differ only in a number, the first stands for all."""
    by_wording: dict[str, str] = {}
    for replay in replays:
        for warning in replay.warnings:
            by_wording.setdefault(re.sub(r"\d[\d.,]*", "", warning), warning)
    return tuple(by_wording.values())


def _row_as_record(row: LogRow) -> Record:
    gap = row.gap_to_best
    values = {
        "cost": row.cost.mean,
        "over_seeds": row.cost.over_seeds,
        "over_days": row.cost.over_days,
        "gap_to_best": None if gap is None else gap.mean,
        "gap_to_best_over_seeds": None if gap is None else gap.over_seeds,
        "gap_to_best_over_days": None if gap is None else gap.over_days,
        "gap_to_hindsight": row.gap_to_hindsight,
        "matches": row.matches,
        "losses": row.losses,
        "pretrained": is_pretrained(row.note),
        "safeguard_share": row.first_replay.safeguard_share,
    }
    known = {key: math.nan if value is None else value for key, value in values.items()}
    return Record(row.label, row.printed_label, known, row.warnings)


def _row_as_json(row: LogRow) -> dict[str, object]:
    return {
        **asdict(row.first_replay),
        "gap_to_hindsight": row.gap_to_hindsight,
        "note": row.note,
        "warnings": row.warnings,
        "pretrained": is_pretrained(row.note),
        "share_matched": row.first_replay.share_matched,
        "share_lost": row.first_replay.share_lost,
        "mean_cost": asdict(row.cost),
        "gap_to_best": None if row.gap_to_best is None else asdict(row.gap_to_best),
    }


def _interval_cell(half_width: float | None, like: float) -> str:
    if half_width is None:
        return ""
    if half_width == 0:
        return "± 0"
    return f"± {half_width_figure(half_width, like)}"


def _interval_cells(cost: LogCost, like: float) -> list[str]:
    """The cells under "seeds" and "days", with as many decimals as the cost `like`."""
    return [_interval_cell(cost.over_seeds, like), _interval_cell(cost.over_days, like)]


def _difference_report(rows: Iterable[LogRow], best: LogRow) -> Report:
    cells = []
    for row in rows:
        if row.gap_to_best is not None and not row.is_best:
            difference = signed_figure(row.gap_to_best.mean, row.cost.mean)
            cells.append([row.printed_label, difference, *_interval_cells(row.gap_to_best, row.cost.mean)])
    explanation = (
        "95% confidence intervals. Seeds: the randomness of patience and of ties, on the days of this log. "
        f"Days: how other days may differ, estimated from {len(best.first_replay.day_costs)} parts of the log."
    )
    headings = ["policy", "difference", "seeds", "days"]
    return Report(f"How far each lies above {best.printed_label}", headings, cells, [explanation])


@dataclass(frozen=True, repr=False)
class LogBenchmark(PolicyTable):
    """The costs of several policies over one log, as `benchmark` returns them when it has a log.

    Each policy is replayed with the same seeds. A seed fixes the patience that the log does not give and the order of
    ties, so all policies face the same deadlines. It prints as a table in a terminal and in a notebook, and
    `table["greedy"]` is that policy's `Replay` with the first seed.

    Attributes:
        model: The market's name.
        log: The log's name.
        hindsight: The least cost per unit of time that was possible with the first seed, had everything been known in
            advance. It is None if the log is too large for that, or if a replay cost less. `warnings` says which.
        replays: Each policy's replays by label, for `seed` and the seeds after it.
        notes: A remark on each policy, by label. Most are empty.
        seed: The first seed.
        classes: The names of the classes, each with its side.
        unit: The market's unit of time, if it has one.
        note: The doubts about the table as a whole. `warnings` has them, and those about the log and each row.
        show_waits: Whether printing shows what becomes of every class under every policy.
        doubts: The warnings that reading the log raised.
        hindsight_relaxed: Whether `hindsight` is only a lower bound on that least cost.
        not_compared: The labels of the rows that get no gaps, because a wrapper changed their problem.

    Example:
        >>> import gym_matching as gm
        >>> from pathlib import Path
        >>> lines = ["time,side,class", "0,demand,rider", "1,supply,car", "3,demand,rider", "4,supply,car"]
        >>> _ = Path("arrivals.csv").write_text("\\n".join(lines))
        >>> market = gm.Market(
        ...     {("rider", "car"): 10}, {"rider": {"rate": 1, "cost": 1}}, {"car": {"rate": 2, "patience": 0}}
        ... )
        >>> table = gm.benchmark(market, log="arrivals.csv", baselines=["greedy"], draws=2)
        >>> table.best, round(table.cost("greedy").mean, 2), round(table.hindsight, 2)
        ('greedy', -4.5, -4.5)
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
    not_compared: frozenset[str] = field(default=frozenset(), kw_only=True)

    def __getitem__(self, name: str) -> Replay:
        return self._replays_of(name)[0]

    @property
    def policies(self) -> dict[str, Replay]:
        """Each policy's `Replay` with the first seed, by label."""
        return {label: self[label] for label in self.replays}

    @property
    def draws(self) -> int:
        """How many seeds each policy was replayed with."""
        return max(map(len, self.replays.values()), default=0)

    @property
    def best(self) -> str | None:
        """The label of the lowest mean cost, among the policies that are compared and rely on no safeguard."""
        return next((row.label for row in self._rows() if row.is_best), None)

    def cost(self, name: str) -> LogCost:
        """Give a policy's cost per unit of time, averaged over the seeds.

        Args:
            name: The policy's label.

        Returns:
            The `mean`, with the half-widths of two 95% confidence intervals, `over_seeds` and `over_days`.

        Raises:
            KeyError: The table has no row with this label.
        """
        replays = self._replays_of(name)
        return replace(log_cost(replays), warnings=self.doubts + _warnings_of(replays))

    def difference(self, name: str, other: str) -> LogCost:
        """Give one policy's cost minus another's, paired by seed and by day.

        Args:
            name: The label of the first policy.
            other: The label of the policy whose cost is subtracted.

        Returns:
            The `mean` difference, with the half-widths of two 95% confidence intervals, `over_seeds` and `over_days`.

        Raises:
            KeyError: The table has no row with one of these labels.
        """
        first = self._replays_of(name)
        second = self._replays_of(other)
        warnings = with_labels({name: _warnings_of(first), other: _warnings_of(second)})
        return replace(log_cost(first, second), warnings=self.doubts + warnings)

    def gaps(self, name: str) -> dict[str, float | None]:
        """Say how far a policy's cost lies above the hindsight optimum, with the first seed.

        Args:
            name: The policy's label.

        Returns:
            The one key `gap_to_hindsight`, with a difference per unit of time. It is None if `hindsight` is, or if the
            policy relies on its safeguard or is `not_compared`.

        Raises:
            KeyError: The table has no row with this label.
        """
        if not self._is_compared(name) or self.hindsight is None:
            return {"gap_to_hindsight": None}
        return {"gap_to_hindsight": self[name].cost - self.hindsight}

    def to_dict(self) -> dict[str, Any]:
        """Give the table as plain data, which is what `gym-matching benchmark --log FILE --json` prints.

        Returns:
            The keys `version`, `model`, `log`, `seed`, `draws`, `note`, `doubts`, `warnings`, `hindsight`, `best`,
            `hindsight_relaxed` and `policies`. Each entry of `policies` holds the fields of its first `Replay`, with
            `mean_cost`, `gap_to_best`, `gap_to_hindsight`, `warnings` and `pretrained`.
        """
        rows = {row.label: row for row in self._rows()}
        document = {
            "version": FORMAT_VERSION,
            "model": self.model,
            "log": self.log,
            "seed": self.seed,
            "draws": self.draws,
            "note": self.note,
            "doubts": self.doubts,
            "warnings": self.warnings,
            "hindsight": self.hindsight,
            "best": next((label for label, row in rows.items() if row.is_best), None),
            "hindsight_relaxed": self.hindsight_relaxed,
            "policies": {label: _row_as_json(rows[label]) for label in self.replays},
        }
        return plain(document)

    def _replays_of(self, name: str) -> list[Replay]:
        return self.replays[find_label(name, self.notes)]

    def _is_compared(self, name: str) -> bool:
        return not self[name].leans_on_safeguard and find_label(name, self.notes) not in self.not_compared

    # The content, which every format shares.

    def _rows(self) -> list[LogRow]:
        """One row for each policy, by mean cost. The policies that are not compared come last."""
        costs = {label: self.cost(label) for label in self.replays}
        ranking = sorted(costs, key=lambda label: (not self._is_compared(label), costs[label].mean))
        best = next((label for label in ranking if self._is_compared(label)), None)
        rows = []
        for label in ranking:
            replays = self.replays[label]
            first_replay = self[label]
            gap_to_best = self.difference(label, best) if best is not None and self._is_compared(label) else None
            row = LogRow(
                label=label,
                printed_label=printed_label(label, self.notes[label]),
                first_replay=first_replay,
                cost=costs[label],
                matches=sum(sum(each.matches) for each in replays) / len(replays),
                losses=sum(sum(each.losses) for each in replays) / len(replays),
                gap_to_hindsight=self.gaps(label)["gap_to_hindsight"],
                gap_to_best=gap_to_best,
                is_best=label == best,
                note=joined(first_replay.note, self.notes[label]),
                warnings=_warnings_of(replays),
            )
            rows.append(row)
        return rows

    def _own_warnings(self) -> tuple[str, ...]:
        return (*sentences(self.note), *self.doubts)

    # The formats.

    def _records(self) -> list[Record]:
        return [_row_as_record(row) for row in self._rows()]

    def _reports(self) -> list[Report]:
        rows = self._rows()
        reports = [self._cost_report(rows)]
        best = next((row for row in rows if row.is_best), None)
        if best is not None and len(rows) > 1:
            reports.append(_difference_report(rows, best))
        outcomes = []
        for row in rows:
            replay = row.first_replay
            outcomes.append(ClassOutcomes(row.printed_label, replay.share_matched, replay.share_lost, replay.waits))
        reports.append(outcomes_report(outcomes, self.classes, self.show_waits))
        return reports

    def _cost_report(self, rows: Sequence[LogRow]) -> Report:
        cells = []
        for row in rows:
            mean = row.cost.mean
            intervals = _interval_cells(row.cost, mean)
            gap = "" if row.gap_to_hindsight is None else signed_figure(row.gap_to_hindsight, mean)
            cells.append(
                [row.printed_label, figure(mean), *intervals, f"{row.matches:,.0f}", f"{row.losses:,.0f}", gap]
            )

        footer = []
        if self.hindsight is not None:
            name = hindsight_name(self.hindsight_relaxed)
            footer.append(f"{name} {figure(self.hindsight)}, with seed {self.seed}")
        if self.draws > 1 and any(row.gap_to_hindsight is not None for row in rows):
            footer.append(
                f'"vs hindsight" is a policy\'s cost with seed {self.seed} alone, minus that figure. '
                f'"cost" is the mean of {self.draws} seeds, so subtracting from it gives a different number.'
            )
        footer += with_labels({row.printed_label: remarks(row.note, row.warnings) for row in rows})

        arrivals = sum(rows[0].first_replay.arrivals) if rows else 0
        unit = self.unit or "unit of time"
        seeds = f"seeds {self.seed} to {self.seed + self.draws - 1}" if self.draws > 1 else f"seed {self.seed}"
        return Report(
            title=f"{self.model} over the log {self.log}: cost per {unit}, {arrivals:,} arrivals, {seeds}",
            columns=["policy", "cost", "seeds", "days", "matches", "lost", "vs hindsight"],
            rows=cells,
            footer=footer,
            warnings=self.warnings,
        )
