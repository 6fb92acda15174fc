"""The rule that the algorithm `thresholds` trains, and how it reads."""

from typing import Any

import numpy as np

from gym_matching.baselines.thresholds import Thresholds, inputs_of
from gym_matching.reports.report import Report
from gym_matching.support import Array

from .agent import Layers, Setup


class ThresholdAgent(Thresholds):
    """Its one layer holds the weights, as (classes, edges), and the biases. Printing it shows the rule.

    Attributes:
        model, recipe, versions, record: As in `Agent`.
    """

    name = "thresholds"

    def __init__(self, setup: Setup, layers: Layers, record: dict[str, Any]) -> None:
        model = setup.model
        ((weights, biases),) = layers
        if weights.shape != (len(inputs_of(model)), len(model.edges)) or biases.shape != (len(model.edges),):
            raise ValueError("its numbers do not fit its graph")
        super().__init__(model, weights.T, biases, setup.recipe.trained_range)
        self.setup = setup
        self.recipe = setup.recipe
        self.versions = setup.versions
        self.layers = layers
        self.record = record
        self.note = f"learned from rewards alone; hands over to longest above {self.safeguard_rule.limit} pairs"

    def hands_over(self, states: Array) -> Array:
        """Whether Longest decides in each state."""
        return self.safeguard_rule.applies(states)

    def _score_text(self, edge: int) -> str:
        """The largest terms come first."""
        weights = self.weights[edge].round(2)
        labels = inputs_of(self.model)
        terms = [f"{weights[i]:+.2f}[{labels[i]}]" for i in np.argsort(-abs(weights), kind="stable") if weights[i]]
        return " ".join([f"{self.biases[edge]:.2f}", *terms])

    def _when_alone(self, edge: int) -> str:
        """When the edge is matched, if as many wait at both its ends and nothing else does."""
        pairs = np.arange(1, self.safeguard_rule.limit + 1)
        matched = pairs[
            self.biases[edge] + self.weights[edge, sorted(set(self.model.graph.members[edge]))].sum() * np.log1p(pairs)
            > 0
        ]
        if not len(matched):
            return "never"
        if matched[0] > 1:
            return f"from {matched[0]} pairs"
        return "at once" if len(matched) == len(pairs) else f"up to {matched[-1]} pairs"

    def _report(self) -> Report:
        rows = [
            [label, self._when_alone(edge), self._score_text(edge)]
            for edge, label in enumerate(self.model.graph.edge_labels)
        ]
        return Report(
            "Match the fitting edge of highest positive score" + ", and repeat" * (self.model.max_matches > 1),
            ["edge", "if alone", "score"],
            rows,
            [
                f"[c] is log(1 + the queue of c). Above {self.safeguard_rule.limit} pairs, longest decides.",
                *['[sin] and [cos] are those of 2π × the phase. "If alone" leaves them out.'] * self.reads_clock,
            ],
            text_columns=3,
        )

    def __str__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
