"""A numbering of states, in order of first appearance."""

import numpy as np

from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

_HASH_MULTIPLIER = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing.
_HASH_SHIFT = 36  # The high bits of the product are the well mixed ones.
_FIRST_CAPACITY = 1024
_BUCKETS_PER_STATE = 2  # A table that is at most half full keeps the searches short.


@helper
def bucket_of(row: Array, states: Array, buckets: Array) -> int:
    """Where `row` is, or would go. Open addressing over `buckets`, whose length is a power of two."""
    key = np.uint64(0)
    last = np.uint64(len(buckets) - 1)
    for i in range(len(row)):
        key = (key + np.uint64(row[i])) * np.uint64(_HASH_MULTIPLIER)
    bucket = (key >> np.uint64(_HASH_SHIFT)) & last
    while buckets[bucket] >= 0:
        differences = 0  # Comparing whole rows without a branch is faster than stopping at the first difference.
        for i in range(len(row)):
            differences |= states[np.uint64(buckets[bucket]), i] ^ row[i]
        if not differences:
            break
        bucket = (bucket + np.uint64(1)) & last
    return int(bucket)


@helper
def insert(row: Array, bucket: int, states: Array, buckets: Array, size: int) -> int:
    """Give `row` the number `size`, and return the new size."""
    for i in range(len(row)):
        states[size, i] = row[i]
    buckets[bucket] = size
    return size + 1


@jit
def _look_up(rows: Array, states: Array, buckets: Array, size: int, add: bool, numbers: Array) -> int:
    for row in range(len(rows)):
        bucket = bucket_of(rows[row], states, buckets)
        if buckets[bucket] < 0 and add:
            size = insert(rows[row], bucket, states, buckets, size)
        numbers[row] = buckets[bucket]
    return size


def grown(array: Array, length: int, fill: int = 0) -> Array:
    """`array` with rows added, to `length` in all."""
    larger = np.full((length, *array.shape[1:]), fill, dtype=array.dtype)
    larger[: len(array)] = array
    return larger


class StateIndex:
    """A hash table from states to their numbers. Kernels that call `bucket_of` take its two arrays directly."""

    def __init__(self, classes: int) -> None:
        self.store = np.zeros((_FIRST_CAPACITY, classes), dtype=np.int32)
        self.buckets = np.full(_BUCKETS_PER_STATE * _FIRST_CAPACITY, -1, dtype=np.int32)
        self.size = 0

    def __len__(self) -> int:
        return self.size

    @property
    def states(self) -> Array:
        return self.store[: self.size]

    def reserve(self, more: int) -> None:
        """Make room for this many more states."""
        if self.size + more > len(self.store):
            known = self.states
            self.store = np.zeros((1 << (self.size + more).bit_length(), known.shape[1]), dtype=np.int32)
            self.buckets = np.full(_BUCKETS_PER_STATE * len(self.store), -1, dtype=np.int32)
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
        self.size = _look_up(np.ascontiguousarray(rows, np.int64), self.store, self.buckets, self.size, add, numbers)
        return numbers
