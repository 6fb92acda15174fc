"""The sums that the control variates need, from one replication's record of arrivals and matches.

Slot t turns the queue Q(t − 1) into X(t) = Q(t − 1) + A(t), and the decision leaves Q(t). The control variate is

    ψ(t) = E f(Q(t) + A) − f(X(t)),

whose mean is zero in steady state, and which needs only the decision that was taken. Forming every f in every slot
would cost far more than the slot does. But over slots 1 to n the sum regroups as

    Σ ψ(t) = Σ [E f(Q(t) + A) − f(Q(t))]  +  f(Q(n)) − f(Q(0))  −  Σ [f(X(t)) − f(Q(t − 1))]
           =            expected          +         ends        −          arrived.

Write y for the linear forms of a state, and a for those of an arrival, with mean μ and second moment S. Then

    f       expected                     arrived
    y       n μ                          Σ a(t)
    y yᵀ    Y μᵀ + μ Yᵀ + n S            ½ Σ [a(t) z(t)ᵀ + z(t) a(t)ᵀ]

where Y = Σ y(Q(t)) and z(t) = y(Q(t − 1)) + y(X(t)). An arrival is a sum of two classes, so `arrived` needs only each
class's count of arrivals and its sum of z. For the value function of a workload, it is enough to note the workloads
of each X and Q. The weights θ need no such care, and are fitted on a sample of the slots, which thins over time.
"""

import math
from typing import NamedTuple

import numpy as np

from gym_matching.model import Model
from gym_matching.model.transition import add_arrival, remove_match
from gym_matching.simulation.lengths import LengthTimes
from gym_matching.simulation.runners.base import Tally
from gym_matching.simulation.slots.basis import SlotBasis
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_WIDEST_STRIDE = 32  # At least one slot in this many is sampled.
_OF_STATE = 0  # The two rows of `_Sums.workloads`.
_OF_QUEUE = 1
_FIT_WORK = 1_000_000  # Slots × functions² in a replication, after which every second slot is sampled, and so on.


class Slots(NamedTuple):
    """The record of one replication: the classes that arrived, and then the edges matched, padded with −1."""

    demand: Array
    supply: Array
    edges: Array


class _Sums(NamedTuple):
    y: Array  # The coordinates of the current state.
    queues: Array  # Σ Q(t), by class.
    arrivals: Array  # The count of each class.
    z: Array  # Σ z(t) over each class's arrivals, as (classes, forms).
    matches: Array  # By edge.
    workloads: Array  # Of each X and each Q, as (2, workloads, slots).
    sampled_states: Array  # The coordinates of X.
    sampled_queues: Array  # The Q that those left.


@helper
def _note_workloads(sums: _Sums, stage: int, slot: int) -> None:
    count = sums.workloads.shape[1]
    for j in range(count):
        sums.workloads[stage, j, slot] = sums.y[np.uint64(len(sums.y) - count + j)]


@jit
def _add_up(
    queue: Array, record: Slots, ends: Array, matrix: Array, stride: int, most_items: int, sums: _Sums
) -> tuple[int, bool, int]:
    """Follow a record from `queue`, and fill in `sums`.

    Returns the least total queue, whether it ever fell, and the slots with more than `most_items` present.
    An item that comes or goes in slot t changes Σ Q by the number of slots from t on. The counters add up comparisons,
    which spares this hot loop some branches.
    """
    slots = len(record.edges)
    y = sums.y
    total = 0
    shrank = False
    for count in queue:
        total += count
    floor = total
    sample = -1
    above_limit = 0
    for slot in range(slots):
        floor = min(floor, total)
        slots_left = slots - slot
        sampled = slot == (sample + 1) * stride
        sample += sampled
        above_limit += total + 2 > most_items
        d = np.uint64(record.demand[slot])
        s = np.uint64(record.supply[slot])
        add_arrival(queue, record.demand[slot], record.supply[slot])
        for i in d, s:
            sums.queues[i] += slots_left
            sums.arrivals[i] += 1
        for j in range(sums.z.shape[1]):
            z = 2 * y[j] + matrix[d, j] + matrix[s, j]
            sums.z[d, j] += z
            sums.z[s, j] += z
        for j in range(len(y)):
            y[j] += matrix[d, j] + matrix[s, j]
        _note_workloads(sums, _OF_STATE, slot)
        if sampled:
            for j in range(len(y)):
                sums.sampled_states[sample, j] = y[j]
        matched = 0
        while matched < record.edges.shape[1] and record.edges[slot, matched] >= 0:
            edge = np.uint64(record.edges[slot, matched])
            matched += 1
            d = np.uint64(ends[edge, 0])
            s = np.uint64(ends[edge, 1])
            sums.matches[edge] += 1
            remove_match(queue, ends[edge, 0], ends[edge, 1])
            for i in d, s:
                sums.queues[i] -= slots_left
            for j in range(len(y)):
                y[j] -= matrix[d, j] + matrix[s, j]
        total += 2 - 2 * matched
        shrank |= matched > 1
        _note_workloads(sums, _OF_QUEUE, slot)
        if sampled:
            for j in range(len(queue)):
                sums.sampled_queues[sample, j] = queue[j]
    return floor, shrank, above_limit


