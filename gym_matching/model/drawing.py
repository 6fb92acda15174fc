"""Drawing random numbers in compiled code.

NumPy hands out each random 64-bit word through a function pointer, which would take over half of a long simulation.
So its default generator, O'Neill's PCG64, is stepped here, and left as `generator.random(n)` would leave it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic

from gym_matching.support import Array
from gym_matching.support.jit import COMPILER_OFF, helper, jit

# The two halves of PCG64's 128-bit multiplier.
_MULTIPLIER_HIGH = np.uint64(0x2360ED051FC65DA4)
_MULTIPLIER_LOW = np.uint64(0x4385DF649FCCF645)
_WORD = 2**64
_ROTATION_SHIFT = np.uint64(58)  # The top six bits of the state say how far to rotate the output.
_SPARE_BITS = np.uint64(11)  # A float keeps the top 53 bits of a word.


def _upper_half(typing: object, one: object, other: object, added: object) -> tuple[object, object]:
    """The upper 64 bits of one × other + added."""

    def emit(context: object, builder: ir.IRBuilder, signature: object, arguments: Sequence[ir.Value]) -> ir.Value:
        a, b, c = (builder.zext(each, ir.IntType(128)) for each in arguments)
        total = builder.add(builder.mul(a, b), c)
        return builder.trunc(builder.lshr(total, a.type(64)), ir.IntType(64))

    return uint64(uint64, uint64, uint64), emit


def _plain_upper_half(one: np.uint64, other: np.uint64, added: np.uint64) -> np.uint64:
    return np.uint64((int(one) * int(other) + int(added)) // _WORD)


_carry: Any = _plain_upper_half if COMPILER_OFF else intrinsic(_upper_half)


@helper
def _stepped(
    high: np.uint64, low: np.uint64, increment_high: np.uint64, increment_low: np.uint64
) -> tuple[np.uint64, np.uint64, np.uint64]:
    """From the halves of a generator's state and of its increment: the halves of its next state, and its word."""
    high = high * _MULTIPLIER_LOW + (
        low * _MULTIPLIER_HIGH + increment_high + _carry(low, _MULTIPLIER_LOW, increment_low)
    )
    low = low * _MULTIPLIER_LOW + increment_low
    mixed = high ^ low
    rotation = high >> _ROTATION_SHIFT
    return high, low, (mixed >> rotation) | (mixed << ((np.uint64(64) - rotation) & np.uint64(63)))


@jit
def _fill(events: Array, state: Array, last_words: Array, first_candidates: Array, shift: int) -> None:
    """Each word picks the first event whose last word is no smaller. Its top bits say where to start looking."""
    high = state[0]
    low = state[1]
    increment_high = state[2]
    increment_low = state[3]
    for step in range(len(events)):
        high, low, word = _stepped(high, low, increment_high, increment_low)
        event = np.uint32(first_candidates[word >> np.uint64(shift)])
        while word > last_words[event]:
            event = np.uint32(event + 1)
        events[step] = event
    state[0] = high
    state[1] = low


@jit
def _fill_uniforms(numbers: Array, copies: Array, states: Array) -> None:
    """Fill each row of `numbers` from the generator that `copies` names for that row."""
    for row in range(len(copies)):
        state = states[np.uint64(copies[row])]
        high = state[0]
        low = state[1]
        increment_high = state[2]
        increment_low = state[3]
        for k in range(numbers.shape[1]):
            high, low, word = _stepped(high, low, increment_high, increment_low)
            numbers[row, k] = np.int64(word >> _SPARE_BITS) * 2.0**-53
        state[0] = high
        state[1] = low


def _state_of(source: np.random.BitGenerator) -> Array:
    """The high and low halves of a generator's state, and then those of its increment."""
    numbers = source.state["state"]
    return np.array(divmod(numbers["state"], _WORD) + divmod(numbers["inc"], _WORD), np.uint64)


def _move_to(source: np.random.BitGenerator, state: Array) -> None:
    whole = dict(source.state)
    high, low, *_ = state.tolist()
    whole["state"]["state"] = high * _WORD + low
    source.state = whole


def draw_events(events: Array, source: np.random.PCG64, last_words: Array, first_candidates: Array, shift: int) -> None:
    """Fill `events`, with one word of `source` for each."""
    state = _state_of(source)
    _fill(events, state, last_words, first_candidates, shift)
    _move_to(source, state)


class UniformStreams:
    """The `random()` of many PCG64 generators in one call. Reading `generators` brings their states up to date."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self._generators = list(generators)
        self._states = np.array([_state_of(each.bit_generator) for each in generators])

    def fill(self, numbers: Array, copies: Array) -> None:
        _fill_uniforms(numbers, copies, self._states)

    @property
    def generators(self) -> list[np.random.Generator]:
        for generator, state in zip(self._generators, self._states, strict=True):
            _move_to(generator.bit_generator, state)
        return self._generators
