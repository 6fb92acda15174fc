"""The queues of many copies of a `Model`, stepped by `engine/slots.py`."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gym_matching.engine import slots
from gym_matching.engine.slots import (
    ACTED,
    BEFORE,
    CLOSED,
    ENDED,
    EVENTS_USED,
    INVALID,
    MATCHES_LEFT,
    PRESENT,
    QUEUE,
    QUEUE_COSTS,
    REWARDS,
    STATE,
    STEPS,
    TERMINATED,
    TRUNCATED,
)
from gym_matching.envs.systems import Decision, Info, Trace, TracedStep, VectorStep
from gym_matching.model import Model
from gym_matching.model.actions.numbering import Actions
from gym_matching.relaxations.workload import bottleneck_vector
from gym_matching.support import Array

_DRAWN_AHEAD = 2000  # Arrivals drawn at a time for each copy, so that the call to its generator is rare.
_TABLE_BYTES = 2**22  # With a larger table of masks, each step computes its masks instead.


@lru_cache(maxsize=4)
def _mask_table(actions: Actions) -> Array | None:
    """The flat mask of every state, by its counts up to `max_matches`. None if that would be large."""
    shape = (actions.graph.max_matches + 1,) * len(actions.graph.classes)
    if math.prod(shape) * len(actions) > _TABLE_BYTES:
        return None
    return actions.masks(np.indices(shape).reshape(len(shape), -1).T).astype(np.int8)


class ModelVectorSystem:
    """The `VectorQueueSystem` of a `Model`. `engine/slots.py` describes its arrays and names their rows."""

    log_ended = False

    def __init__(self, model: Model, action_mode: str, copies: int) -> None:
        self._model = model
        self._copies = copies
        self._actions = model.actions(action_mode)
        self._edge_mode = action_mode == "edge"
        dynamics = model.dynamics
        edges = self._actions.edges
        self._stages = np.zeros((3, len(model.classes), copies))
        self._counters = np.zeros((3, copies), dtype=np.int64)
        self._status = np.zeros((3, copies), dtype=bool)
        self._status[CLOSED] = True
        self._events = np.zeros((_DRAWN_AHEAD, copies), dtype=dynamics.number_type)  # From each copy's own generator.
        self._event_classes = np.column_stack([dynamics.demand, dynamics.supply]).astype(np.uint32)
        self._action_classes = np.where(edges[:, :, None] < 0, -1, model.ends[edges]).astype(np.int16)
        self._xi = bottleneck_vector(model)
        self._weights = np.array([model.costs, self._xi])
        self._flags = slots.initial_flags(copies)
        self._generators: dict[int, np.random.Generator] = {}
        self._shares_generators = False  # If so, no arrival is drawn before it is needed.
        self._queue_costs = np.zeros(copies)  # At each copy's last restart.
        self._needs_events = True  # Whether any copy may have used up its events.
        self.any_ended = False
        self.trace: Trace | None = None

    @property
    def state(self) -> Array:
        return self._stages[STATE].T.astype(np.int64, order="C")

    @property
    def last_decision(self) -> Decision:
        return Decision(self._stages[BEFORE].T, self._stages[QUEUE].T, self._status[CLOSED])

    @property
    def ended(self) -> Array:
        return np.asarray(self._status[ENDED])

    @property
    def acted(self) -> Array:
        return np.array(self._status[ACTED])

    @property
    def episode_steps(self) -> Array:
        return np.asarray(self._counters[STEPS])

    def reseed(self, generators: Mapping[int, np.random.Generator]) -> None:
        self._generators |= generators
        self._counters[EVENTS_USED, list(generators)] = _DRAWN_AHEAD
        self._needs_events = True
        if len(generators) == self._copies:  # Only PCG64 can be moved back, as `share_generators` may have to.
            kinds = {type(generator.bit_generator) for generator in generators.values()}
            self._shares_generators = kinds != {np.random.PCG64}

    def share_generators(self) -> list[np.random.Generator]:
        generators = [self._generators[copy] for copy in range(self._copies)]
        for generator, used in zip(generators, self._counters[EVENTS_USED].tolist(), strict=True):
            if used < _DRAWN_AHEAD and isinstance(generator.bit_generator, np.random.PCG64):
                generator.bit_generator.advance(used - _DRAWN_AHEAD)  # Each arrival took one word.
        self._counters[EVENTS_USED] = _DRAWN_AHEAD
        self._needs_events = True
        self._shares_generators = True
        return generators

    def begin_episodes(self, chosen: Array) -> None:
        self._counters[STEPS, chosen] = 0
        self._status[ENDED, chosen] = False
        self.any_ended = bool(self._status[ENDED].any())

    def restart(self, chosen: Array, start: Array | None, phases: Array | None = None) -> None:
        state = self._stages[STATE].T
        rows = np.flatnonzero(chosen)
        state[rows] = 0 if start is None else start[rows]
        self._queue_costs = state @ self._model.costs
        self._counters[MATCHES_LEFT, rows] = self._model.max_matches
        if start is None:
            if self._shares_generators:
                self._draw_one(chosen)
            else:
                self._draw_ahead()
            events = self._events[self._counters[EVENTS_USED, rows], rows]
            state[rows[:, None], self._event_classes[events]] += 1
            self._counters[EVENTS_USED, rows] += 1
        self._needs_events = True

    def step(self, numbers: Array, clip: bool, limit: int) -> tuple[VectorStep, int]:
        if self._needs_events:
            if self._shares_generators:
                self._draw_one(self._closing(numbers))
            else:
                self._draw_ahead()
        results = np.empty((3, self._copies))
        workloads = np.empty(self._copies, np.int64)
        flags = self._flags.copy()
        masked, self.any_ended, self._needs_events = slots.step(
            numbers,
            self._stages,
            self._counters,
            self._status,
            self._events,
            self._event_classes,
            self._action_classes,
            self._weights,
            self._edge_mode,
            clip,
            self._model.max_matches,
            limit,
            self.any_ended,
            results,
            workloads,
            flags,
        )
        if self.trace is not None:
            self.trace.append(
                TracedStep(self._stages[QUEUE].T.astype(np.int64), self.state, self._status[CLOSED].copy())
            )
        observations, masks = self.observe()
        info = {
            "action_mask": masks,
            "queue_cost": results[QUEUE_COSTS],
            "workload": workloads,
            "invalid_action": flags[INVALID],
            "_action_mask": flags[PRESENT],
            "_queue_cost": flags[PRESENT + 1],
            "_workload": flags[PRESENT + 2],
            "_invalid_action": flags[PRESENT + 3],
        }
        return (observations, results[REWARDS], flags[TERMINATED], flags[TRUNCATED], info), masked

    def observe(self) -> tuple[Array, Array]:
        actions = self._actions
        observations = np.empty((self._copies, actions.observation_size), np.float32)
        mask_keys = np.zeros(self._copies, np.int32)
        slots.observe(self._stages[STATE], self._model.max_matches, observations, mask_keys)
        if self._edge_mode:
            observations[:, -1] = self._counters[MATCHES_LEFT]
            return observations, actions.masks(observations).view(np.int8)
        table = _mask_table(actions)
        if table is not None:
            return observations, table.take(mask_keys, axis=0)
        packed = self._model.flat_actions.packed
        bits = np.empty((self._copies, len(packed)), "<u8")
        slots.mask_bits(observations, packed, bits)
        masks = np.unpackbits(bits.view(np.uint8), axis=1, count=len(actions), bitorder="little")
        return observations, masks.view(np.int8)

    def report(self) -> tuple[Array, Info]:
        observations, masks = self.observe()
        return observations, {
            "action_mask": masks,
            "queue_cost": self._queue_costs.copy(),
            "workload": self.state @ self._xi,
            "invalid_action": np.zeros(self._copies, dtype=bool),
        }

    def _closing(self, numbers: Array) -> Array:
        """Whether each copy's action will close its slot, and so bring an arrival."""
        if not self._edge_mode:
            return np.ones(self._copies, bool)
        _, masks = self.observe()
        masked = masks[np.arange(self._copies), numbers] == 0
        return np.asarray((numbers == 0) | masked | self.ended)

    def _draw_one(self, chosen: Array) -> None:
        """Draw just the next arrival of the chosen copies, into the last row of the events."""
        uniforms = [self._generators[copy].random() for copy in np.flatnonzero(chosen).tolist()]
        self._events[-1, chosen] = np.searchsorted(self._model.dynamics.cumulative, uniforms, "right")
        self._counters[EVENTS_USED, chosen] = _DRAWN_AHEAD - 1

    def _draw_ahead(self) -> None:
        """Draw new arrivals for the copies that have used up theirs."""
        used_up = np.flatnonzero(self._counters[EVENTS_USED] == _DRAWN_AHEAD)
        drawn = self._model.dynamics.draw([self._generators[k] for k in used_up.tolist()], _DRAWN_AHEAD)
        columns = slice(None) if len(used_up) == self._copies else used_up  # A slice is much quicker to write to.
        self._events[:, columns] = drawn.T
        self._counters[EVENTS_USED, used_up] = 0
