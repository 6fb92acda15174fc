"""Views of a state: the graph, the queues, the last matches, and the workload against its threshold."""

from collections import Counter
from typing import Any

import gymnasium as gym
import numpy as np

from gym_matching.envs.cores import Pairs
from gym_matching.model import AnyModel, Market
from gym_matching.model.graph import edge_text
from gym_matching.relaxations.workload import bottleneck
from gym_matching.support.text import braces

_BAR = 30


def workload_caption(model: AnyModel, state: list[int]) -> str:
    workload = bottleneck(model)
    split = len(model.demand)
    if not model.supply:
        return f"waiting: {sum(state)}"
    if isinstance(model, Market):
        return f"waiting: {sum(state[:split])} demand and {sum(state[split:])} supply"
    if workload is None:
        return "no bottleneck: the graph is complete"
    level = int(workload.xi @ state)
    side = "below" if level < -workload.tau_star else "above"
    return f"workload of {braces(workload.names, 4)}: W = {level}, {side} the threshold −τ* = {-workload.tau_star:.1f}"


def as_text(model: AnyModel, state: list[int], matched: Pairs) -> str:
    width = max(map(len, model.classes))
    scale = max(_BAR, *state)
    lines = []
    for i, (name, count) in enumerate(zip(model.classes, state, strict=True)):
        side = model.graph.sides[i]
        bar = "#" * -(-count * _BAR // scale)
        neighbours = ", ".join(model.classes[j] for j in model.ends[model.ends[:, 0] == i, 1]) if side else ""
        arrow = "-> " * (side == "demand")
        lines.append(f"{side} {name:<{width}} {count:>5} {bar:<{_BAR}} {arrow}{neighbours}".strip())
    matches = [f"{n} x {edge_text([model.classes[i] for i in edge])}" for edge, n in Counter(matched).items()]
    return "\n".join([*lines, f"matched: {', '.join(matches) or 'nothing'}", workload_caption(model, state), ""])


class Viewer:
    """Renders in any mode. Its figure is made on first use, and left out of copies and pickles."""

    def __init__(self, model: AnyModel, fps: Any) -> None:
        self._model = model
        self._fps = fps
        self._picture: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Viewer, (self._model, self._fps)

    def render(self, mode: str | None, state: list[int], matched: Pairs) -> Any:
        if mode is None:
            gym.logger.warn("render() needs a mode, as in gym.make(id, render_mode='rgb_array').")
            return None
        if mode == "ansi":
            return as_text(self._model, state, matched)
        if self._picture is None:
            from gym_matching.envs.picture import Picture

            self._picture = Picture(self._model, window=mode == "human")
        self._picture.update(state, matched, workload_caption(self._model, state))
        if mode == "human":
            self._picture.show(1 / self._fps)
            return None
        return np.array(self._picture.pixels())

    def close(self) -> None:
        if self._picture is not None:
            self._picture.close()
            self._picture = None
