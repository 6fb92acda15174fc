"""Gathering the warnings of the results that a figure draws."""

from gym_matching.model import AnyModel
from gym_matching.policy import Policy
from gym_matching.reports.report import with_labels
from gym_matching.simulation.evaluation import LEAST_STEPS, Estimate, evaluate
from gym_matching.support import Progress

LEFT_OUT = "It is left out of the figure."
"""The warning about a line or a point that has no number to draw."""


class Doubts:
    """The warnings about one figure, by the label of the line or the point that each concerns."""

    def __init__(self) -> None:
        self._by_label: dict[str, dict[str, None]] = {}

    def add(self, label: str, *warnings: str) -> None:
        self._by_label.setdefault(label, {}).update(dict.fromkeys(warnings))

    def add_estimate(self, label: str, estimate: Estimate) -> None:
        self.add(label, *estimate.warnings)
        if estimate.stable is False:
            self.add(label, LEFT_OUT)

    def passes_stability_test(
        self, label: str, model: AnyModel, policy: Policy, steps: int, seed: int, progress: Progress | None = None
    ) -> bool:
        """Add what `evaluate` says of a policy that the figure simulates in its own way. False if it is unstable."""
        estimate = evaluate(model, policy, max(steps, LEAST_STEPS), seed, progress=progress)
        self.add_estimate(label, estimate)
        return estimate.stable is not False

    @property
    def warnings(self) -> tuple[str, ...]:
        return with_labels(self._by_label)
