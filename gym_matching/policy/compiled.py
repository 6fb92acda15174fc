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
from gym_matching.model.transition import add_arrival
from gym_matching.policy.base import Policy
from gym_matching.support import Array
from gym_matching.support.jit import specialised

Kernel = Callable[[Array, Array, Any], int]
"""A compiled function of (x, chosen, parameters), whose parameters are of its own type.

It takes its matching out of the state x, and writes the edges into `chosen`, which comes filled with −1. It returns the
number of matches, or −1 if it cannot decide.
"""

NO_CLOCK = np.empty(0)
_NO_ARRIVALS = np.empty(0, dtype=np.int64)
_CELLS_PER_CALL = 2**22  # Slots × edges. Python handles Ctrl-C only between calls, so one must be short.


class View(NamedTuple):
    """Arrays into which a market's engine writes what a kernel needs besides the counts. It skips any that is empty."""

    tickets: Array = np.empty(0, np.int64)  # The place of each class's oldest item in the order of arrival.
    clock: Array = NO_CLOCK  # The phase.
    # The class that has just arrived, or the number of classes where that is unknown. The entries after it are the
    # kernel's own flags, which the engine clears whenever anything but the kernel may have changed the queues.
    newest: Array = np.empty(0, np.int64)


class Rule(Protocol):
    """A policy's decisions as rows of `max_matches` edges, padded with −1. One thread may use it at a time."""

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        """The edges for each state. A rule with memory keeps one for each row number."""


@runtime_checkable
class SlotRule(Protocol):
    """What the rule of a `Model` also offers: a compiled loop over the slots."""

    def play(self, queue: Array, demand: Array, supply: Array) -> Array:
        """The edges matched in each slot of one replication with these arrivals. `queue` is updated."""


@runtime_checkable
class KernelRule(Protocol):
    """What the rule of a `Market` also offers: a kernel that a compiled loop elsewhere can call."""

    @property
    def kernel(self) -> Kernel: ...

    @property
    def parameters(self) -> object: ...

    @property
    def refusal(self) -> str:
        """The message for a state in which the kernel cannot decide."""

    @property
    def view(self) -> View: ...


kernel: Kernel  # `specialised` binds it in each copy of `_loop`.


def _loop(
    states: Array, demand: Array, supply: Array, edges: Array, parameters: object, phases: Array, clock: Array
) -> bool:
    """Decide in each row of `states` or, given arrivals, in its only row after each arrival. False if the kernel fails.

    One loop does both jobs, so that each kernel is compiled once.
    """
    has_arrivals = len(demand) > 0
    for step in range(len(edges)):
        x = states[0 if has_arrivals else step]
        if has_arrivals:
            add_arrival(x, demand[step], supply[step])
        if len(clock):
            clock[0] = phases[step]
        if kernel(x, edges[step], parameters) < 0:  # noqa: F821
            return False
    return True


@cache
def _loop_of(kernel: Kernel) -> Callable[..., bool]:
    return specialised(_loop, kernel=kernel)


class StateRule(NamedTuple):
    """All three kinds of rule, for a kernel that depends on the state alone, and perhaps the phase."""

    graph: Graph
    kernel: Kernel
    parameters: object
    refusal: str = ""
    view: View = View()

    def choose(self, states: Array, first_row: int = 0, phases: Array | None = None) -> Array:
        times = np.array(phases, np.float64) if len(self.view.clock) else NO_CLOCK
        assert times.shape == (len(states) * len(self.view.clock),)
        return self._run(np.array(states, dtype=np.int64, order="C"), _NO_ARRIVALS, _NO_ARRIVALS, times)

    def play(self, queue: Array, demand: Array, supply: Array) -> Array:
        return self._run(queue[None], demand, supply, NO_CLOCK)

    def _run(self, states: Array, demand: Array, supply: Array, phases: Array) -> Array:
        has_arrivals = len(demand) > 0
        steps = len(demand) if has_arrivals else len(states)
        edges = np.full((steps, self.graph.max_matches), -1)
        steps_per_call = max(1, _CELLS_PER_CALL // (len(self.graph.edges) * self.graph.max_matches))
        loop = _loop_of(self.kernel)
        for start in range(0, steps, steps_per_call):
            part = slice(start, start + steps_per_call)
            rows = states if has_arrivals else states[part]
            decided = loop(
                rows, demand[part], supply[part], edges[part], self.parameters, phases[part], self.view.clock
            )
            if not decided:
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
    if not isinstance(policy, CompiledPolicy):
        return None
    for name in "decide", "match":
        function = getattr(getattr(policy, name), "__func__", None)
        if function is not getattr(CompiledPolicy, name):
            return None
    return policy.rule()


def kernel_rule(policy: Policy) -> KernelRule:
    """The rule of one of our own policies that is known to have a kernel."""
    rule = compiled_rule(policy)
    assert isinstance(rule, KernelRule)
    return rule
