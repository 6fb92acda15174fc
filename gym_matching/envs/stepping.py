"""The compiled step of the vector environment.

Counts are held as (classes, environments) floats, so that most of a step is long loops which the processor runs
several entries at a time. Unsigned indices spare the checks for negative ones.
"""

import numpy as np

from gym_matching.files.lookup import MAX_COUNT
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

LEFT, STEPS, CURSOR = range(3)
"""The rows of `counters`: the matches that the slot still allows, the episode's steps, and the events used."""
ENDED, CLOSED, ACTED = range(3)
"""The rows of `marks`: whether the last step ended the episode, closed its slot, and was no reset."""
TERMINATED, TRUNCATED, INVALID, PRESENT = range(4)
"""The rows of the flags that a step returns. They come false before `PRESENT`, and true from it on."""


@helper
def _apply(actions: Array, moves: Array, before: Array, queue: Array, clip: bool, invalid: Array) -> None:
    """Take each action's edges out of `queue`, which comes as a copy of `before`."""
    for env in range(len(actions)):
        action, fitted = np.uint64(actions[env]), 1.0
        for k in range(moves.shape[1]):
            if moves[action, k, 0] < 0:
                break
            d, s = np.uint64(moves[action, k, 0]), np.uint64(moves[action, k, 1])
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
    for env in range(len(sums)):
        sums[env] = 0
    for i in range(len(counts)):
        row, weight = counts[i], weights[i]
        for env in range(len(sums)):
            sums[env] += weight * row[env]


@helper
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        row, copy = source[i], target[i]
        for env in range(len(row)):
            copy[env] = row[env]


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
    rules: Array,
    numbers: Array,
    flags: Array,
) -> tuple[int, bool, bool]:
    """One step of all environments. Returns the masked actions, and whether any has ended or has used up its events.

    `stages` holds X before the action, the queue that it leaves, and the next X. `arrivals` and `moves` hold the
    classes of each event and of each action's edges. `weights` holds c and ξ, and `numbers` gets the rewards, c·Q
    and the workloads.
    """
    before, queue, state, costs = stages[0], stages[1], stages[2], weights[0]
    by_edge, clip, most, limit, restarting = rules[0], rules[1], rules[2], rules[3], rules[4]
    left, steps, cursor = counters[LEFT], counters[STEPS], counters[CURSOR]
    ended, closed, acted, invalid = marks[ENDED], marks[CLOSED], marks[ACTED], flags[INVALID]
    rewards, queue_costs, count = numbers[0], numbers[1], len(actions)
    _copy(state, before)
    _copy(state, queue)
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
            queue[i, env], invalid[env], steps[env] = 0, False, -1
    _weigh(queue, costs, queue_costs)
    _copy(queue, state)
    furthest, longest, masked = 0, 0, 0
    for env in range(count):
        reward = 0.0
        if closed[env]:
            event = events[np.uint64(cursor[env]), env]
            d, s = np.uint64(arrivals[event, 0]), np.uint64(arrivals[event, 1])
            state[d, env] += 1
            state[s, env] += 1
            reward = -(queue_costs[env] + (costs[d] + costs[s]))
        rewards[env] = 0.0 if ended[env] else reward
    _weigh(state, weights[1], numbers[2])
    for env in range(count):
        cursor[env] += closed[env]
        steps[env] += 1
        furthest, longest, masked = max(furthest, cursor[env]), max(longest, steps[env]), masked + invalid[env]
    for env in range(count):
        acted[env] = not ended[env]
    for env in range(count if restarting or longest >= limit else 0):
        ended[env] = flags[TRUNCATED, env] = steps[env] >= limit
    return masked, longest >= limit, furthest == len(events)


@jit
def observe(state: Array, cap: float, observations: Array, keys: Array) -> None:
    """Write the counts into `observations`, and add to `keys` the number whose digits are the counts up to `cap`."""
    for i in range(len(state)):
        row = state[i]
        for env in range(len(keys)):
            keys[env] = keys[env] * (cap + 1) + min(row[env], cap)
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
