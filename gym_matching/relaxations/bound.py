"""`bound`: the best lower bound on the optimal cost that a budget allows."""

import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gym_matching.lookup import ModelLike, as_steady
from gym_matching.model import Market, Model
from gym_matching.model.scenarios import scenario_name
from gym_matching.model.stability.cuts import LISTED_CLASSES
from gym_matching.relaxations.workload import Workload, examined_sets
from gym_matching.support.text import braces, figure, wrapped
from gym_matching.support.threads import serial_algebra

if TYPE_CHECKING:
    from gym_matching.relaxations.joint.growth import Joint

SHIPPED_FILE = Path(__file__).with_name("bounds.json")
# One step on the largest box then takes 1% of the time, and 2 GB.
_CELLS_PER_SECOND = 5_000
_MOST_CELLS = 4_000_000
# The shares that go to choosing the sets. The rest refines the choice.
_SEARCH_CELLS = 0.15
_SEARCH_TIME = 0.55
_SEARCH_TOLERANCE = 3e-3
_TOLERANCES = (1e-3, 1e-4, 1e-5)
_LEAST_CELLS = 60_000


@dataclass(frozen=True)
class Bound:
    """No policy has a lower long-run cost than `value`.

    Attributes:
        method: How it was found.
        sets: The demand sets whose workloads gave it, by name.
    """

    value: float
    method: str
    sets: tuple[tuple[str, ...], ...] = ()

    def __str__(self) -> str:
        sets = f": {', '.join(map(braces, self.sets))}" * bool(self.sets)
        return wrapped(f"bound {figure(self.value, places=4)}, from {self.method}{sets}")


def _of(model: Model, workloads: tuple[Any, ...], queue_cost: float) -> Bound:
    sets = tuple(each.names for each in workloads if isinstance(each, Workload))
    method = f"the joint relaxation of {len(sets)} workload{'s' * (len(sets) > 1)}"
    if queues := len(workloads) - len(sets):
        method += f" and {queues} single queue{'s' * (queues > 1)}"
    method = ("the arrivals' own cost", "one workload")[len(workloads)] if len(workloads) < 2 else method
    return Bound(float(model.costs @ model.rates) + queue_cost, method, sets)


class _Record:
    """The best bound so far. It starts from the best single set, which has a closed form."""

    def __init__(self, model: Model, progress: Callable[[str], None] | None = None) -> None:
        from gym_matching.relaxations.closed_sets import closed_workloads

        self.model = model
        self._progress = progress
        self._said = 0.0
        listed = [
            Workload(model, each.demand)
            for each in examined_sets(model)[: None if len(model.demand) <= LISTED_CLASSES else 1]
        ]
        single = tuple(sorted(closed_workloads(model)[:1] + listed, key=lambda each: -each.least_queue_cost())[:1])
        self.best = _of(model, single, single[0].least_queue_cost() if single else 0.0)

    def note(self, joint: "Joint") -> None:
        if (found := _of(self.model, joint.workloads, joint.solution.bound)).value > self.best.value * (1 + 1e-9):
            self.best = found
            if self._progress and found.value > 1.002 * self._said:
                self._progress(f"{figure(found.value, places=4)} from {found.method}")
                self._said = found.value


def search(model: Model, seconds: float, progress: Callable[[str], None] | None = None) -> Bound:
    from gym_matching.relaxations.joint.growth import Budget, Joint, growing, refined

    start = time.monotonic()
    record = _Record(model, progress)
    cells = int(min(_MOST_CELLS, _CELLS_PER_SECOND * (seconds + 10)))

    def budget(time_share: float, cell_share: float) -> Budget:
        def go_on(joint: Joint) -> bool:
            record.note(joint)
            return time.monotonic() - start < time_share * seconds

        return Budget(go_on, max(int(cell_share * cells), min(cells, _LEAST_CELLS)))

    with serial_algebra():
        joints = (
            list(growing(model, _SEARCH_TOLERANCE, budget(_SEARCH_TIME, _SEARCH_CELLS))) if record.best.sets else []
        )
        # The last set may add less than its smaller share of the box loses, so the one before gets a turn too.
        for joint in sorted(joints[1:][-2:], key=lambda joint: -joint.solution.bound):
            for tolerance in _TOLERANCES:
                joint = refined(joint, tolerance, budget(1, 1))
    return record.best


def stored_bound(model: Model) -> Bound | None:
    """The bound of the scenario that equals `model`, if there is one."""
    found = json.loads(SHIPPED_FILE.read_text("utf-8")).get(scenario_name(model))
    return found and Bound(found["value"], found["method"], tuple(map(tuple, found["sets"])))


def _fluid(market: Market) -> Bound:
    from gym_matching.relaxations.fluid import fluid_optimum

    return Bound(fluid_optimum(market).cost, "the fluid relaxation")


def standard_bound(model: Any) -> Bound:
    """What tables show: a scenario's shipped bound, or the result of a short search of fixed work."""
    if isinstance(model, Market):
        return _fluid(model)
    if shipped := stored_bound(model):
        return shipped
    from gym_matching.relaxations.joint.value_table import standard_joint

    single = _Record(model).best
    return max(single, _of(model, *standard_joint(model)[1:]), key=lambda each: each.value) if single.sets else single


def bound(model: ModelLike, seconds: float = 10.0, *, progress: Callable[[str], None] | None = None) -> Bound:
    """The best lower bound on the optimal cost that a search of about this many seconds finds.

    It is a true bound whenever it stops, and never below `relax(model).lower_bound`. A small model is done sooner.
    For a scenario, the shipped result of a long search is given if that is higher. A market gets its fluid bound.

    Args:
        progress: Called with a line of text when the bound rises.
    """
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise ValueError(f"seconds must be a finite number, zero or more, not {seconds!r}.")
    if isinstance(model := as_steady(model, "bound"), Market):
        return _fluid(model)
    found = search(model, seconds, progress)
    shipped = stored_bound(model)
    if shipped and shipped.value > found.value * (1 + 1e-3):
        return Bound(shipped.value, f"{shipped.method}, as shipped", shipped.sets)
    return found
