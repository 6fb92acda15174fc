"""The two halves of a step, for the solver: the states that events give, and the queues that matchings leave."""

from typing import NamedTuple

import numpy as np

from gym_matching.errors import TooManyStatesError
from gym_matching.model import AnyModel
from gym_matching.simulation.runners.index import StateIndex, bucket_of, insert
from gym_matching.support import Array
from gym_matching.support.jit import jit
from gym_matching.support.threads import in_threads, shares

_BATCH_OPTIONS = 2**18  # The options that one call of the kernel lists.
_WORD_BITS = 64  # The actions in one word of a packed mask.


class Options(NamedTuple):
    """The feasible matchings of some states, in action order. State s has those from `starts[s]` to `starts[s + 1]`."""

    queues: Array  # The number of the queue that each option leaves.
    actions: Array
    starts: Array


class _Buffers(NamedTuple):
    """The arrays that `_list_options` writes."""

    queues: Array
    actions: Array
    counts: Array  # By state: the number of its options.
    left: Array  # Room for one queue.


@jit
def _list_options(
    states: Array,
    packed_masks: Array,
    matchings: Array,
    lasting: Array,
    store: Array,
    buckets: Array,
    size: int,
    add: bool,
    out: _Buffers,
) -> tuple[int, int, int]:
    """List options until the room runs short. Returns the numbers of states done, of options, and of indexed queues.

    `store`, `buckets` and `size` are those of a `StateIndex`. With `add`, a queue that it lacks is inserted.
    """
    queues, actions, counts, left = out
    count = 0
    room = len(queues) - len(matchings)
    for row in range(len(states)):
        if count > room or (add and size + len(matchings) > len(store)):
            return row, count, size
        before = count
        decides = states.shape[1] == len(left) or states[row, -1] != 0
        for word in range(len(packed_masks)):
            # One bit for each action. With no decision, only action 0, the empty matching, is feasible.
            feasible = ~np.uint64(0) if decides else np.uint64(word == 0)
            for i in range(len(left)):
                feasible &= packed_masks[word, i, min(states[row, i], packed_masks.shape[2] - 1)]
            action = _WORD_BITS * word
            while feasible:
                if feasible & np.uint64(1):
                    for i in range(len(left)):  # `Dynamics.remove`, for one state and without allocating.
                        left[i] = (states[row, i] - matchings[action, i]) * lasting[i]
                    bucket = bucket_of(left, store, buckets)
                    if add and buckets[bucket] < 0:
                        size = insert(left, bucket, store, buckets, size)
                    if buckets[bucket] >= 0:
                        queues[count] = buckets[bucket]
                        actions[count] = action
                        count += 1
                feasible = feasible >> np.uint64(1)
                action += 1
        counts[row] = count - before
    return len(states), count, size


def states_after(model: AnyModel, queues: Array) -> Array:
    """The state that each event gives. Where some events bring no decision, a last column says which do."""
    states = model.dynamics.after(queues)
    decides = model.dynamics.decides
    if decides.all():
        return states
    return np.column_stack([states, np.tile(decides, len(queues))])


def list_options(model: AnyModel, states: Array, queues: StateIndex, grow_to: int = 0) -> Options:
    """The options of these states.

    A matching that leaves a queue outside `queues` is no option. With `grow_to` that queue is added instead, and
    TooManyStatesError is raised if the set grows beyond that size.
    """
    states = np.ascontiguousarray(states, np.int32)
    matchings = model.matchings
    grows = grow_to > 0
    counts = np.empty(len(states), np.int64)
    left = np.empty(len(model.classes), np.int64)
    numbers = [np.empty(0, np.int32)]
    actions = [np.empty(0, np.int32)]
    done = 0
    while done < len(states):
        queues.reserve(2 * len(matchings) if grows else 0)
        room = _BATCH_OPTIONS + len(matchings)
        out = _Buffers(np.empty(room, np.int32), np.empty(room, np.int32), counts[done:], left)
        rows, count, queues.size = _list_options(
            states[done:],
            model.flat_actions.packed,
            matchings,
            model.dynamics.lasting,
            queues.store,
            queues.buckets,
            queues.size,
            grows,
            out,
        )
        numbers.append(out.queues[:count])
        actions.append(out.actions[:count])
        done += rows
        if grows and len(queues) > grow_to:
            raise TooManyStatesError
    return Options(np.concatenate(numbers), np.concatenate(actions), np.r_[0, counts.cumsum()])


def options_within(model: AnyModel, states: Array, queues: StateIndex, jobs: int) -> Options:
    """`list_options` for a set that does not grow, which threads can therefore share."""
    parts = in_threads(lambda rows: list_options(model, states[rows], queues), shares(len(states), jobs), jobs)
    counts = np.concatenate([np.diff(part.starts) for part in parts])
    return Options(
        queues=np.concatenate([part.queues for part in parts]),
        actions=np.concatenate([part.actions for part in parts]),
        starts=np.r_[0, counts.cumsum()],
    )
