"""`Benchmark`: the table of scores, as text, HTML and JSON."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, NamedTuple

from gym_matching.files.writing import plain
from gym_matching.policy.registry import registered_name
from gym_matching.relaxations.bound import Bound
from gym_matching.relaxations.relaxation import Relaxation
from gym_matching.reports.entries import REFERENCE
from gym_matching.reports.report import Report
from gym_matching.simulation.estimate import Estimate
from gym_matching.support.text import figure, half_width_figure, joined

FORMAT_VERSION = 1


class Difference(NamedTuple):
    """One policy's cost less another's, with its own 95% interval."""

    mean: float
    half_width: float


@dataclass(frozen=True, repr=False)
class Benchmark:
    """The benchmark table. It prints in a terminal and a notebook, and `table["h-mwt"]` is one `Estimate`.

    Attributes:
        reference: The label of the row that holds h-MWT, if there is one.
        show_waits: Whether printing adds each class's mean waiting time.
        bound: The sharpest lower bound at hand. A market has no `relaxation`.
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
    note: str = field(default="", kw_only=True)
    paired_gap: ClassVar[str] = "gap_to_h_mwt"

    def __getitem__(self, name: str) -> Estimate:
        return self.policies[name if name in self.policies else registered_name(name) or name]

    def _own_cost(self, name: str) -> float:
        """A policy that leans on its safeguard has none, and so gets no gaps."""
        return math.inf if self[name].leans_on_safeguard else self[name].mean

    def difference(self, name: str, other: str) -> Difference:
        """Its interval is far narrower than either row's, where the two faced the same arrivals."""
        one = self[name]
        two = self[other]
        if one.spread is None or two.spread is None:
            return Difference(one.mean - two.mean, math.inf)
        return Difference(one.mean - two.mean, 0.0 if one is two else one.spread.of_difference(two.spread).half_width)

    def _paired_half_width(self, name: str) -> float | None:
        """Of the first gap, which is to another row, in that gap's terms."""
        if self.reference not in self.policies or self.gaps(name)[self.paired_gap] is None:
            return None
        own = self[name]
        reference = self.policies[self.reference]
        assert own.spread is not None
        assert reference.spread is not None
        scaled = reference.spread.times(own.mean / reference.mean)  # The error of a ratio, to first order.
        return 0.0 if own is reference else own.spread.of_difference(scaled).half_width / reference.mean

    def gaps(self, name: str) -> dict[str, float | None]:
        """How far a policy's cost lies above each yardstick, as a fraction of that yardstick."""
        mean = self._own_cost(name)
        yardsticks = {
            "gap_to_h_mwt": self.policies[self.reference].mean if self.reference in self.policies else None,
            "gap_to_eta_hat": self.relaxation and self.relaxation.eta_hat,
            "gap_to_lower_bound": self.relaxation and self.relaxation.lower_bound,
            "gap_to_bound": self.bound.value if self.bound else None,
            "gap_to_optimum": self.optimum,
        }
        return {
            key: mean / cost - 1 if cost and math.isfinite(mean + cost) else None for key, cost in yardsticks.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. An unstable policy's mean is None."""
        policies = {name: self._entry(name) for name in self.policies}
        head: dict[str, Any] = {"version": FORMAT_VERSION, "model": self.model, "steps": self.steps, "seed": self.seed}
        head |= {"relaxation": self.relaxation and asdict(self.relaxation), "bound": self.bound and asdict(self.bound)}
        return plain(head | {"optimum": self.optimum, "note": self.note, "policies": policies})

    def _entry(self, name: str) -> dict[str, Any]:
        entry = {
            key: value for key, value in asdict(self[name]).items() if key not in ("spread", "queue_distributions")
        } | self.gaps(name)
        return entry | {f"{self.paired_gap}_half_width": self._paired_half_width(name), "note": self._note(name)}

    def _note(self, name: str) -> str:
        return joined(self.policies[name].note, self.notes[name])

    def _ranked(self) -> list[str]:
        """By cost. A row that is in doubt comes after every other, whatever its mean."""

        def place(name: str) -> tuple[bool, bool, float]:
            estimate = self[name]
            doubtful = estimate.stable is False or estimate.leans_on_safeguard
            return estimate.stable is None, doubtful, float(f"{estimate.mean:.7e}")

        return sorted(self.policies, key=place)

    def _gap_text(self, gap: float, mean: float) -> str:
        return f"{round(gap, 4) + 0:+.2%}"

    def _half_width_text(self, half_width: float, mean: float) -> str:
        return f"{max(100 * half_width, 0.01):.2f}"

    def _yardsticks(self) -> tuple[str, dict[str, str], list[str]]:
        """What is averaged, the columns of gaps, and the figures under the table."""
        assert self.relaxation is not None
        columns = {"gap_to_h_mwt": "vs h-MWT", "gap_to_eta_hat": "vs η̂*"}
        figures = [f"lower_bound {figure(self.relaxation.lower_bound)}", f"η̂* {figure(self.relaxation.eta_hat)}"]
        return f"long-run mean of c·X, {self.steps:,} slots", columns, figures

    def _paired_text(self, name: str) -> str:
        half_width = self._paired_half_width(name)
        return f" ± {self._half_width_text(half_width, self[name].mean)}" if half_width else ""

    def _row(self, name: str, columns: Iterable[str]) -> list[str]:
        estimate = self.policies[name]
        gaps = self.gaps(name)
        cells = ["" if (gap := gaps[key]) is None else self._gap_text(gap, estimate.mean) for key in columns]
        cells[0] += self._paired_text(name).rjust(max(len(self._paired_text(each)) for each in self.policies))
        if estimate.stable is False:
            return [name, "unstable", "", *cells]
        if estimate.leans_on_safeguard:
            return [name, f"({figure(estimate.mean)})", "leans", *cells]
        cost = figure(estimate.mean) + ("" if estimate.stable else "?")
        return [name, cost, f"± {half_width_figure(estimate.half_width, estimate.mean)}", *cells]

    def _costs(self) -> Report:
        title, columns, figures = self._yardsticks()
        columns |= {"gap_to_bound": "vs bound"} if self.optimum is None else {"gap_to_optimum": "vs optimum"}
        values = {"optimum": self.optimum, "bound": self.bound.value if self.bound else None}
        known = [f"{name} {figure(value)}" for name, value in values.items() if value is not None]
        sharing: dict[str, list[str]] = {}
        for name in filter(self._note, self._ranked()):
            sharing.setdefault(self._note(name), []).append(name)
        return Report(
            f"{self.model}: {title}, seed {self.seed}",
            ["policy", "cost", "95%", *columns.values()],
            [self._row(name, columns) for name in self._ranked()],
            [
                ", ".join([*known, *figures]),
                *filter(None, [self.note]),
                *(f"{', '.join(group)}: {note}" for note, group in sharing.items()),
            ],
        )

    def _waits(self) -> Report:
        rows = [
            [name if number == 0 else "", label, f"{wait:.4g}"]
            for name in self._ranked()
            for number, (label, wait) in enumerate(zip(self.classes, self[name].mean_waits, strict=False))
        ]
        return Report("Mean waiting time, in slots", ["policy", "class", "wait"], rows, text_columns=2)

    def _reports(self) -> list[Report]:
        return [self._costs(), self._waits()] if self.show_waits else [self._costs()]

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())
