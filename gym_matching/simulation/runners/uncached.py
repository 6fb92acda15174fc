"""Simulation that asks the policy in every slot: for memory, chance, and models with too many states."""

import sys
from functools import reduce

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.simulation.control_variates import Moments
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.runners.base import Summary, Tally, Window, added
from gym_matching.simulation.runners.players import Player
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

_PYTHON_BLOCK = 2**11  # Progress then shows every second or so.
_COMPILED_BLOCK = 2**15  # A chain's record then stays in a core's cache.
_BLOCK_CELLS = 2**22  # Slots × classes, which keeps a large model's block short in time and small in memory.


class UncachedRunner:
    """Players make records of the chains, and one `Tally` for each chain counts them."""

    def __init__(
        self,
        model: AnyModel,
        players: list[Player],
        queues: Array,
        jobs: int = 1,
        safeguard_rule: SafeguardRule | None = None,
    ) -> None:
        parts = backend_of(model)
        compiled = all(player.compiled for player in players)
        most_items = safeguard_rule.most_items if safeguard_rule else sys.maxsize
        self.tallies = [parts.tally(queue, most_items) for queue in queues]
        waiting = iter(self.tallies)
        self._teams = [(player, [next(waiting) for _ in range(player.chains)]) for player in players]
        self._jobs = jobs if compiled else 1
        self.block = min(_COMPILED_BLOCK if compiled else _PYTHON_BLOCK, _BLOCK_CELLS // len(model.classes))

    @property
    def queues(self) -> Array:
        return np.array([tally.queue for tally in self.tallies])

    def advance(self, steps: int, measured: bool) -> None:
        def play(team: tuple[Player, list[Tally]]) -> None:
            player, tallies = team
            for record, tally in zip(player.play(steps), tallies, strict=True):
                tally.add(record, measured)

        in_threads(play, self._teams, self._jobs)

    def close_window(self, measured: bool) -> Window:
        return Window(*map(np.concatenate, zip(*(tally.close_window() for tally in self.tallies), strict=True)))

    def summary(self) -> Summary:
        moments = Moments.of_chains([tally.moments for tally in self.tallies])
        crowded = sum(tally.crowded for tally in self.tallies) / sum(tally.decisions for tally in self.tallies)
        lengths = reduce(added, (tally.lengths for tally in self.tallies))
        return Summary(moments, np.sum([tally.matches for tally in self.tallies], axis=0), crowded, lengths)
