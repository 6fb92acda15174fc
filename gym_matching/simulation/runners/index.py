"""A numbering of states, in order of first appearance."""

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array


@jit
def _lookup(rows: Array, states: Array, slots: Array, size: int, insert: bool) -> tuple[Array, int]:
    """Open addressing over `slots`, whose length is a power of two."""
    numbers, last = np.empty(len(rows), np.int32), len(slots) - 1
    for row in range(len(rows)):
        key = np.uint64(0)
        for i in range(rows.shape[1]):
            key = (key + np.uint64(rows[row, i])) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        slot = np.int64(key >> np.uint64(8)) & last
        while slots[slot] >= 0:
            i = 0
            while i < rows.shape[1] and states[slots[slot], i] == rows[row, i]:
                i += 1
            if i == rows.shape[1]:
                break
            slot = (slot + 1) & last
        if slots[slot] < 0 and insert:
            for i in range(rows.shape[1]):
                states[size, i] = rows[row, i]
            slots[slot] = size
            size += 1
        numbers[row] = slots[slot]
    return numbers, size


def grown(array: Array, length: int, fill: int = 0) -> Array:
    """`array` with rows added, to `length` in all."""
    larger = np.full((length, *array.shape[1:]), fill, dtype=array.dtype)
    larger[: len(array)] = array
    return larger


class StateIndex:
    def __init__(self, classes: int) -> None:
        self._states = np.zeros((1024, classes), dtype=np.int32)
        self._slots = np.full(2048, -1, dtype=np.int32)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    @property
    def states(self) -> Array:
        return self._states[: self._size]

    @property
    def capacity(self) -> int:
        return len(self._states)

    def find(self, rows: Array) -> Array:
        """Each row's number, or −1 for one that was never added."""
        return _lookup(np.ascontiguousarray(rows, dtype=np.int64), self._states, self._slots, self._size, False)[0]

    def add(self, rows: Array) -> Array:
        """Each row's number. New states get the next ones."""
        if self._size + len(rows) > self.capacity:
            known = self.states
            self._states = grown(known, 1 << (self._size + len(rows)).bit_length())
            self._slots, self._size = np.full(2 * self.capacity, -1, dtype=np.int32), 0
            self.add(known)
        rows = np.ascontiguousarray(rows, dtype=np.int64)
        numbers, self._size = _lookup(rows, self._states, self._slots, self._size, True)
        return numbers
