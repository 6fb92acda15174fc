"""Simulation that asks the policy in every step, because it is not deterministic or has too many states to cache."""

import sys
from functools import reduce
from typing import NamedTuple

import numpy as np

from gym_matching.model import AnyModel
from gym_matching.policy.safeguard import SafeguardRule
from gym_matching.simulation.backends import backend_of
from gym_matching.simulation.control_variates import Moments
from gym_matching.simulation.lengths import LengthTimes
from gym_matching.simulation.runners.base import Summary, Tally, Window
from gym_matching.simulation.runners.players import Player
from gym_matching.support import Array
from gym_matching.support.threads import in_threads

_PYTHON_BLOCK = 2**11  # Progress then shows every second or so.
_COMPILED_BLOCK = 2**15  # A replication's record then stays in a core's cache.
_BLOCK_CELLS = 2**22  # Steps × classes, which keeps a large model's block short in time and small in memory.


class _PlayerWithTallies(NamedTuple):
    player: Player
    tallies: list[Tally]  # One for each of its replications.


class UncachedRunner:
    """Players make records of the replications, and one `Tally` for each replication counts them."""

    def __init__(
        self,
        model: AnyModel,
        players: list[Player],
        queues: Array,
        jobs: int = 1,
        safeguard_rule: SafeguardRule | None = None,
    ) -> None:
        backend = backend_of(model)
        compiled = all(player.compiled for player in players)
        most_items = safeguard_rule.most_items if safeguard_rule else sys.maxsize
        self.tallies = [backend.tally(queue, most_items) for queue in queues]
        self._players = []
        first = 0
        for player in players:
            self._players.append(_PlayerWithTallies(player, self.tallies[first : first + player.replications]))
            first += player.replications
        self._jobs = jobs if compiled else 1
        self.block = min(_COMPILED_BLOCK if compiled else _PYTHON_BLOCK, _BLOCK_CELLS // len(model.classes))

    @property
    def queues(self) -> Array:
        return np.array([tally.queue for tally in self.tallies])

    def advance(self, steps: int, measured: bool) -> None:
        def play(each: _PlayerWithTallies) -> None:
            for record, tally in zip(each.player.play(steps), each.tallies, strict=True):
                tally.add(record, measured)

        in_threads(play, self._players, self._jobs)

    def close_window(self, measured: bool) -> Window:
        windows = [tally.close_window() for tally in self.tallies]
        return Window(
            sums=np.concatenate([window.sums for window in windows]),
            floors=np.concatenate([window.floors for window in windows]),
            shrank=np.concatenate([window.shrank for window in windows]),
            totals=np.concatenate([window.totals for window in windows]),
            memory_levels=np.array([each.player.memory_levels() for each in self._players]),
        )

    def summary(self) -> Summary:
        tallies = self.tallies
        return Summary(
            moments=Moments.of_replications([tally.moments for tally in tallies]),
            matches=np.sum([tally.matches for tally in tallies], axis=0),
            safeguard_share=sum(tally.above_limit for tally in tallies) / sum(tally.decisions for tally in tallies),
            lengths=reduce(LengthTimes.plus, (tally.lengths for tally in tallies)),
        )
