"""`Benchmark`: the long-run costs of several policies on the same arrivals.

`_rows` gathers all that is shown about each policy. The text, the HTML and the LaTeX (through `_reports`), the data
frame (through `_records`) and the JSON (`to_dict`) only format those. `market_tables.py` overrides what a market
changes.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, NamedTuple

from gym_matching.exact.long_hindsight import Hindsight
from gym_matching.files.writing import plain
from gym_matching.relaxations.bound import Bound
from gym_matching.relaxations.relaxation import Relaxation
from gym_matching.reports.bounds_text import workload_bounds_text
from gym_matching.reports.entries import REFERENCE, find_label, is_pretrained, printed_label
from gym_matching.reports.next_step import FUNCTIONS, Tools, next_step
from gym_matching.reports.policy_table import PolicyTable, Record, remarks
from gym_matching.reports.report import Report, with_labels
from gym_matching.simulation.evaluation import Estimate
from gym_matching.support.text import figure, half_width_figure, joined, sentences

FORMAT_VERSION = 1
# The fields of an `Estimate` that are too long for the JSON.
_NOT_IN_JSON = ("spread", "queue_distributions")
# The last digit of a printed gap, in percent. A half-width is never printed as less.
_SMALLEST_PERCENTAGE = 0.01
# A policy is poor if its whole interval lies this share above the cost that it is measured against.
_POOR_GAP = 0.1


class _Interval(NamedTuple):
    mean: float
    half_width: float


class Difference(_Interval):
    """One policy's long-run cost minus another's, as `Benchmark.difference` returns it.

    It unpacks as the pair of `mean` and `half_width`.

    Attributes:
        mean: The estimated difference.
        half_width: The half-width of its 95% confidence interval. It is infinite if either policy is unstable.
        warnings: Each doubt about either cost, as a sentence after the policy's label.

    Example:
        >>> import gym_matching as gm
        >>> table = gm.benchmark("N", steps=100_000, baselines=["h-mwt", "maxweight"], jobs=1)
        >>> round(table.difference("maxweight", "h-mwt").mean, 1)
        13.2
    """

    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class BenchmarkRow:
    """All that a table shows about one policy.

    Attributes:
        label: The policy's label in the table.
        printed_label: The same, with a mark if it is a pretrained agent.
        estimate: Its long-run cost, and the other results of its simulation.
        gaps: What `Benchmark.gaps` gives for it.
        paired_half_width: The 95% half-width of the gap `Benchmark.paired_gap`, in the unit of that gap.
        note: The remarks on its estimate and on the policy itself.
        is_compared: Whether its cost can be compared with the others.
    """

    label: str
    printed_label: str
    estimate: Estimate
    gaps: dict[str, float | None]
    paired_half_width: float | None
    note: str
    is_compared: bool


def ranked(rows: Sequence[BenchmarkRow]) -> list[BenchmarkRow]:
    """The rows by cost. A row whose cost is in doubt comes after the others, whatever its mean."""

    def position(row: BenchmarkRow) -> tuple[bool, bool, float]:
        estimate = row.estimate
        too_short = estimate.stable is None
        has_no_own_cost = estimate.stable is False or estimate.leans_on_safeguard or not row.is_compared
        # Costs that differ only by rounding count as equal, so that their rows keep their order.
        rounded_cost = float(f"{estimate.mean:.7e}")
        return too_short, has_no_own_cost, rounded_cost

    return sorted(rows, key=position)


def _cost_cells(estimate: Estimate) -> list[str]:
    """The cells under "cost" and "95%"."""
    if estimate.stable is False:
        return ["unstable", ""]
    cost = figure(estimate.mean)
    if estimate.leans_on_safeguard:
        return [f"({cost})", "safeguard"]
    if estimate.stable is None:
        cost += "?"
    return [cost, f"± {half_width_figure(estimate.half_width, estimate.mean)}"]


@dataclass(frozen=True, repr=False)
class Benchmark(PolicyTable):
    """The long-run costs of several policies on the same arrivals, as `benchmark` returns them.

    It prints as a table in a terminal and in a notebook, with the lowest cost first. `table["h-mwt"]` is the
    `Estimate` of one row. A printed cost has a question mark if the run was too short to test stability, and stands in
    parentheses if the policy relies on its safeguard. The optimum and each bound are None if another number in the
    table shows them to be wrong, and `warnings` then says so.

    Attributes:
        model: The model's name.
        relaxation: The workload relaxation, with the paper's bounds. None for a market.
        optimum: The optimal long-run cost, if it is stored or was computed.
        policies: Each policy's `Estimate`, by label.
        notes: A remark on each policy, by label. Most are empty.
        steps: The slots, or a market's arrivals, that were asked for each policy.
        seed: The seed of the arrivals.
        reference: The label of the row that holds h-MWT with the paper's constants, if there is one.
        classes: The names of the classes, each with its side.
        show_waits: Whether printing adds the mean waiting time of every class under every policy.
        bound: A lower bound on the optimal cost.
        unit: A market's unit of time, if it has one.
        hindsight: For a market with no known optimum, the long-run cost of matching with the future known, as
            `mean` and `half_width`. It is None unless that is clearly above `bound`.
        note: The doubts about the table as a whole. `warnings` has them, and those about each row.
        title: The model's name as it is printed, which for NN includes δ.
        own: The labels of your own policies. If one of them falls short, the printed table gives a next step.
        not_compared: The labels of the rows that get no gaps, because a wrapper changed their problem, or because
            their cost is impossibly low.
        can_diagnose: Whether `diagnose` takes this model.
        tools: The functions or the commands that the next step names.

    Example:
        >>> import gym_matching as gm
        >>> table = gm.benchmark("N", steps=100_000, baselines=["h-mwt", "maxweight"], jobs=1)
        >>> round(table["maxweight"].mean, 1)
        30.9
        >>> round(table.gaps("maxweight")["gap_to_optimum"], 2)
        0.75
    """

    model: str
    relaxation: Relaxation | None
    optimum: float | None
    policies: dict[str, Estimate]
    notes: dict[str, str]
    steps: int
    seed: int
    reference: str | None = REFERENCE
    classes: tuple[str, ...] = ()
    show_waits: bool = False
    bound: Bound | None = None
    unit: str | None = None
    hindsight: Hindsight | None = None
    note: str = field(default="", kw_only=True)
    title: str = field(default="", kw_only=True)
    own: frozenset[str] = field(default=frozenset(), kw_only=True)
    not_compared: frozenset[str] = field(default=frozenset(), kw_only=True)
    can_diagnose: bool = field(default=True, kw_only=True)
    tools: Tools = field(default=FUNCTIONS, kw_only=True)

    # The gap that is measured to another row, and so has a paired confidence interval.
    paired_gap: ClassVar[str] = "gap_to_h_mwt"
    # The headings of the gaps that are printed before the gap to the optimum or the bound, by their keys.
    _GAP_HEADINGS: ClassVar[dict[str, str]] = {"gap_to_h_mwt": "vs h-MWT", "gap_to_eta_hat": "vs η̂*"}

    def __getitem__(self, name: str) -> Estimate:
        return self.policies[find_label(name, self.notes)]

    @property
    def best(self) -> str | None:
        """The label of the lowest cost, among the stable policies that are compared and rely on no safeguard."""
        labels = [label for label, each in self.policies.items() if each.stable and self._own_cost(label) < math.inf]
        return min(labels, key=lambda label: self[label].mean, default=None)

    def difference(self, name: str, other: str) -> Difference:
        """Estimate one policy's cost minus another's.

        The replications of the two policies are paired. They faced the same arrivals, so this interval is often far
        narrower than that of either cost.

        Args:
            name: The label of the first policy.
            other: The label of the policy whose cost is subtracted.

        Returns:
            The difference, with the half-width of its 95% confidence interval.

        Raises:
            KeyError: The table has no row with one of these labels.
        """
        first = self[name]
        second = self[other]
        if first.spread is None or second.spread is None:
            half_width = math.inf
        elif first is second:
            half_width = 0.0
        else:
            half_width = first.spread.of_difference(second.spread).half_width
        difference = Difference(first.mean - second.mean, half_width)
        difference.warnings = with_labels({name: first.warnings, other: second.warnings})
        return difference

    def gaps(self, name: str) -> dict[str, float | None]:
        """Say how far a policy's cost lies above each of the costs that it is compared with.

        Args:
            name: The policy's label.

        Returns:
            For a `Model`, the gaps `gap_to_h_mwt`, `gap_to_eta_hat`, `gap_to_lower_bound`, `gap_to_bound` and
            `gap_to_optimum`, each as a fraction of that cost. For a market, whose costs can be negative, the gaps
            `gap_to_best`, `gap_to_bound` and `gap_to_optimum`, each as a difference per unit of time. A gap is None
            if that cost is not known, or if the policy is unstable, relies on its safeguard or is `not_compared`.

        Raises:
            KeyError: The table has no row with this label.
        """
        cost = self._own_cost(name)
        gaps: dict[str, float | None] = {}
        for key, compared in self._compared_costs().items():
            gaps[key] = None if compared is None else self._gap(cost, compared)
        return gaps

    def to_dict(self) -> dict[str, Any]:
        """Give the table as plain data, which is what `gym-matching benchmark --json` prints.

        Returns:
            The keys `version`, `model`, `steps`, `seed`, `relaxation`, `bound`, `optimum`, `note`, `warnings` and
            `policies`, and for a market `hindsight`. Each entry of `policies` holds the fields of its `Estimate`, its
            gaps, its `warnings` and `pretrained`. The mean of an unstable policy is None.
        """
        document = {
            "version": FORMAT_VERSION,
            "model": self.model,
            "steps": self.steps,
            "seed": self.seed,
            "relaxation": None if self.relaxation is None else asdict(self.relaxation),
            "bound": None if self.bound is None else asdict(self.bound),
            "optimum": self.optimum,
            "note": self.note,
            "warnings": self.warnings,
            "policies": {row.label: self._row_as_json(row) for row in self._rows()},
        }
        return plain(document)

    # The content, which every format shares.

    def _rows(self) -> list[BenchmarkRow]:
        """One row for each policy, in the order of `policies`."""
        return [
            BenchmarkRow(
                label=label,
                printed_label=printed_label(label, self.notes[label]),
                estimate=estimate,
                gaps=self.gaps(label),
                paired_half_width=self._paired_half_width(label),
                note=joined(estimate.note, self.notes[label]),
                is_compared=label not in self.not_compared,
            )
            for label, estimate in self.policies.items()
        ]

    def _own_warnings(self) -> tuple[str, ...]:
        of_bounds = [each.note for each in (self.bound, self.relaxation, self.hindsight) if each is not None]
        return sentences(self.note, *of_bounds)

    def _own_cost(self, name: str) -> float:
        """Infinite for a row that is not compared, or whose cost is partly that of its safeguard."""
        estimate = self[name]
        if estimate.leans_on_safeguard or find_label(name, self.notes) in self.not_compared:
            return math.inf
        return estimate.mean

    def _shortfall(self, row: BenchmarkRow) -> str:
        """That a policy is unstable, relies on its safeguard, or costs far more than h-MWT or the best row, or ""."""
        estimate = row.estimate
        if estimate.stable is False:
            return "is unstable"
        if estimate.leans_on_safeguard:
            return "relies on its safeguard"
        if not row.is_compared or row.label == self.reference:
            return ""
        rival = self.reference if self.reference in self.policies else self.best
        if rival is None or len(self.policies) == 1:
            target = self.optimum
            target_name = "the optimum"
        else:
            target = self[rival].mean
            target_name = f'"{rival}"'
        if target is None or not estimate.mean - estimate.half_width > target + _POOR_GAP * abs(target):
            return ""
        gap = self._gap(estimate.mean, target)
        excess = "far" if gap is None else self._gap_text(gap, estimate.mean).removeprefix("+")
        return f"costs {excess} more than {target_name}"

    # The formats.

    def _row_as_json(self, row: BenchmarkRow) -> dict[str, object]:
        entry = {key: value for key, value in asdict(row.estimate).items() if key not in _NOT_IN_JSON}
        entry.update(row.gaps)
        entry[f"{self.paired_gap}_half_width"] = row.paired_half_width
        entry["note"] = row.note
        entry["warnings"] = row.estimate.warnings
        entry["pretrained"] = is_pretrained(row.note)
        return entry

    def _records(self) -> list[Record]:
        records = []
        for row in ranked(self._rows()):
            estimate = row.estimate
            gaps = {**row.gaps, f"{self.paired_gap}_half_width": row.paired_half_width}
            values = {
                "cost": estimate.mean,
                "half_width": estimate.half_width,
                "stable": estimate.stable,
                **{key: math.nan if gap is None else gap for key, gap in gaps.items()},
                "steps": estimate.steps,
                "pretrained": is_pretrained(row.note),
                "safeguard_share": estimate.safeguard_share,
            }
            records.append(Record(row.label, row.printed_label, values, estimate.warnings))
        return records

    def _reports(self) -> list[Report]:
        rows = ranked(self._rows())
        return [self._cost_report(rows), *self._class_reports(rows)]

    def _cost_report(self, rows: Sequence[BenchmarkRow]) -> Report:
        headings = dict(self._GAP_HEADINGS)
        if self.optimum is None:
            headings["gap_to_bound"] = "vs bound"
        else:
            headings["gap_to_optimum"] = "vs optimum"
        headings = {key: text for key, text in headings.items() if any(row.gaps[key] is not None for row in rows)}

        # The half-widths of the paired gap are padded to one width, so that the gaps before them line up.
        intervals = [self._paired_interval_text(row) for row in rows]
        interval_width = max(map(len, intervals), default=0)
        cells = []
        for row, interval in zip(rows, intervals, strict=True):
            gap_cells = {key: self._gap_cell(row, key) for key in headings}
            if self.paired_gap in gap_cells:
                gap_cells[self.paired_gap] += interval.rjust(interval_width)
            cells.append([row.printed_label, *_cost_cells(row.estimate), *gap_cells.values()])

        remarks_by_row = {row.printed_label: remarks(row.note, row.estimate.warnings) for row in rows}
        shortfalls = {row.label: reason for row in rows if row.label in self.own and (reason := self._shortfall(row))}
        return Report(
            title=f"{self.title or self.model}: {self._what_is_measured()}, seed {self.seed}",
            columns=["policy", "cost", "95%", *headings.values()],
            rows=cells,
            footer=[*self._bounds_lines(), *with_labels(remarks_by_row)],
            warnings=self.warnings,
            advice=next_step(shortfalls, self.tools, self.can_diagnose),
        )

    def _gap_cell(self, row: BenchmarkRow, key: str) -> str:
        gap = row.gaps[key]
        return "" if gap is None else self._gap_text(gap, row.estimate.mean)

    def _paired_interval_text(self, row: BenchmarkRow) -> str:
        if not row.paired_half_width:
            return ""
        return f" ± {self._half_width_text(row.paired_half_width, row.estimate.mean)}"

    def _bounds_lines(self) -> list[str]:
        parts = []
        if self.optimum is not None:
            parts.append(f"optimum {figure(self.optimum)}")
        if self.bound is not None:
            name = "lower bound" if self.relaxation is None else "best lower bound"
            parts.append(f"{name} {figure(self.bound.value)}")
        if self.hindsight is not None:
            parts.append(str(self.hindsight))
        lines = [", ".join(parts)]
        if self.relaxation is not None:
            name = "lower bounds" if self.bound is None else "other lower bounds"
            lines.append(f"{name}: {workload_bounds_text(self.relaxation)}")
        return lines

    # What holds for a `Model`, and a market's table overrides.

    def _compared_costs(self) -> dict[str, float | None]:
        """The costs that each policy is compared with, by the key of that gap."""
        reference = self.reference if self.reference in self.policies else None
        return {
            "gap_to_h_mwt": None if reference is None else self._own_cost(reference),
            "gap_to_eta_hat": None if self.relaxation is None else self.relaxation.eta_hat,
            "gap_to_lower_bound": None if self.relaxation is None else self.relaxation.lower_bound,
            "gap_to_bound": None if self.bound is None else self.bound.value,
            "gap_to_optimum": self.optimum,
        }

    def _gap(self, cost: float, compared: float) -> float | None:
        if compared == 0 or not math.isfinite(cost) or not math.isfinite(compared):
            return None
        return cost / compared - 1

    def _paired_half_width(self, name: str) -> float | None:
        if self.reference not in self.policies or self.gaps(name)[self.paired_gap] is None:
            return None
        estimate = self[name]
        reference = self.policies[self.reference]
        if estimate is reference:
            return 0.0
        assert estimate.spread is not None
        assert reference.spread is not None
        # The delta method: to first order, the error of a / b is that of a − (a / b) b, divided by b.
        scaled = reference.spread.times(estimate.mean / reference.mean)
        return estimate.spread.of_difference(scaled).half_width / reference.mean

    def _gap_text(self, gap: float, mean: float) -> str:
        rounded = round(gap, 4) + 0.0  # Adding zero turns −0.0 into 0.0, which prints with a plus.
        return f"{rounded:+.2%}"

    def _half_width_text(self, half_width: float, mean: float) -> str:
        return f"{max(100 * half_width, _SMALLEST_PERCENTAGE):.2f}"

    def _what_is_measured(self) -> str:
        return f"long-run holding cost per step, over {self.steps:,} steps"

    def _class_reports(self, rows: Sequence[BenchmarkRow]) -> list[Report]:
        """The tables by class, which follow the table of costs."""
        if not self.show_waits:
            return []
        cells = []
        for row in rows:
            # An unstable policy has no waits, and so gets no lines.
            waits = zip(self.classes, row.estimate.mean_waits, strict=False)
            for number, (class_label, wait) in enumerate(waits):
                cells.append([row.printed_label if number == 0 else "", class_label, f"{wait:.4g}"])
        return [Report("Mean waiting time, in slots", ["policy", "class", "wait"], cells, text_columns=2)]
