"""Many copies of a `Model`, stepped by `engine/slots.py`."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gym_matching.engine import slots
from gym_matching.engine.slots import (
    ACTED,
    BEFORE,
    CLOSED,
    CURSOR,
    ENDED,
    INVALID,
    LEFT,
    PRESENT,
    QUEUE,
    QUEUE_COSTS,
    REWARDS,
    STATE,
    STEPS,
    TERMINATED,
    TRUNCATED,
)
from gym_matching.envs.cores import Decision, Info, Step, Tape, Taped
from gym_matching.model import Model
from gym_matching.model.actions.numbering import Actions
from gym_matching.relaxations.workload import bottleneck_vector
from gym_matching.support import Array

_DRAWN_AHEAD = 2000
_TABLE_BYTES = 2**22


@lru_cache(maxsize=4)
def _mask_table(actions: Actions) -> Array | None:
    """The flat mask of every state, by its counts up to `max_matches`. None if that would be large."""
    shape = (actions.graph.max_matches + 1,) * len(actions.graph.classes)
    if math.prod(shape) * len(actions) > _TABLE_BYTES:
        return None
    return actions.masks(np.indices(shape).reshape(len(shape), -1).T).astype(np.int8)


class SlotVectorCore:
    over = False

    def __init__(self, model: Model, action_mode: str, copies: int) -> None:
        self._model = model
        self._copies = copies
        self._actions = model.actions(action_mode)
        self._by_edge = action_mode == "edge"
        law = model.dynamics
        edges = self._actions.edges
        self._stages = np.zeros((3, len(model.classes), copies))
        self._counters = np.zeros((3, copies), dtype=np.int64)
        self._marks = np.zeros((3, copies), dtype=bool)
        self._marks[CLOSED] = True
        self._events = np.zeros((_DRAWN_AHEAD, copies), dtype=law.number_type)  # From each copy's own generator.
        self._arrivals = np.column_stack([law.demand, law.supply])
        self._moves = np.where(edges[:, :, None] < 0, -1, model.ends[edges]).astype(np.int16)
        self._workloads = bottleneck_vector(model)
        self._weights = np.array([model.costs, self._workloads])
        self._scratch = np.zeros((2, copies))
        self._flags = slots.first_flags(copies)
        self._generators: dict[int, np.random.Generator] = {}
        self._queue_costs = np.zeros(copies)  # At each copy's last restart.
        self._spent = True  # Whether any copy may have used up its events.
        self.ending = False
        self.tape: Tape | None = None

    @property
    def state(self) -> Array:
        return self._stages[STATE].T.astype(np.int64, order="C")

    @property
    def last_decision(self) -> Decision:
        return Decision(self._stages[BEFORE].T, self._stages[QUEUE].T, self._marks[CLOSED])

    @property
    def ended(self) -> Array:
        return np.asarray(self._marks[ENDED])

    @property
    def acted(self) -> Array:
        return np.array(self._marks[ACTED])

    @property
    def episode_steps(self) -> Array:
        return np.asarray(self._counters[STEPS])

    @property
    def generators(self) -> list[np.random.Generator]:
        return [self._generators[copy] for copy in range(len(self._generators))]

    def reseed(self, generators: Mapping[int, np.random.Generator]) -> None:
        self._generators |= generators
        self._counters[CURSOR, list(generators)] = _DRAWN_AHEAD
        self._spent = True

    def begin_episodes(self, chosen: Array) -> None:
        self._counters[STEPS, chosen] = 0
        self._marks[ENDED, chosen] = False
        self.ending = bool(self._marks[ENDED].any())

    def restart(self, chosen: Array, start: Array | None, phases: Array | None = None) -> None:
        state = self._stages[STATE].T
        rows = np.flatnonzero(chosen)
        state[rows] = 0 if start is None else start[rows]
        self._queue_costs = state @ self._model.costs
        self._counters[LEFT, rows] = self._model.max_matches
        if start is None:
            self._draw_ahead()
            events = self._events[self._counters[CURSOR, rows], rows]
            state[rows[:, None], self._arrivals[events]] += 1
            self._counters[CURSOR, rows] += 1
        self._spent = True

    def step(self, numbers: Array, clip: bool, limit: int) -> tuple[Step, int]:
        if self._spent:
            self._draw_ahead()
        figures = np.empty((3, self._copies))
        workloads = np.empty(self._copies, np.int64)
        flags = self._flags.copy()
        masked, self.ending, self._spent = slots.step(
            numbers,
            self._stages,
            self._counters,
            self._marks,
            self._events,
            self._arrivals,
            self._moves,
            self._weights,
            self._by_edge,
            clip,
            self._model.max_matches,
            limit,
            self.ending,
            self._scratch,
            figures,
            workloads,
            flags,
        )
        if self.tape is not None:
            self.tape.append(Taped(self._stages[QUEUE].T.astype(np.int64), self.state, self._marks[CLOSED].copy()))
        observations, masks = self.observe()
        info = {
            "action_mask": masks,
            "queue_cost": figures[QUEUE_COSTS],
            "workload": workloads,
            "invalid_action": flags[INVALID],
            "_action_mask": flags[PRESENT],
            "_queue_cost": flags[PRESENT + 1],
            "_workload": flags[PRESENT + 2],
            "_invalid_action": flags[PRESENT + 3],
        }
        return (observations, figures[REWARDS], flags[TERMINATED], flags[TRUNCATED], info), masked

    def observe(self) -> tuple[Array, Array]:
        actions = self._actions
        observations = np.empty((self._copies, actions.observation_size), np.float32)
        keys = np.zeros(self._copies, np.int32)
        slots.observe(self._stages[STATE], self._model.max_matches, observations, keys)
        if self._by_edge:
            observations[:, -1] = self._counters[LEFT]
            return observations, actions.masks(observations).view(np.int8)
        if (table := _mask_table(actions)) is not None:
            return observations, table.take(keys, axis=0)
        packed = self._model.flat_actions.packed
        bits = np.empty((self._copies, len(packed)), "<u8")
        slots.mask_bits(observations, packed, bits)
        return observations, np.unpackbits(bits.view(np.uint8), 1, len(actions), "little").view(np.int8)

    def report(self) -> tuple[Array, Info]:
        observations, masks = self.observe()
        return observations, {
            "action_mask": masks,
            "queue_cost": self._queue_costs.copy(),
            "workload": self.state @ self._workloads,
            "invalid_action": np.zeros(self._copies, dtype=bool),
        }

    def _draw_ahead(self) -> None:
        spent = np.flatnonzero(self._counters[CURSOR] == _DRAWN_AHEAD)
        drawn = self._model.dynamics.draw([self._generators[k] for k in spent.tolist()], _DRAWN_AHEAD)
        self._events[:, slice(None) if len(spent) == self._copies else spent] = drawn.T
        self._counters[CURSOR, spent] = 0
