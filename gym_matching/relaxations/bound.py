"""`bound`: the best lower bound on the optimal cost that a budget allows.

A model's bound is c·α plus the least mean c·Q of a relaxation: that of one workload, which has a closed form, or the
joint relaxation of several. A market's bound is that of its fluid relaxation. The solvers are imported where they are
used, because they load Numba or SciPy, which reading a stored bound does not need.
"""

import json
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from gym_matching.lookup import ModelLike, as_model_without_log
from gym_matching.model import AnyModel, Market, Model
from gym_matching.model.scenarios import scenario_name
from gym_matching.relaxations.workload import Workload, bounding_workloads
from gym_matching.support.results import Result
from gym_matching.support.text import braces, figure, joined, wrapped
from gym_matching.support.threads import single_threaded_blas

if TYPE_CHECKING:
    from gym_matching.relaxations.joint.growth import Component, Joint

STORED_BOUNDS_FILE = Path(__file__).with_name("bounds.json")
_CELLS_PER_SECOND = 5_000  # One step on the largest box then takes 1% of the time.
_EXTRA_SECONDS = 10  # Added to the budget when sizing the box, so that a short search has room too.
_MOST_CELLS = 4_000_000  # That takes about 2 GB.
_LEAST_CELLS = 60_000  # No stage is held to fewer cells than this, unless the whole budget is.
# Choosing the workloads gets these shares of the cells and of the time. The rest goes to refining that choice.
_SELECTION_CELLS = 0.15
_SELECTION_TIME = 0.55
_SELECTION_TOLERANCE = 3e-3  # Enough to rank the choices.
_REFINING_TOLERANCES = (1e-3, 1e-4, 1e-5)
_ROUNDING = 1e-9  # A smaller relative rise in the bound is rounding error.
_REPORTED_RISE = 1.002  # Progress is reported when the bound has risen by this factor.
_STORED_ADVANTAGE = 1e-3  # A stored bound replaces the one that was found if it is higher by this share.


@dataclass(frozen=True)
class Bound(Result):
    """The result of `bound`: no policy has a lower long-run cost than `value`.

    Attributes:
        value: The lower bound on the long-run average cost.
        method: The relaxation that gave it, in words.
        sets: The demand sets whose workloads gave it, each as a tuple of class names. A market has none.
        note: Why the bound may be weaker than its relaxation allows. It is usually empty.

    Example:
        >>> import gym_matching as gm
        >>> gm.bound("Rides").method
        'the fluid relaxation'
    """

    value: float
    method: str
    sets: tuple[tuple[str, ...], ...] = ()
    note: str = field(default="", repr=False)

    def __str__(self) -> str:
        text = f"bound {figure(self.value, places=4)}, from {self.method}"
        if self.sets:
            text += ": " + ", ".join(map(braces, self.sets))
        return wrapped(joined(text, self.note))


def _method(workloads: int, queues: int) -> str:
    """The name of a relaxation with this many workloads and single queues."""
    if workloads + queues == 0:
        return "the arrivals' own cost"
    if workloads + queues == 1:
        return "one workload"
    method = f"the joint relaxation of {workloads} {'workloads' if workloads > 1 else 'workload'}"
    if queues:
        method += f" and {queues} single {'queues' if queues > 1 else 'queue'}"
    return method


def _bound_from(model: Model, components: Sequence["Component"], queue_cost: float) -> Bound:
    """The bound of the relaxation of these components, whose least mean c·Q is `queue_cost`."""
    sets = tuple(each.names for each in components if isinstance(each, Workload))
    arrival_cost = float(model.costs @ model.rates)
    return Bound(arrival_cost + queue_cost, _method(len(sets), len(components) - len(sets)), sets)


def _single_workload_bound(model: Model) -> Bound:
    """The best bound from one workload. A complete graph has none, and gets the cost of its arrivals."""
    from gym_matching.relaxations.closed_sets import closed_workloads

    candidates = closed_workloads(model)[:1] + bounding_workloads(model)
    if not candidates:
        return _bound_from(model, [], 0.0)
    best = max(candidates, key=Workload.least_queue_cost)
    return _bound_from(model, [best], best.least_queue_cost())


