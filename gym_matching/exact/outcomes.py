"""The queues that the feasible matchings of a state can leave."""

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.model import AnyModel
from gym_matching.simulation.runners.index import StateIndex, bucket_of, insert
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.threads import in_threads, shares

_BATCH_OPTIONS = 2**18


@jit
def _list(
    states: Array,
    packed: Array,
    matchings: Array,
    store: Array,
    slots: Array,
    size: int,
    add: bool,
    out: tuple[Array, ...],
) -> tuple[int, int, int]:
    """List options until the room for them runs short. Returns the states done, the options and the index's size."""
    options, actions, counts, left, lasting = out
    count = 0
    room = len(options) - len(matchings)
    for row in range(len(states)):
        if count > room or (add and size + len(matchings) > len(store)):
            return row, count, size
        before = count
        for word in range(len(packed)):
            free = states.shape[1] == len(left) or states[row, -1]
            fitting = ~np.uint64(0) if free else np.uint64(word == 0)
            action = 64 * word
            for i in range(len(left)):
                fitting &= packed[word, i, min(states[row, i], packed.shape[2] - 1)]
            while fitting:
                if fitting & np.uint64(1):
                    for i in range(len(left)):
                        left[i] = (states[row, i] - matchings[action, i]) * lasting[i]
                    slot = bucket_of(left, store, slots)
                    if add and slots[slot] < 0:
                        size = insert(left, slot, store, slots, size)
                    if slots[slot] >= 0:
                        options[count] = slots[slot]
                        actions[count] = action
                        count = count + 1
                fitting = fitting >> np.uint64(1)
                action = action + 1
        counts[row] = count - before
    return len(states), count, size


def states_after(model: AnyModel, queues: Array) -> Array:
    """The state that each event gives. Where some events bring no decision, a last column says which do."""
    states = model.dynamics.after(queues)
    decides = model.dynamics.decides
    return states if decides.all() else np.column_stack([states, np.tile(decides, len(queues))])


def outcomes(model: AnyModel, states: Array, queues: StateIndex, grow_to: int = 0) -> tuple[Array, Array, Array]:
    """Each state's options in action order: the number of the queue left, its action, and where each state's start.

    A queue outside `queues` is no option. With `grow_to` it is added instead, up to that many in all.
    """
    states = np.ascontiguousarray(states, np.int32)
    matchings = model.matchings
    counts = np.empty(len(states), np.int64)
    left = np.empty(len(model.classes), np.int64)
    numbers = [np.empty(0, np.int32)]
    chosen = [np.empty(0, np.int32)]
    done = 0
    while done < len(states):
        queues.reserve(2 * len(matchings) if grow_to else 0)
        options, taken = np.empty((2, _BATCH_OPTIONS + len(matchings)), np.int32)
        arguments = (
            queues.store,
            queues.slots,
            queues.size,
            grow_to > 0,
            (options, taken, counts[done:], left, model.dynamics.lasting),
        )
        rows, count, queues.size = _list(states[done:], model.flat_actions.packed, matchings, *arguments)
        numbers.append(options[:count])
        chosen.append(taken[:count])
        done += rows
        if len(queues) > grow_to > 0:
            raise TooManyStatesError
    return np.concatenate(numbers), np.concatenate(chosen), np.r_[0, counts.cumsum()]


def options_within(model: AnyModel, states: Array, queues: StateIndex, jobs: int) -> tuple[Array, Array, Array]:
    """`outcomes` for a set that stays as it is, which threads can therefore share."""
    parts = in_threads(lambda part: outcomes(model, states[part], queues), shares(len(states), jobs), jobs)
    numbers, actions, starts = zip(*parts, strict=True)
    return np.concatenate(numbers), np.concatenate(actions), np.r_[0, np.concatenate([*map(np.diff, starts)]).cumsum()]
