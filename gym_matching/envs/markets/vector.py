"""The queues of many copies of a `Market`."""

from collections.abc import Mapping

import numpy as np

from gym_matching.engine.market import MarketEngine
from gym_matching.engine.slots import INVALID, PRESENT, TERMINATED, TRUNCATED, initial_flags
from gym_matching.engine.sources import GeneratorUniforms, arrival_source, fastest_uniforms
from gym_matching.envs.systems import Decision, Info, Trace, VectorStep
from gym_matching.model import Market
from gym_matching.model.log import ArrivalLog
from gym_matching.support import Array
from gym_matching.support.jit import jit

_EPISODE = np.dtype([("steps", "i8"), ("ended", "?"), ("acted", "?")], align=True)

# The rows of `results`, which a step writes.
_REWARDS = 0
_ELAPSED = 1
_QUEUE_COSTS = 2


@jit
def _close_step(
    outcomes: Array, log_ended: Array, limit: int, episodes: Array, results: Array, flags: Array
) -> tuple[int, bool]:
    """Count the step, and write out its outcomes. Returns the masked actions, and whether any episode has ended."""
    masked = 0
    any_ended = False
    for copy in range(len(outcomes)):
        outcome = outcomes[copy]
        episode = episodes[copy]
        acted = not episode["ended"]
        episode["acted"] = acted
        episode["steps"] = episode["steps"] + 1 if acted else 0
        ended = (episode["steps"] >= limit) | log_ended[copy]
        episode["ended"] = ended
        flags[TRUNCATED, copy] = ended
        results[_REWARDS, copy] = outcome["reward"]
        results[_ELAPSED, copy] = outcome["elapsed"] if acted else 0.0
        results[_QUEUE_COSTS, copy] = outcome["queue_cost"]
        flags[INVALID, copy] = outcome["invalid"]
        masked += outcome["invalid"]
        any_ended |= ended
    return masked, any_ended


class MarketVectorSystem:
    """The `VectorQueueSystem` of a `Market`."""

    def __init__(self, market: Market, log: ArrivalLog | None, copies: int) -> None:
        self._market = market
        self.engine = MarketEngine(market, arrival_source(market, log, GeneratorUniforms([]), copies), copies)
        self._all_closed = np.ones(copies, bool)  # Every step of a market goes on to an arrival.
        self._before = self.engine.counts.copy()
        self._phases = self.engine.phases  # When the last actions were chosen.
        self._numbers = np.zeros(copies, np.int64)
        self._queue_costs = np.zeros(copies)  # At each copy's last restart.
        self._episodes = np.zeros(copies, _EPISODE)
        self._flags = initial_flags(copies)
        self._shares_generators = False
        self.any_ended = False

    @property
    def trace(self) -> Trace | None:
        return self.engine.trace

    @trace.setter
    def trace(self, trace: Trace | None) -> None:
        self.engine.trace = trace

    @property
    def state(self) -> Array:
        return self.engine.counts.copy()

    @property
    def last_decision(self) -> Decision:
        matchings = self._market.flat_actions.vectors(np.where(self.engine.outcomes["invalid"], 0, self._numbers))
        return Decision(self._before, self._before - matchings, self._all_closed, self._phases)

    @property
    def log_ended(self) -> bool:
        return bool(self.engine.source.ended.any())

    @property
    def acted(self) -> Array:
        return self._episodes["acted"].copy()

    @property
    def ended(self) -> Array:
        return self._episodes["ended"]

    @property
    def episode_steps(self) -> Array:
        return self._episodes["steps"]

    def reseed(self, generators: Mapping[int, np.random.Generator]) -> None:
        source = self.engine.source
        copies = len(self._numbers)
        if len(generators) == copies:
            self._shares_generators = False
        else:
            generators = dict(enumerate(source.uniforms.generators)) | dict(generators)
        listed = [generators[copy] for copy in range(copies)]
        source.uniforms = GeneratorUniforms(listed) if self._shares_generators else fastest_uniforms(listed)

    def share_generators(self) -> list[np.random.Generator]:
        source = self.engine.source
        source.uniforms = GeneratorUniforms(source.uniforms.generators)
        self._shares_generators = True
        return list(source.uniforms.generators)

    def begin_episodes(self, chosen: Array) -> None:
        self.episode_steps[chosen] = 0
        self.ended[chosen] = False
        self.any_ended = bool(self.ended.any())

    def restart(self, chosen: Array, start: Array | None, phases: Array | None) -> None:
        copies = np.flatnonzero(chosen)
        self.engine.restart(
            copies, None if start is None else start[copies], None if phases is None else phases[copies]
        )
        self._queue_costs = self.engine.counts @ self._market.costs
        if start is None:
            self.engine.advance(copies)
        self.engine.observe()  # A step keeps the observations and masks up to date, and a restart does not.

    def step(self, numbers: Array, clip: bool, limit: int) -> tuple[VectorStep, int]:
        """A masked action waits, so there is nothing to clip."""
        engine = self.engine
        if self.any_ended:  # An empty copy then takes its first arrival along with the others' steps.
            engine.restart(np.flatnonzero(self.ended))
            numbers[self.ended] = 0
        self._numbers = numbers
        self._before[:] = engine.counts
        self._phases = engine.phases
        engine.step(numbers)
        results = np.empty((3, len(numbers)))
        flags = self._flags.copy()
        masked, self.any_ended = _close_step(
            engine.outcomes, engine.source.ended, limit, self._episodes, results, flags
        )
        info = {
            "action_mask": engine.masks.copy(),
            "elapsed": results[_ELAPSED],
            "queue_cost": results[_QUEUE_COSTS],
            "invalid_action": flags[INVALID],
            "_action_mask": flags[PRESENT],
            "_elapsed": flags[PRESENT + 1],
            "_queue_cost": flags[PRESENT + 2],
            "_invalid_action": flags[PRESENT + 3],
        }
        return (engine.observations.copy(), results[_REWARDS], flags[TERMINATED], flags[TRUNCATED], info), masked

    def observe(self) -> tuple[Array, Array]:
        return self.engine.observations.copy(), self.engine.masks.copy()

    def report(self) -> tuple[Array, Info]:
        observations, masks = self.observe()
        return observations, {
            "action_mask": masks,
            "elapsed": np.zeros(len(masks)),
            "queue_cost": self._queue_costs.copy(),
            "invalid_action": np.zeros(len(masks), bool),
        }
