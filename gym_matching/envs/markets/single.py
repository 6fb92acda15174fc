"""The queues of one copy of a `Market`."""

import numpy as np

from gym_matching.engine.market import MarketEngine
from gym_matching.engine.sources import GeneratorUniforms, arrival_source
from gym_matching.envs.systems import Decision, Info, Matches, Trace
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array


class MarketSystem:
    """The `QueueSystem` of a `Market`.

    It draws from the environment's generator at each step, and never in advance, since a wrapper may draw from it too.
    """

    def __init__(self, market: Market, log: ArrivalLog | None) -> None:
        self._market = market
        self._uniforms = GeneratorUniforms(
            [np.random.default_rng(0)]
        )  # Each call puts the environment's own in its place.
        self.engine = MarketEngine(market, arrival_source(market, log, self._uniforms, copies=1))
        self._matches = [list(pairs) for pairs in market.flat_actions.pairs]
        self._action = np.zeros(1, np.int64)
        self._has_log = log is not None
        self.state: list[int] = []
        self.matched: Matches = []
        self.log_ended = False

    @property
    def mask(self) -> Array:
        mask: Array = self.engine.masks[0]
        return mask

    @property
    def trace(self) -> Trace | None:
        return self.engine.trace

    @trace.setter
    def trace(self, trace: Trace | None) -> None:
        self.engine.trace = trace

    def is_feasible(self, number: int) -> int:
        entry: int = self.engine.masks.item(number)
        return entry

    def restart(self, rng: np.random.Generator, start: list[int] | None, phases: Array | None) -> None:
        engine = self.engine
        self._uniforms.generators[0] = rng
        engine.restart(engine.all_copies, None if start is None else np.array([start]), phases)
        self._before = engine.counts[0].tolist()
        self._queue_cost = float(engine.counts[0] @ self._market.costs)
        if start is None:
            engine.advance(engine.all_copies)
        self.state = engine.counts[0].tolist()
        engine.observe()
        self._phases = engine.phases
        self.matched = []
        self.log_ended = False

    def report(self) -> tuple[Array, Info]:
        (observation,), (mask,) = self.engine.observe()
        return observation, {
            "action_mask": mask,
            "elapsed": 0.0,
            "queue_cost": self._queue_cost,
            "invalid_action": False,
        }

    def step(self, number: int, rng: np.random.Generator, invalid: bool) -> tuple[Array, float, bool, bool, Info]:
        engine = self.engine
        self._uniforms.generators[0] = rng
        self._action[0] = number
        if self._phases is not None:
            self._phases = engine.phases
        engine.step(self._action)
        reward, elapsed, self._queue_cost, _ = engine.outcomes.item()
        self._before = self.state
        (self.state,) = engine.counts.tolist()
        self.matched = self._matches[number]
        self.log_ended = self._has_log and bool(engine.source.ended[0])
        mask = engine.masks[0].copy()
        info = {"action_mask": mask, "elapsed": elapsed, "queue_cost": self._queue_cost, "invalid_action": invalid}
        return engine.observations[0].copy(), reward, False, self.log_ended, info

    @property
    def last_decision(self) -> Decision:
        before = np.array(self._before)
        queue = before - np.bincount(np.array(self.matched, int).ravel(), minlength=len(before))
        return Decision(before, queue, True, None if self._phases is None else self._phases[0])
