"""The randomised policy of section 2.4, built from a network flow."""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, hstack

from gym_matching._jit import inline, jit
from gym_matching._support import Array
from gym_matching.errors import PolicyError
from gym_matching.files.lookup import ModelLike
from gym_matching.model import Model
from gym_matching.policy.base import Seed

from ._arrival import EDGE, NEIGHBOUR, ArrivalPolicy, settle


def _positive_flow(model: Model) -> Array:
    """The maximum flow whose least edge is largest. Under NCond that edge is positive (Lemma 2.4)."""
    count = len(model.edges)
    incidence = coo_array((np.ones(2 * count), (model.ends.ravel(), np.arange(2 * count) // 2)))
    # The unknowns are each edge's excess over the least flow, and then that least flow.
    constraints = hstack([incidence, np.bincount(model.ends.ravel())[:, None]])
    scale = 1e4  # Keeps small flows clear of the solver's absolute tolerance.
    result = linprog(np.r_[np.zeros(count), -1], A_eq=constraints, b_eq=scale * model.rates)
    if not result.success or result.x[-1] <= 0:
        raise PolicyError("No strictly positive flow was found: δ is too close to zero. Use another policy.")
    return np.asarray(np.maximum(result.x[:-1], 0) + result.x[-1]) / scale


@inline
def _pick(queue: Array, item: int, starts: Array, links: Array, shares: Array, rng: np.random.Generator) -> int:
    last, waiting, spare = -1, 0, 1.0
    for link in range(starts[item], starts[item + 1]):
        if queue[links[link, NEIGHBOUR]] > 0:
            last, waiting, spare = link, waiting + 1, spare - shares[link]
    if waiting > 1:
        draw = rng.random()
        for link in range(starts[item], last):
            if queue[links[link, NEIGHBOUR]] > 0 and draw >= 0:
                draw -= shares[link] + spare / waiting
                if draw < 0:
                    last = link
    return last


@jit
def _run(
    queue: Array,
    demand: Array,
    supply: Array,
    edges: Array,
    starts: Array,
    links: Array,
    shares: Array,
    rng: np.random.Generator,
) -> None:
    for slot in range(len(edges)):
        d, s = demand[slot], supply[slot]
        link_d, link_s = (
            _pick(queue, d, starts, links, shares, rng),
            _pick(queue, s, starts, links, shares, rng),
        )
        settle(queue, d, s, link_d, link_s, starts, links, edges, slot)


class Flow(ArrivalPolicy):
    """A new item picks a waiting neighbour with probability F(i, j)/α, by (22) and (23).

    The probability that is left over is shared equally among the waiting neighbours.

    Attributes:
        flow: F by edge: a strictly positive flow that carries every class's whole rate.
    """

    name = "flow"

    def __init__(self, model: ModelLike, seed: Seed = 0) -> None:
        super().__init__(model)
        self.flow = _positive_flow(self.model)
        self._shares = self.flow[self._links[:, EDGE]] / np.repeat(self.model.rates, np.diff(self._starts))
        self._rng = np.random.default_rng(seed)

    def reset(self, seed: Seed = None) -> None:
        super().reset()
        if seed is not None:
            self._rng = np.random.default_rng(seed)

    def _run(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: None) -> None:
        _run(queue, demand, supply, edges, self._starts, self._links, self._shares, self._rng)
