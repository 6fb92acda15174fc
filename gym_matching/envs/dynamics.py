"""The compiled step of the vector environment."""

from typing import NamedTuple

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.model.lookup import MAX_COUNT


class Batch(NamedTuple):
    """The state of every sub-environment, one row each."""

    state: Array  # X
    left: Array  # Matches left in this slot, in edge mode.
    before: Array  # X when the last action was chosen.
    queue: Array  # What the last action left, before any arrival.
    closed: Array  # Whether the last action closed its slot.
    uniforms: Array  # Random numbers drawn ahead, from each sub-environment's own generator.
    cursor: Array  # The next of them to use.


@jit
def apply_actions(
    batch: Batch, actions: Array, invalid: Array, edges: Array, ends: Array, by_edge: bool, clip: bool
) -> None:
    state, before, queue, left, closed = batch.state, batch.before, batch.queue, batch.left, batch.closed
    for env in range(len(state)):
        action = 0 if invalid[env] and (by_edge or not clip) else actions[env]
        for i in range(state.shape[1]):
            before[env, i] = state[env, i]
        for k in range(edges.shape[1]):
            edge = edges[action, k]
            if edge < 0:
                break
            d, s = ends[edge, 0], ends[edge, 1]
            fits = min(state[env, d], state[env, s], 1)
            state[env, d] -= fits
            state[env, s] -= fits
        for i in range(state.shape[1]):
            queue[env, i] = state[env, i]
        closed[env] = not by_edge or action == 0
        left[env] -= 1


@jit
def arrive(
    batch: Batch,
    arriving: Array,
    cumulative: Array,
    guide: Array,
    demand: Array,
    supply: Array,
    costs: Array,
    most: int,
) -> tuple[Array, Array]:
    """Open a new slot where `arriving`. Returns c·Q, and the reward −c·X, which is 0 elsewhere."""
    state, cursor, uniforms, left = batch.state, batch.cursor, batch.uniforms, batch.left
    queue_cost, reward = np.empty(len(state)), np.zeros(len(state))
    for env in range(len(state)):
        cost = 0.0
        for i in range(len(costs)):
            cost += costs[i] * state[env, i]
        queue_cost[env] = cost
        if arriving[env]:
            draw = uniforms[env, cursor[env]]
            cursor[env] += 1
            pair = guide[int(draw * len(guide))]
            while draw >= cumulative[pair]:
                pair += 1
            state[env, demand[pair]] += 1
            state[env, supply[pair]] += 1
            left[env] = most
            reward[env] = -(cost + (costs[demand[pair]] + costs[supply[pair]]))
    return queue_cost, reward


@jit
def observe(state: Array, left: Array, xi: Array, size: int) -> tuple[Array, Array]:
    """The observations and the workloads."""
    observations, workloads = np.empty((len(state), size), np.float32), np.empty(len(state), np.int64)
    for env in range(len(state)):
        observations[env, size - 1] = left[env]  # Overwritten in flat mode.
        workload = 0
        for i in range(len(xi)):
            observations[env, i] = min(state[env, i], MAX_COUNT)
            workload += xi[i] * state[env, i]
        workloads[env] = workload
    return observations, workloads


@jit
def flat_masks(state: Array, allowed: Array, actions: int) -> Array:
    """`allowed` is `FlatActions.allowed`, padded and viewed as 64-bit words to test eight actions at once."""
    words = np.empty(allowed.shape[2], np.uint64)
    flags, masks = words.view(np.int8), np.empty((len(state), actions), np.int8)
    for env in range(len(state)):
        words[:] = ~np.uint64(0)
        for i in range(state.shape[1]):
            level = np.uint64(min(state[env, i], allowed.shape[1] - 1))
            for word in range(len(words)):
                words[word] &= allowed[i, level, word]
        for action in range(actions):
            masks[env, action] = flags[action]
    return masks
