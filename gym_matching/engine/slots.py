"""The compiled step of many copies of a `Model`.

Counts are held as (classes, environments) floats, so that most of a step is long loops which the processor runs
several entries at a time. Unsigned indices spare Numba's checks for negative ones.

Arrays of one shape and type travel as the rows of one array, and the constants below name those rows. Numba checks
the type of every argument on every call, so separate arrays or a named tuple would slow each step.
"""

import numpy as np

from gym_matching.model.states import MAX_COUNT
from gym_matching.model.transition import add_arrival
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

# The rows of `stages`, each of which holds the counts at one stage of a step.
BEFORE = 0  # The state X in which the last action was chosen.
QUEUE = 1  # The queues Q that this action left.
STATE = 2  # The state X now, after any arrival.

# The rows of `results`, which a step writes.
REWARDS = 0
QUEUE_COSTS = 1  # c·Q
QUEUE_WORKLOADS = 2  # ξ·Q

# The rows of `weights`.
COSTS = 0  # c
BOTTLENECK = 1  # ξ

# The rows of `counters`.
MATCHES_LEFT = 0  # How many more matches the slot allows, in edge mode.
STEPS = 1  # The steps of the episode so far.
EVENTS_USED = 2  # How many of the arrivals that were drawn in advance have happened.

# The rows of `status`, which describe the last step.
ENDED = 0  # It ended the episode.
CLOSED = 1  # It closed its slot, so a pair arrived.
ACTED = 2  # It applied an action, and was not an automatic reset.

# The rows of `flags`, which a step returns to the caller of the environment.
TERMINATED = 0
TRUNCATED = 1
INVALID = 2
PRESENT = 3  # From here on, one row for each key of `info`: Gymnasium's mask of the copies that have that key.
_INFO_KEYS = 4

_NO_CLASS = -1


def initial_flags(copies: int) -> Array:
    """The `flags` before a step writes to them. Each step copies these, which is quicker than making each row."""
    flags = np.zeros((PRESENT + _INFO_KEYS, copies), bool)
    flags[PRESENT:] = True
    return flags


@helper
def _copy(source: Array, target: Array) -> None:
    for item_class in range(len(source)):
        source_row = source[item_class]
        target_row = target[item_class]
        for env in range(len(source_row)):
            target_row[env] = source_row[env]


@helper
def _remove_matches(actions: Array, action_classes: Array, queue: Array, invalid: Array) -> None:
    """Take each action's feasible matches out of `queue`, and mark the actions that had an infeasible one.

    This subtracts 1 or 0 in place of calling `transition.remove_match` under a condition. When an agent explores
    without the mask, that branch is unpredictable, and makes the whole step about 40% slower.
    """
    for env in range(len(actions)):
        action = np.uint64(actions[env])
        all_feasible = 1.0
        for match in range(action_classes.shape[1]):
            if action_classes[action, match, 0] == _NO_CLASS:
                break
            demand = np.uint64(action_classes[action, match, 0])
            supply = np.uint64(action_classes[action, match, 1])
            feasible = min(queue[demand, env], queue[supply, env], 1.0)
            queue[demand, env] -= feasible
            queue[supply, env] -= feasible
            all_feasible *= feasible
        invalid[env] = all_feasible == 0


@helper
def _undo_matches(before: Array, queue: Array, env: int) -> None:
    for item_class in range(len(queue)):
        queue[item_class, env] = before[item_class, env]


@helper
def _copy_and_weigh(counts: Array, target: Array, weights: Array, costs: Array, workloads: Array) -> None:
    """In one pass, copy `counts` to `target`, and write c·counts and ξ·counts for each environment."""
    for env in range(len(costs)):
        costs[env] = 0
        workloads[env] = 0
    for item_class in range(len(counts)):
        row = counts[item_class]
        target_row = target[item_class]
        cost = weights[COSTS, item_class]
        xi = weights[BOTTLENECK, item_class]
        for env in range(len(row)):
            count = row[env]
            target_row[env] = count
            costs[env] += cost * count
            workloads[env] += xi * count


