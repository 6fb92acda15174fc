"""Views of a state: the graph, the queues, the last matches, and the workload against its threshold."""

import math
from collections import Counter
from functools import singledispatch
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from gym_matching.envs.systems import Matches
from gym_matching.model import AnyModel, Market
from gym_matching.model.graph import edge_text
from gym_matching.relaxations.workload import bottleneck
from gym_matching.support import Array
from gym_matching.support.text import braces, printable

if TYPE_CHECKING:
    from gym_matching.envs.picture import Picture

_BAR_WIDTH = 30  # In characters. Longer queues are drawn to scale.
_NAMED_CLASSES = 4  # How many of a bottleneck's classes the caption names.


@singledispatch
def caption(model: AnyModel, state: list[int]) -> str:
    """One line on the state as a whole. For a `Model`, it compares the bottleneck's workload with its threshold."""
    workload = bottleneck(model)
    if workload is None:
        return "no bottleneck: the graph is complete"
    level = int(workload.xi @ state)
    threshold = -workload.tau_star
    side = "below" if level < threshold else "above"
    names = braces(workload.names, _NAMED_CLASSES)
    return f"workload of {names}: W = {level}, {side} the threshold −τ* = {threshold:.1f}"


@caption.register
def _(model: Market, state: list[int]) -> str:
    if not model.supply:
        return f"waiting: {sum(state)}"
    split = len(model.demand)
    return f"waiting: {sum(state[:split])} demand and {sum(state[split:])} supply"


def _neighbours_text(model: AnyModel, item_class: int) -> str:
    """The supply classes that a demand class can be matched with. Other classes have no such text."""
    if model.graph.sides[item_class] != "demand":
        return ""
    neighbours = [model.classes[supply] for demand, supply in model.ends if demand == item_class]
    return "-> " + ", ".join(neighbours)


def as_text(model: AnyModel, state: list[int], matched: Matches) -> str:
    """The render mode "ansi": a line for each class, then the matches and the caption."""
    name_width = max(map(len, model.classes))
    full_bar = max(_BAR_WIDTH, *state)
    lines = []
    for item_class, (name, count) in enumerate(zip(model.classes, state, strict=True)):
        side = model.graph.sides[item_class]
        bar = "#" * math.ceil(count * _BAR_WIDTH / full_bar)
        neighbours = _neighbours_text(model, item_class)
        lines.append(f"{side} {name:<{name_width}} {count:>5} {bar:<{_BAR_WIDTH}} {neighbours}".strip())
    matches = [f"{n} x {edge_text([model.classes[i] for i in edge])}" for edge, n in Counter(matched).items()]
    lines.append(f"matched: {', '.join(matches) or 'nothing'}")
    lines.append(caption(model, state))
    return printable("\n".join(lines) + "\n")


class Viewer:
    """Renders in any mode. Its figure is made on first use, and left out of copies and pickles."""

    def __init__(self, model: AnyModel, fps: float) -> None:
        self._model = model
        self._fps = fps
        self._picture: Picture | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Viewer, (self._model, self._fps)

    def render(self, mode: str | None, state: list[int], matched: Matches) -> str | Array | None:
        if mode is None:
            gym.logger.warn("render() needs a mode, as in gym.make(id, render_mode='rgb_array').")
            return None
        if mode == "ansi":
            return as_text(self._model, state, matched)
        if self._picture is None:
            from gym_matching.envs import picture  # It loads matplotlib.

            self._picture = picture.Picture(self._model, window=mode == "human")
        self._picture.update(state, matched, caption(self._model, state))
        if mode == "human":
            self._picture.show(1 / self._fps)
            return None
        return np.array(self._picture.pixels())

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
            self._picture = None
