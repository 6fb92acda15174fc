"""The compiled step of the vector environment."""

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.files.lookup import MAX_COUNT

_SPREAD = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view(np.uint64)


@jit
def apply_actions(
    state: Array, before: Array, left: Array, actions: Array, edges: Array, ends: Array, by_edge: bool, clip: bool
) -> Array:
    """Take each action's edges out of `state`, of which `before` is a copy. Returns which actions were masked."""
    invalid = np.empty(len(state), np.bool_)
    for env in range(len(state)):  # Unsigned indices spare the checks for negative ones.
        masked = by_edge and actions[env] > 0 and left[env] == 0
        for k in range(edges.shape[1]):
            edge = edges[np.uint64(actions[env]), k]
            if edge < 0:
                break
            d, s = np.uint64(ends[np.uint64(edge), 0]), np.uint64(ends[np.uint64(edge), 1])
            fits = min(state[env, d], state[env, s], 1)
            state[env, d] -= fits
            state[env, s] -= fits
            masked |= fits == 0
        if masked and (by_edge or not clip):
            for i in range(state.shape[1]):
                state[env, i] = before[env, i]
        invalid[env] = masked
    return invalid


@jit
def arrive(
    state: Array, opening: Array, pairs: Array, cursor: Array, demand: Array, supply: Array, costs: Array, xi: Array
) -> tuple[Array, Array, Array, Array]:
    """Add the next pair where a slot is `opening`. Returns the observations, rewards, c·Q and workloads."""
    count, classes = state.shape
    rewards, queue_costs, workloads = np.zeros(count), np.empty(count), np.empty(count, np.int64)
    for env in range(count):
        cost, workload = 0.0, 0
        for i in range(classes):
            cost += costs[i] * state[env, i]
            workload += xi[i] * state[env, i]
        if opening[env]:
            pair = pairs[env, np.uint64(cursor[env])]
            d, s = np.uint64(demand[pair]), np.uint64(supply[pair])
            state[env, d] += 1
            state[env, s] += 1
            cursor[env] += 1
            rewards[env], workload = -(cost + (costs[d] + costs[s])), workload + xi[d] + xi[s]
        queue_costs[env], workloads[env] = cost, workload
    counts, observations = state.ravel(), np.empty(state.size, np.float32)
    for cell in range(state.size):
        observations[cell] = min(counts[cell], MAX_COUNT)
    return observations.reshape(count, classes), rewards, queue_costs, workloads


def pack(allowed: Array) -> Array:
    """`FlatActions.allowed` as bits, 64 actions to a word, indexed by word, class and count."""
    padded = np.pad(allowed, ((0, 0), (0, 0), (0, -allowed.shape[2] % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=2, bitorder="little").view("<u8").transpose(2, 0, 1))


@jit
def flat_masks(state: Array, packed: Array) -> Array:
    """The masks as int8, padded to a multiple of 64 actions."""
    words, classes, levels = packed.shape
    masks = np.empty((len(state), 8 * words), np.uint64)
    for env in range(len(state)):
        for word in range(words):
            bits = ~np.uint64(0)
            for i in range(classes):
                bits &= packed[word, i, np.uint64(min(state[env, i], levels - 1))]
            for byte in range(8):
                masks[env, np.uint64(8 * word + byte)] = _SPREAD[(bits >> np.uint64(8 * byte)) & np.uint64(255)]
    return masks.view(np.int8)
