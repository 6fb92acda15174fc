"""Many copies of a market, on the engine."""

from collections.abc import Mapping

import numpy as np

from gym_matching.engine.market import MarketEngine
from gym_matching.engine.sources import Generators, quickest_uniforms, source_of
from gym_matching.envs.cores import Decision, Info, Tape, VectorStep, vector_info
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array


class MarketVectorCore:
    def __init__(self, market: Market, log: ArrivalLog | None, copies: int) -> None:
        self._market = market
        self.engine = MarketEngine(market, source_of(market, log, Generators([]), copies), copies)
        self._everywhere = np.ones(copies, bool)
        self._before = self.engine.counts.copy()
        self._numbers = np.zeros(copies, np.int64)  # Of the last actions.
        self._invalid = np.zeros(copies, bool)
        self._queue_costs = np.zeros(copies)  # At each copy's last restart.
        self.episode_steps = np.zeros(copies, np.int64)
        self.ended = np.zeros(copies, bool)
        self._restarted = self.ended.copy()  # By the last step.
        self.ending = False

    @property
    def tape(self) -> Tape | None:
        return self.engine.tape

    @tape.setter
    def tape(self, tape: Tape | None) -> None:
        self.engine.tape = tape

    @property
    def state(self) -> Array:
        return self.engine.counts.copy()

    @property
    def last_decision(self) -> Decision:
        matchings = self._market.flat_actions.vectors(np.where(self._invalid, 0, self._numbers))
        return Decision(self._before, self._before - matchings, self._everywhere)

    @property
    def over(self) -> bool:
        return bool(self.engine.source.ended.any())

    @property
    def acted(self) -> Array:
        return ~self._restarted

    @property
    def generators(self) -> list[np.random.Generator]:
        return self.engine.source.uniforms.generators

    def reseed(self, generators: Mapping[int, np.random.Generator]) -> None:
        merged = dict(enumerate(self.generators)) | dict(generators)
        self.engine.source.uniforms = quickest_uniforms([merged[copy] for copy in range(len(merged))])

    def begin_episodes(self, chosen: Array) -> None:
        self.episode_steps[chosen] = 0
        self.ended[chosen] = False
        self.ending = bool(self.ended.any())

    def restart(self, chosen: Array, start: Array | None) -> None:
        copies = np.flatnonzero(chosen)
        self.engine.restart(copies, None if start is None else start[copies])
        self._queue_costs = self.engine.counts @ self._market.costs
        if start is None:
            self.engine.advance(copies)

    def step(self, numbers: Array, clip: bool, limit: int) -> VectorStep:
        """A masked action waits, so there is nothing to clip."""
        engine, restarting = self.engine, self.ended
        self.episode_steps += 1
        if self.ending:  # An empty copy then takes its first arrival along with the others' steps.
            engine.restart(np.flatnonzero(restarting))
            numbers[restarting] = 0
            self.episode_steps[restarting] = 0
        self._before = engine.counts.copy()
        seen = engine.step(numbers)
        elapsed = seen.outcomes["elapsed"].copy()
        if self.ending:
            elapsed[restarting] = 0
        self._numbers = numbers
        self._invalid = seen.outcomes["invalid"].copy()
        self._restarted = restarting
        self.ended = (self.episode_steps >= limit) | engine.source.ended
        self.ending = bool(np.count_nonzero(self.ended))
        info = vector_info(
            self._everywhere,
            action_mask=seen.masks,
            elapsed=elapsed,
            queue_cost=seen.outcomes["queue_cost"].copy(),
            invalid_action=self._invalid.copy(),
        )
        rewards, terminated = seen.outcomes["reward"].copy(), np.zeros(len(numbers), bool)
        masked = int(np.count_nonzero(self._invalid))
        return VectorStep(seen.observations, rewards, terminated, self.ended.copy(), info, masked)

    def observe(self) -> tuple[Array, Array]:
        return self.engine.observe()

    def report(self) -> tuple[Array, Info]:
        observations, masks = self.observe()
        return observations, {
            "action_mask": masks,
            "elapsed": np.zeros(len(masks)),
            "queue_cost": self._queue_costs.copy(),
            "invalid_action": np.zeros(len(masks), bool),
        }
