"""A numbering of states, in order of first appearance."""

import numpy as np

from gym_matching.support import Array
from gym_matching.support.jit import helper, jit


@helper
def bucket_of(row: Array, states: Array, slots: Array) -> int:
    """Where `row` is, or would go. Open addressing over `slots`, whose length is a power of two."""
    key = np.uint64(0)
    last = np.uint64(len(slots) - 1)
    for i in range(len(row)):
        key = (key + np.uint64(row[i])) * np.uint64(0x9E3779B97F4A7C15)
    slot = (key >> np.uint64(36)) & last
    while slots[slot] >= 0:
        differences = 0
        for i in range(len(row)):
            differences |= states[np.uint64(slots[slot]), i] ^ row[i]
        if not differences:
            break
        slot = (slot + np.uint64(1)) & last
    return int(slot)


@helper
def insert(row: Array, slot: int, states: Array, slots: Array, size: int) -> int:
    """Give `row` the number `size`, and return the new size."""
    for i in range(len(row)):
        states[size, i] = row[i]
    slots[slot] = size
    return size + 1


@jit
def _look_up(rows: Array, states: Array, slots: Array, size: int, add: bool, numbers: Array) -> int:
    for row in range(len(rows)):
        slot = bucket_of(rows[row], states, slots)
        if slots[slot] < 0 and add:
            size = insert(rows[row], slot, states, slots, size)
        numbers[row] = slots[slot]
    return size


def grown(array: Array, length: int, fill: int = 0) -> Array:
    """`array` with rows added, to `length` in all."""
    larger = np.full((length, *array.shape[1:]), fill, dtype=array.dtype)
    larger[: len(array)] = array
    return larger


class StateIndex:
    """`store` and `slots` are for kernels that call `bucket_of`."""

    def __init__(self, classes: int) -> None:
        self.store = np.zeros((1024, classes), dtype=np.int32)
        self.slots = np.full(2048, -1, dtype=np.int32)
        self.size = 0

    def __len__(self) -> int:
        return self.size

    @property
    def states(self) -> Array:
        return self.store[: self.size]

    def reserve(self, more: int) -> None:
        if self.size + more > len(self.store):
            known = self.states
            self.store = np.zeros((1 << (self.size + more).bit_length(), known.shape[1]), dtype=np.int32)
            self.slots = np.full(2 * len(self.store), -1, dtype=np.int32)
            self.size = 0
            self._numbers(known, add=True)

    def find(self, rows: Array) -> Array:
        """Each row's number, or −1 for one that was never added."""
        return self._numbers(rows, add=False)

    def add(self, rows: Array) -> Array:
        """Each row's number. New states get the next ones."""
        self.reserve(len(rows))
        return self._numbers(rows, add=True)

    def _numbers(self, rows: Array, add: bool) -> Array:
        numbers = np.empty(len(rows), np.int32)
        self.size = _look_up(np.ascontiguousarray(rows, np.int64), self.store, self.slots, self.size, add, numbers)
        return numbers
