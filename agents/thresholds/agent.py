"""The rule that the algorithm "thresholds" trains, and how it is printed."""

import numpy as np

from gym_matching.baselines.thresholds import Thresholds, inputs_of
from gym_matching.reports.report import Report

from ..algorithm import Arrays, Record, TrainedAgent
from ..layers import unpack_layers
from .settings import ThresholdSetup


class ThresholdAgent(Thresholds, TrainedAgent):
    """Its one layer holds the weights, with the shape (inputs, edges), and the biases. Printing it shows the rule."""

    def __init__(self, setup: ThresholdSetup, parameters: Arrays, record: Record) -> None:
        model = setup.model
        layers = unpack_layers(parameters)
        ((weights, biases),) = layers
        if weights.shape != (len(inputs_of(model)), len(model.edges)) or biases.shape != (len(model.edges),):
            raise ValueError("its weights have the wrong shape for its graph")
        limit = setup.recipe.trained_range
        super().__init__(model, weights.T, biases, limit)
        self._set_origin(setup, parameters, record)
        self.layers = layers
        self.note = f"learned from rewards alone; {self.safeguard_rule}"

    def _score_text(self, edge: int) -> str:
        """The edge's score as a formula, with the largest terms first."""
        weights = self.weights[edge].round(2)
        labels = inputs_of(self.model)
        largest_first = np.argsort(-abs(weights), kind="stable")
        terms = [f"{weights[i]:+.2f}[{labels[i]}]" for i in largest_first if weights[i] != 0]
        return " ".join([f"{self.biases[edge]:.2f}", *terms])

    def _when_alone(self, edge: int) -> str:
        """When the edge is matched, if equally many items wait in each of its classes and none in any other."""
        pairs = np.arange(1, self.recipe.trained_range + 1)
        own_classes = sorted(set(self.model.graph.members[edge]))
        scores = self.biases[edge] + self.weights[edge, own_classes].sum() * np.log1p(pairs)
        matched = pairs[scores > 0]
        if len(matched) == 0:
            return "never"
        if matched[0] > 1:
            return f"from {matched[0]} pairs"
        if len(matched) == len(pairs):
            return "at once"
        return f"up to {matched[-1]} pairs"

    def _report(self) -> Report:
        title = "Match the feasible edge of highest positive score"
        if self.model.max_matches > 1:
            title += ", and repeat"
        rows = [
            [label, self._when_alone(edge), self._score_text(edge)]
            for edge, label in enumerate(self.model.graph.edge_labels)
        ]
        footer = [f"[c] is log(1 + the queue of c). Above {self.recipe.trained_range} pairs, longest decides."]
        if self.reads_clock:
            footer.append('[sin] and [cos] are those of 2π × the phase. "If alone" leaves them out.')
        return Report(title, ["edge", "if alone", "score"], rows, footer, text_columns=3)

    def rule_text(self) -> str:
        return self._report().text()

    def __str__(self) -> str:
        return self.rule_text()

    def _repr_html_(self) -> str:
        return self._report().html()