class _BestBound:
    """The best bound of a search so far."""

    def __init__(self, model: Model, progress: Callable[[str], None] | None) -> None:
        self._model = model
        self._progress = progress
        self._reported = 0.0
        self.best = _single_workload_bound(model)

    def update(self, joint: "Joint") -> None:
        found = _bound_from(self._model, joint.workloads, joint.solution.bound)
        if found.value > self.best.value * (1 + _ROUNDING):
            self.best = found
            if self._progress and found.value > _REPORTED_RISE * self._reported:
                self._progress(f"{figure(found.value, places=4)} from {found.method}")
                self._reported = found.value


def search(model: Model, seconds: float, progress: Callable[[str], None] | None = None) -> Bound:
    """The best bound found in about this many seconds: first choose the workloads, then refine their relaxation."""
    from gym_matching.relaxations.joint.growth import Budget, Joint, growing_relaxations, refined

    start = time.monotonic()
    record = _BestBound(model, progress)
    if not record.best.sets:
        return record.best
    cells = int(min(_MOST_CELLS, _CELLS_PER_SECOND * (seconds + _EXTRA_SECONDS)))

    def budget(time_share: float, cell_share: float) -> Budget:
        def may_continue(joint: Joint) -> bool:
            record.update(joint)
            return time.monotonic() - start < time_share * seconds

        return Budget(may_continue, max(int(cell_share * cells), min(cells, _LEAST_CELLS)))

    with single_threaded_blas():
        _, *joints = growing_relaxations(model, _SELECTION_TOLERANCE, budget(_SELECTION_TIME, _SELECTION_CELLS))
        # The last workload may add less than is lost by sharing the box with it, so the last two are both refined.
        for joint in sorted(joints[-2:], key=lambda joint: -joint.solution.bound):
            for tolerance in _REFINING_TOLERANCES:
                joint = refined(joint, tolerance, budget(time_share=1, cell_share=1))
    return record.best


def stored_bound(model: Model) -> Bound | None:
    """The stored bound of the scenario that equals `model`, if there is one."""
    stored = json.loads(STORED_BOUNDS_FILE.read_text("utf-8")).get(scenario_name(model))
    if stored is None:
        return None
    return Bound(stored["value"], stored["method"], tuple(map(tuple, stored["sets"])))


@singledispatch
def standard_bound(model: AnyModel) -> Bound:
    """The bound that tables show. It takes a fixed amount of work, so it is the same on every machine."""
    raise TypeError(f"Expected a Model or a Market, not {model!r}.")


@standard_bound.register
def _fluid_bound(market: Market) -> Bound:
    from gym_matching.relaxations.fluid import fluid_optimum

    fluid = fluid_optimum(market)
    return Bound(fluid.cost, "the fluid relaxation", note=fluid.note)


@standard_bound.register
def _stored_or_short_search(model: Model) -> Bound:
    if stored := stored_bound(model):
        return stored
    from gym_matching.relaxations.joint.value_table import standard_joint

    single = _single_workload_bound(model)
    if not single.sets:
        return single
    standard = standard_joint(model)
    joint = _bound_from(model, standard.bound_components, standard.bound)
    return joint if joint.value > single.value else single


def bound(model: ModelLike, seconds: float = 10.0, *, progress: Callable[[str], None] | None = None) -> Bound:
    """Search for the best lower bound on the optimal long-run cost.

    For a `Model` the bound comes from the joint relaxation of several workloads. It is a true bound whenever the search
    stops, and never below `relax(model).lower_bound`. For a scenario, the stored result of a long search is returned if
    that is higher by more than 0.1%. A `Market` gets the bound of its fluid relaxation, which needs no search.

    Args:
        model: A `Model` or a `Market`, a scenario's name or environment id, a model file's path, or an environment.
        seconds: About how long to search. A small model is done sooner.
        progress: Called with a line of text when the bound rises, as in `progress=print`.

    Returns:
        The bound, and the relaxation that gave it.

    Raises:
        ValueError: `seconds` is negative, or is not a finite number.

    Example:
        >>> import gym_matching as gm
        >>> round(gm.bound("N", seconds=0).value, 3)
        17.699
    """
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not 0 <= float(seconds) < math.inf:
        raise ValueError(f"seconds must be a finite number, zero or more, not {seconds!r}.")
    model = as_model_without_log(model, "bound")
    if not isinstance(model, Model):
        return standard_bound(model)
    found = search(model, seconds, progress)
    stored = stored_bound(model)
    if stored and stored.value > found.value * (1 + _STORED_ADVANTAGE):
        return Bound(stored.value, f"{stored.method}, precomputed", stored.sets)
    return found
