"""Drawing random numbers in compiled code.

NumPy hands out each word through a function pointer, which took over half of a long simulation. So its default
generator, O'Neill's PCG64, is stepped here, and left as `generator.random(n)` would leave it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic

from gym_matching.support import Array
from gym_matching.support.jit import COMPILER_OFF, helper, jit

_TIMES_HIGH = np.uint64(0x2360ED051FC65DA4)
_TIMES_LOW = np.uint64(0x4385DF649FCCF645)
_WORD = 2**64


def _upper_half(typing: Any, one: Any, other: Any, added: Any) -> Any:
    """The upper 64 bits of one × other + added."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c = (builder.zext(each, ir.IntType(128)) for each in arguments)
        return builder.trunc(builder.lshr(builder.add(builder.mul(a, b), c), a.type(64)), ir.IntType(64))

    return uint64(uint64, uint64, uint64), emit


def _plain_upper_half(one: np.uint64, other: np.uint64, added: np.uint64) -> np.uint64:
    return np.uint64((int(one) * int(other) + int(added)) // _WORD)


_overflow: Any = _plain_upper_half if COMPILER_OFF else intrinsic(_upper_half)


@helper
def _stepped(high: Any, low: Any, plus_high: Any, plus_low: Any) -> tuple[Any, Any, Any]:
    """From the halves of a generator's state and of its increment: the halves of its next state, and its word."""
    high = high * _TIMES_LOW + (low * _TIMES_HIGH + plus_high + _overflow(low, _TIMES_LOW, plus_low))
    low = low * _TIMES_LOW + plus_low
    mixed = high ^ low
    turn = high >> np.uint64(58)
    return high, low, (mixed >> turn) | (mixed << ((np.uint64(64) - turn) & np.uint64(63)))


@jit
def _fill(events: Array, state: Array, last_words: Array, guide: Array, shift: int) -> None:
    """Each word picks the first event whose last word is no smaller. Its top bits say where to start looking."""
    high = state[0]
    low = state[1]
    plus_high = state[2]
    plus_low = state[3]
    for step in range(len(events)):
        high, low, word = _stepped(high, low, plus_high, plus_low)
        event = np.uint32(guide[word >> np.uint64(shift)])
        while word > last_words[event]:
            event = np.uint32(event + 1)
        events[step] = event
    state[0] = high
    state[1] = low


@jit
def _fill_uniforms(numbers: Array, copies: Array, states: Array) -> None:
    for row in range(len(copies)):
        state = states[np.uint64(copies[row])]
        high = state[0]
        low = state[1]
        plus_high = state[2]
        plus_low = state[3]
        for k in range(numbers.shape[1]):
            high, low, word = _stepped(high, low, plus_high, plus_low)
            numbers[row, k] = np.int64(word >> np.uint64(11)) * 2.0**-53
        state[0] = high
        state[1] = low


def _state_of(source: np.random.BitGenerator) -> Array:
    numbers: Any = source.state["state"]
    return np.array(divmod(numbers["state"], _WORD) + divmod(numbers["inc"], _WORD), np.uint64)


def _move_to(source: np.random.BitGenerator, state: Array) -> None:
    whole: Any = source.state
    high, low, *_ = state.tolist()
    whole["state"]["state"] = high * _WORD + low
    source.state = whole


def draw_events(events: Array, source: np.random.PCG64, last_words: Array, guide: Array, shift: int) -> None:
    """Fill `events`, with one word of `source` for each."""
    state = _state_of(source)
    _fill(events, state, last_words, guide, shift)
    _move_to(source, state)


class Streams:
    """The `random()` of many PCG64 generators in one call. The generators catch up when they are asked for."""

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