@jit
def step(
    actions: Array,
    stages: Array,
    counters: Array,
    status: Array,
    events: Array,
    event_classes: Array,
    action_classes: Array,
    weights: Array,
    edge_mode: bool,
    clip: bool,
    max_matches: int,
    max_episode_steps: int,
    restarting: bool,
    results: Array,
    workloads: Array,
    flags: Array,
) -> tuple[int, bool, bool]:
    """One step of all environments.

    `events` holds the arrivals that were drawn in advance, and `event_classes` the demand and supply class of each
    possible arrival. `action_classes` holds those of each action's matches, padded with −1. `restarting` says whether
    any episode ended in the last step. The step writes `results`, `workloads` and `flags`.

    Returns:
        The number of masked actions, whether any episode has ended, and whether any environment has used up `events`.
    """
    before = stages[BEFORE]
    queue = stages[QUEUE]
    state = stages[STATE]
    costs = weights[COSTS]
    xi = weights[BOTTLENECK]
    matches_left = counters[MATCHES_LEFT]
    steps = counters[STEPS]
    events_used = counters[EVENTS_USED]
    ended = status[ENDED]
    closed = status[CLOSED]
    acted = status[ACTED]
    rewards = results[REWARDS]
    queue_costs = results[QUEUE_COSTS]
    queue_workloads = results[QUEUE_WORKLOADS]
    invalid = flags[INVALID]
    copies = len(actions)

    # Match. `state` changes in place, and is copied at each stage.
    _copy(state, before)
    _remove_matches(actions, action_classes, state, invalid)
    if not clip:
        for env in range(copies):
            if invalid[env]:
                _undo_matches(before, state, env)
    if edge_mode:
        for env in range(copies):
            if matches_left[env] == 0 and actions[env] > 0:
                invalid[env] = True
                _undo_matches(before, state, env)
            closed[env] = actions[env] == 0 or invalid[env] or ended[env]
            matches_left[env] = max_matches if closed[env] else matches_left[env] - 1

    # Where an episode has ended, the action is ignored, and the arrival joins empty queues.
    if restarting:
        for env in range(copies):
            if ended[env]:
                for item_class in range(len(state)):
                    state[item_class, env] = 0
                invalid[env] = False
                steps[env] = -1

    # A pair arrives wherever the slot has closed.
    _copy_and_weigh(state, queue, weights, queue_costs, queue_workloads)
    for env in range(copies):
        reward = 0.0
        workload = queue_workloads[env]
        if closed[env]:
            event = events[np.uint64(events_used[env]), env]
            demand = event_classes[event, 0]
            supply = event_classes[event, 1]
            add_arrival(state[:, env], demand, supply)
            reward = -(queue_costs[env] + (costs[demand] + costs[supply]))
            workload += xi[demand] + xi[supply]
        rewards[env] = 0.0 if ended[env] else reward
        workloads[env] = workload

    # Count the step. Adding booleans keeps this loop free of branches.
    most_events_used = 0
    longest_episode = 0
    masked = 0
    for env in range(copies):
        events_used[env] += closed[env]
        steps[env] += 1
        most_events_used = max(most_events_used, events_used[env])
        longest_episode = max(longest_episode, steps[env])
        masked += invalid[env]
    for env in range(copies):
        acted[env] = not ended[env]
    any_ended = longest_episode >= max_episode_steps
    if restarting or any_ended:
        for env in range(copies):
            ended[env] = steps[env] >= max_episode_steps
            flags[TRUNCATED, env] = ended[env]
    return masked, any_ended, most_events_used == len(events)


@jit
def observe(state: Array, cap: int, observations: Array, mask_keys: Array) -> None:
    """Write the counts into `observations`, and each environment's row of the table of masks into `mask_keys`.

    A key is the number whose digits are the counts, each capped at `cap`. `mask_keys` must come as zeros. The keys
    overflow on a large graph, which has no such table and ignores them.
    """
    for item_class in range(len(state)):
        row = state[item_class]
        for env in range(len(mask_keys)):
            mask_keys[env] = mask_keys[env] * (cap + 1) + np.int32(min(row[env], cap))
        for env in range(len(mask_keys)):
            observations[env, item_class] = min(row[env], MAX_COUNT)


@jit
def mask_bits(observations: Array, packed: Array, bits: Array) -> None:
    """Write each observation's mask into `bits`, with 64 actions to a word. `packed` is `FlatActions.packed`."""
    cap = packed.shape[2] - 1
    for env in range(len(bits)):
        row = bits[env]
        for item_class in range(observations.shape[1]):
            allowed = packed[:, item_class, int(min(observations[env, item_class], cap))]
            for word in range(len(row)):
                row[word] = allowed[word] if item_class == 0 else allowed[word] & row[word]
