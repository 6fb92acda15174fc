"""The compiled step of many copies of a `Model`.

Counts are held as (classes, environments) floats, so that most of a step is long loops which the processor runs
several entries at a time. Unsigned indices spare the checks for negative ones.
"""

import numpy as np

from gym_matching.model.states import MAX_COUNT
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

BEFORE, QUEUE, STATE = range(3)
"""The rows of `stages`: X when the last action was chosen, what that action left before any arrival, and X now."""
REWARDS, QUEUE_COSTS, QUEUE_LOADS = range(3)
"""The rows of the `numbers` that a step writes: the rewards, c·Q and ξ·Q."""
COSTS, WORKLOADS = range(2)
"""The rows of `weights`: c and ξ."""
LEFT, STEPS, CURSOR = range(3)
"""The rows of `counters`: the matches that the slot still allows, the episode's steps, and the events used."""
ENDED, CLOSED, ACTED = range(3)
"""The rows of `marks`: whether the last step ended the episode, closed its slot, and was no reset."""
TERMINATED, TRUNCATED, INVALID, PRESENT = range(4)
"""The rows of the flags that a step returns. They come false before `PRESENT`, and true from it on."""
_INFO_KEYS = 4


def first_flags(copies: int) -> Array:
    """Each step copies these, which is quicker than making each row."""
    return np.repeat(np.arange(PRESENT + _INFO_KEYS)[:, None] >= PRESENT, copies, axis=1)


@helper
def _apply(actions: Array, moves: Array, before: Array, queue: Array, clip: bool, invalid: Array) -> None:
    """Take each action's edges out of `queue`, which comes as a copy of `before`."""
    for env in range(len(actions)):
        action = np.uint64(actions[env])
        fitted = 1.0
        for k in range(moves.shape[1]):
            if moves[action, k, 0] < 0:
                break
            d = np.uint64(moves[action, k, 0])
            s = np.uint64(moves[action, k, 1])
            fits = min(queue[d, env], queue[s, env], 1.0)
            queue[d, env] -= fits
            queue[s, env] -= fits
            fitted *= fits
        invalid[env] = fitted == 0
    for env in range(0 if clip else len(actions)):
        for i in range(len(queue) if invalid[env] else 0):
            queue[i, env] = before[i, env]


@helper
def _weigh(counts: Array, weights: Array, sums: Array) -> None:
    """Each environment's sum under each of the two rows of `weights`."""
    first = sums[0]
    second = sums[1]
    for env in range(len(first)):
        first[env] = second[env] = 0
    for i in range(len(counts)):
        row = counts[i]
        one = weights[0, i]
        other = weights[1, i]
        for env in range(len(row)):
            first[env] += one * row[env]
            second[env] += other * row[env]


@helper
def _arrive(queue: Array, demand: Array, supply: Array, state: Array) -> None:
    """Comparing every class is quicker than adding at scattered places, where each write holds up the next read."""
    for i in range(len(queue)):
        row = queue[i]
        target = state[i]
        own = float(i)
        for env in range(len(row)):
            target[env] = row[env] + (1.0 if (demand[env] == own) | (supply[env] == own) else 0.0)


@helper
def _copy_twice(source: Array, one: Array, other: Array) -> None:
    for i in range(len(source)):
        row = source[i]
        first = one[i]
        second = other[i]
        for env in range(len(row)):
            first[env] = second[env] = row[env]


@jit
def step(
    actions: Array,
    stages: Array,
    counters: Array,
    marks: Array,
    events: Array,
    arrivals: Array,
    moves: Array,
    weights: Array,
    by_edge: bool,
    clip: bool,
    most: int,
    limit: int,
    restarting: bool,
    scratch: Array,
    numbers: Array,
    workloads: Array,
    flags: Array,
) -> tuple[int, bool, bool]:
    """One step of all environments. Returns the masked actions, and whether any has ended or has used up its events.

    `arrivals` and `moves` hold the classes of each event and of each action's edges. `scratch` has room for the two
    classes that arrive.
    """
    before = stages[BEFORE]
    queue = stages[QUEUE]
    state = stages[STATE]
    costs = weights[COSTS]
    xi = weights[WORKLOADS]
    left = counters[LEFT]
    steps = counters[STEPS]
    cursor = counters[CURSOR]
    ended = marks[ENDED]
    closed = marks[CLOSED]
    acted = marks[ACTED]
    rewards = numbers[REWARDS]
    queue_costs = numbers[QUEUE_COSTS]
    queue_loads = numbers[QUEUE_LOADS]
    invalid = flags[INVALID]
    count = len(actions)
    _copy_twice(state, before, queue)
    _apply(actions, moves, before, queue, clip, invalid)
    for env in range(count if by_edge else 0):
        if left[env] == 0 and actions[env] > 0:
            invalid[env] = True
            for i in range(len(queue)):
                queue[i, env] = before[i, env]
        closed[env] = actions[env] == 0 or invalid[env] or ended[env]
        left[env] = most if closed[env] else left[env] - 1
    for env in range(count if restarting else 0):
        for i in range(len(queue) if ended[env] else 0):
            queue[i, env] = 0
        if ended[env]:
            invalid[env] = False
            steps[env] = -1
    _weigh(queue, weights, numbers[QUEUE_COSTS:])
    demand = scratch[0]
    supply = scratch[1]
    for env in range(count):
        reward = 0.0
        load = queue_loads[env]
        demand[env] = supply[env] = -1
        if closed[env]:
            event = events[np.uint64(cursor[env]), env]
            d = np.uint32(arrivals[event, 0])
            s = np.uint32(arrivals[event, 1])
            demand[env] = d
            supply[env] = s
            reward = -(queue_costs[env] + (costs[d] + costs[s]))
            load += xi[d] + xi[s]
        rewards[env] = 0.0 if ended[env] else reward
        workloads[env] = load
    _arrive(queue, demand, supply, state)
    furthest = longest = masked = 0
    for env in range(count):
        cursor[env] += closed[env]
        steps[env] += 1
        furthest = max(furthest, cursor[env])
        longest = max(longest, steps[env])
        masked += invalid[env]
    for env in range(count):
        acted[env] = not ended[env]
    for env in range(count if restarting or longest >= limit else 0):
        ended[env] = flags[TRUNCATED, env] = steps[env] >= limit
    return masked, longest >= limit, furthest == len(events)


@jit
def observe(state: Array, cap: int, observations: Array, keys: Array) -> None:
    """Write the counts into `observations`, and add to `keys` the number whose digits are the counts up to `cap`.

    The keys overflow on a large graph, which has no table for them.
    """
    for i in range(len(state)):
        row = state[i]
        for env in range(len(keys)):
            keys[env] = keys[env] * (cap + 1) + np.int32(min(row[env], cap))
        for env in range(len(keys)):
            observations[env, i] = min(row[env], MAX_COUNT)


@jit
def mask_bits(observations: Array, packed: Array, bits: Array) -> None:
    """Write each row's mask with 64 actions to a word, from `FlatActions.packed`."""
    for env in range(len(bits)):
        row = bits[env]
        for i in range(observations.shape[1]):
            allowed = packed[:, i, int(min(observations[env, i], packed.shape[2] - 1))]
            for word in range(len(row)):
                row[word] = allowed[word] & row[word] if i else allowed[word]
