"""Policies that offer a compiled `Rule`, and the one place that decides whether a simulator may use it.

A new baseline that depends on X alone writes one kernel, and returns a `StateRule` of it. See `baselines/maxweight.py`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.model.actions.numbering import edges_to_vectors
from gym_matching.model.graph import Graph
from gym_matching.policy.base import Policy
from gym_matching.support import Array
from gym_matching.support.jit import specialised

Kernel = Callable[[Array, Array, Any], int]
"""(x, chosen, parameters) → the number of matches, or −1 to give up. It takes its matching out of x, and writes
the edges into `chosen`, which comes filled with −1."""

NO_CLOCK = np.empty(0)
_NO_ARRIVALS = np.empty(0, dtype=np.int64)
_CELLS_PER_CALL = 2**22  # Slots × edges. Ctrl-C is heard between calls, so one must not last long.


class View(NamedTuple):
    """Where a market's engine writes what a kernel sees besides the counts. An empty array asks for nothing."""

    tickets: Array = np.empty(0, np.int64)  # Of each class's oldest item.
    clock: Array = NO_CLOCK  # The phase.
    # The class that has just arrived, or the number of classes where that is unknown. Then notes of the kernel's own,
    # which the engine clears whenever the queues may have changed behind its back.
    newest: Array = np.empty(0, np.int64)


class Rule(Protocol):
    """A policy's decisions as rows of `max_matches` edges, padded with −1. One thread may use it at a time."""

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        """The edges for each state. A rule with memory keeps one for each row number."""

    def play(self, queue: Array, demand: Array, supply: Array) -> Array:
        """The edges of each slot of one chain, which runs through these arrivals. `queue` is updated."""


@runtime_checkable
class KernelRule(Protocol):
    """A rule that an engine can call from its own compiled loop."""

    @property
    def kernel(self) -> Kernel: ...

    @property
    def parameters(self) -> Any: ...

    @property
    def refusal(self) -> str:
        """The message for a state in which the kernel gives up."""

    @property
    def view(self) -> View: ...


kernel: Kernel  # `specialised` binds it in each copy of `_loop`.


def _loop(
    states: Array, demand: Array, supply: Array, edges: Array, parameters: Any, phases: Array, clock: Array
) -> bool:
    """Decide in each row of a batch or, given arrivals, in the one row as each pair joins it."""
    for slot in range(len(edges)):
        x = states[0 if len(demand) else slot]
        if len(demand):
            x[np.uint64(demand[slot])] += 1
            x[np.uint64(supply[slot])] += 1
        if len(clock):
            clock[0] = phases[slot]
        if kernel(x, edges[slot], parameters) < 0:  # noqa: F821
            return False
    return True


@cache
def _loop_of(kernel: Kernel) -> Callable[..., bool]:
    return specialised(_loop, kernel=kernel)


class StateRule(NamedTuple):
    """The `Rule` and the `KernelRule` of a kernel that depends on the state alone, and perhaps the phase."""

    graph: Graph
    kernel: Kernel
    parameters: Any
    refusal: str = ""
    view: View = View()

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        times = np.array(phases, np.float64) if len(self.view.clock) else NO_CLOCK
        assert times.shape == (len(states) * len(self.view.clock),)
        return self._run(np.array(states, dtype=np.int64, order="C"), _NO_ARRIVALS, _NO_ARRIVALS, times)

    def play(self, queue: Array, demand: Array, supply: Array) -> Array:
        return self._run(queue[None], demand, supply, NO_CLOCK)

    def _run(self, states: Array, demand: Array, supply: Array, phases: Array) -> Array:
        edges = np.full((len(demand) or len(states), self.graph.max_matches), -1)
        size = max(1, _CELLS_PER_CALL // (len(self.graph.edges) * self.graph.max_matches))
        for start in range(0, len(edges), size):
            part = slice(start, start + size)
            rows = states if len(demand) else states[part]
            if not _loop_of(self.kernel)(
                rows, demand[part], supply[part], edges[part], self.parameters, phases[part], self.view.clock
            ):
                raise PolicyError(self.refusal)
        return edges


class CompiledPolicy(Policy):
    """A policy whose decisions are those of its `rule`."""

    def rule(self) -> Rule:
        raise NotImplementedError

    def decide(self, states: Array, phases: Array | None = None) -> Array:
        states = self.checked_states(states)
        edges = self.rule().choose(states, phases=self.checked_phases(phases, len(states)))
        return edges_to_vectors(self.model.graph, edges)


def compiled_rule(policy: Policy) -> Rule | None:
    """The rule to run in place of `policy`. None if it has none, or a subclass, mixin or attribute overrides it."""
    if isinstance(policy, CompiledPolicy):
        methods = {name: getattr(getattr(policy, name), "__func__", None) for name in ("decide", "match")}
        if all(method is getattr(CompiledPolicy, name) for name, method in methods.items()):
            return policy.rule()
    return None


def kernel_rule(policy: Policy) -> KernelRule:
    """The rule of one of our own policies that is known to have a kernel."""
    rule = compiled_rule(policy)
    assert isinstance(rule, KernelRule)
    return rule