class SlotTally(Tally[Slots]):
    """Counts one replication of a `Model`."""

    def __init__(self, model: Model, basis: SlotBasis, queue: Array, most_items: int) -> None:
        super().__init__(model, basis.steps, queue, most_items)
        self._model = model
        self._basis = basis

    def add(self, record: Slots, measured: bool) -> None:
        basis = self._basis
        start = self.queue.copy()
        slots = len(record.edges)
        stride = self._stride(slots) if measured else slots
        samples = math.ceil(slots / stride)
        classes, coordinates = basis.matrix.shape
        sums = _Sums(
            y=start @ basis.matrix,
            queues=slots * start,
            arrivals=np.zeros(classes),
            z=np.zeros((classes, len(basis.forms))),
            matches=np.zeros_like(self.matches),
            workloads=np.empty((2, len(basis.workloads), slots), dtype=np.int32),
            sampled_states=np.empty((samples, coordinates)),
            sampled_queues=np.empty((samples, classes)),
        )
        floor, shrank, above_limit = _add_up(
            self.queue, record, self._model.ends, basis.matrix, stride, self.most_items, sums
        )
        self._extend_window(sums.queues + start - self.queue, floor, shrank)
        if not measured:
            return
        self.matches += sums.matches
        self.decisions += slots
        self.above_limit += above_limit

        thinned = sums.sampled_queues[:: max(1, _WIDEST_STRIDE // stride)]
        self.lengths = self.lengths.plus(LengthTimes.of_queues(thinned, np.full(len(thinned), slots / len(thinned))))

        polynomial_terms = self._total_terms(start, sums, slots)
        value_terms = basis.workload_value_totals(sums.workloads)
        self.moments.totals[0] += np.concatenate([[slots], polynomial_terms, value_terms, sums.queues])
        values = basis.values(sums.sampled_states)
        next_values = basis.values(sums.sampled_queues @ basis.matrix, after_arrival=True)
        weights = np.full((samples, 1), float(stride))
        self.moments.add_samples(values, next_values - values, sums.sampled_queues, weights)

    def _stride(self, slots: int) -> int:
        """One in how many of the next slots to sample."""
        work = (self.decisions + slots) * self._basis.size**2
        return int(np.clip(work // _FIT_WORK, 1, _WIDEST_STRIDE))

    def _total_terms(self, start: Array, sums: _Sums, slots: int) -> Array:
        """Σ ψ for the forms and for their products, as expected + ends − arrived."""
        forms = self._basis.forms
        mean = self._basis.arrival_mean
        first, last, summed = np.array([start, self.queue, sums.queues]) @ forms.T
        linear = slots * mean + (last - first) - forms @ sums.arrivals
        expected = np.outer(summed, mean) + np.outer(mean, summed) + slots * self._basis.arrival_square
        ends = np.outer(last, last) - np.outer(first, first)
        half = forms @ sums.z / 2
        return np.concatenate([linear, (expected + ends - (half + half.T))[self._basis.pairs]])
