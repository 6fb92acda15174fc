"""`Benchmark`: the table of scores, as text, HTML and JSON."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from gym_matching.files.writing import plain
from gym_matching.policy.registry import registered_name
from gym_matching.reports.entries import REFERENCE
from gym_matching.reports.report import Report
from gym_matching.simulation.estimate import Estimate
from gym_matching.support.text import figure, half_width_figure, joined
from gym_matching.workload.relaxation import Relaxation

FORMAT_VERSION = 1


@dataclass(frozen=True, repr=False)
class Benchmark:
    """The benchmark table. It prints in a terminal and a notebook, and `table["h-mwt"]` is one `Estimate`.

    Attributes:
        reference: The label of the row that holds h-MWT, if there is one.
        show_waits: Whether printing adds each class's mean waiting time.
    """

    model: str
    relaxation: Relaxation
    optimum: float | None
    policies: dict[str, Estimate]
    notes: dict[str, str]
    steps: int
    seed: int
    reference: str | None = REFERENCE
    classes: tuple[str, ...] = ()
    show_waits: bool = False

    def __getitem__(self, name: str) -> Estimate:
        return self.policies[name if name in self.policies else registered_name(name) or name]

    def gaps(self, name: str) -> dict[str, float | None]:
        """How far a policy's cost lies above each yardstick, as a fraction of that yardstick."""
        mean = self[name].mean
        yardsticks = {
            "gap_to_h_mwt": self.policies[self.reference].mean if self.reference in self.policies else None,
            "gap_to_eta_hat": self.relaxation.eta_hat,
            "gap_to_lower_bound": self.relaxation.lower_bound,
            "gap_to_optimum": self.optimum,
        }
        return {
            key: mean / cost - 1 if cost and math.isfinite(mean + cost) else None for key, cost in yardsticks.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. An unstable policy's mean is None."""
        policies = {
            name: asdict(estimate) | self.gaps(name) | {"note": self._note(name)}
            for name, estimate in self.policies.items()
        }
        head = {"version": FORMAT_VERSION, "model": self.model, "steps": self.steps, "seed": self.seed}
        return plain(head | {"relaxation": asdict(self.relaxation), "optimum": self.optimum, "policies": policies})

    def _note(self, name: str) -> str:
        return joined(self.policies[name].note, self.notes[name])

    def _ranked(self) -> list[str]:
        """By cost. A run that was too short to judge comes after every judged one, whatever its mean."""
        return sorted(self.policies, key=lambda name: (self[name].stable is None, float(f"{self[name].mean:.7e}")))

    def _row(self, name: str, columns: Iterable[str]) -> list[str]:
        estimate, gaps = self.policies[name], self.gaps(name)
        cells = ["" if gaps[key] is None else f"{round(gaps[key] or 0, 4) + 0:+.2%}" for key in columns]
        if estimate.stable is False:
            return [name, "unstable", "", *cells]
        cost = figure(estimate.mean) + ("" if estimate.stable else "?")
        return [name, cost, f"± {half_width_figure(estimate.half_width, estimate.mean)}", *cells]

    def _costs(self) -> Report:
        columns = {"gap_to_h_mwt": "vs h-MWT", "gap_to_eta_hat": "vs η̂*"}
        columns |= {"gap_to_optimum": "vs optimum"} if self.optimum else {"gap_to_lower_bound": "vs lower_bound"}
        optimum = f"optimum {figure(self.optimum)}, " if self.optimum else ""
        sharing: dict[str, list[str]] = {}
        for name in filter(self._note, self._ranked()):
            sharing.setdefault(self._note(name), []).append(name)
        return Report(
            f"{self.model}: long-run mean of c·X, {self.steps:,} slots, seed {self.seed}",
            ["policy", "cost", "95%", *columns.values()],
            [self._row(name, columns) for name in self._ranked()],
            [
                f"{optimum}lower_bound {figure(self.relaxation.lower_bound)}, η̂* {figure(self.relaxation.eta_hat)}",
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
