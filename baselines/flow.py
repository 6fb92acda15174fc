"""The randomised policy of section 2.4, built from a network flow."""

import numpy as np
from scipy.sparse import coo_array, hstack

from gym_matching.errors import PolicyError
from gym_matching.lookup import ModelLike
from gym_matching.model import Model
from gym_matching.policy.arrival import ArrivalPolicy, Links, settle
from gym_matching.policy.base import Seed
from gym_matching.support import Array
from gym_matching.support.jit import helper, jit

from .arguments import generator_for


def _tree_flow(model: Model) -> Array:
    """A tree has only one flow: a leaf's edge carries all that the leaf has left."""
    left = model.rates.copy()
    flow = np.zeros(len(model.edges))
    unused = np.arange(len(model.edges))
    while len(unused):
        ends = model.ends[unused]
        is_leaf = np.bincount(ends.ravel())[ends] == 1
        has_leaf = is_leaf.any(axis=1)
        outer_edges = unused[has_leaf]
        leaves = model.ends[outer_edges, is_leaf[has_leaf].argmax(axis=1)]
        flow[outer_edges] = left[leaves]
        np.subtract.at(left, model.ends[outer_edges], flow[outer_edges, None])
        unused = unused[~has_leaf]
    return flow


def _positive_flow(model: Model) -> Array:
    """The maximum flow whose least edge is largest. Under NCond that edge is positive (Lemma 2.4)."""
    count = len(model.edges)
    if count < len(model.classes):
        return _tree_flow(model)
    from scipy.optimize import linprog  # Slow to import.

    incidence = coo_array((np.ones(2 * count), (model.ends.ravel(), np.arange(2 * count) // 2)))
    # The unknowns are each edge's excess over the least flow, and then that least flow.
    constraints = hstack([incidence, np.bincount(model.ends.ravel())[:, None]])
    scale = 1e4  # Keeps small flows clear of the solver's absolute tolerance.
    result = linprog(np.r_[np.zeros(count), -1], A_eq=constraints, b_eq=scale * model.rates)
    if not result.success or result.x[-1] <= 0:
        raise PolicyError("No strictly positive flow was found: δ is too close to zero. Use another policy.")
    return np.asarray(np.maximum(result.x[:-1], 0) + result.x[-1]) / scale


@helper
def _pick(queue: Array, item: int, links: Links, shares: Array, rng: np.random.Generator) -> int:
    """A random link from class `item` to a waiting neighbour, or −1 if none waits."""
    last = -1
    waiting = 0
    spare = 1.0
    for link in range(links.starts[item], links.starts[item + 1]):
        if queue[links.neighbours[link]] > 0:
            last = link
            waiting += 1
            spare -= shares[link]
    if waiting > 1:
        draw = rng.random()
        for link in range(links.starts[item], last):
            if queue[links.neighbours[link]] > 0:
                draw -= shares[link] + spare / waiting
                if draw < 0:
                    return link
    return last


@jit
def _serve(
    queue: Array, demand: Array, supply: Array, edges: Array, links: Links, shares: Array, rng: np.random.Generator
) -> None:
    for slot in range(len(edges)):
        d = demand[slot]
        s = supply[slot]
        link_d = _pick(queue, d, links, shares, rng)
        link_s = _pick(queue, s, links, shares, rng)
        settle(queue, d, s, link_d, link_s, links, edges[slot])


class Flow(ArrivalPolicy):
    """A new item picks a waiting neighbour with probability F(i, j)/α, by (22) and (23).

    F is the maximum flow whose least edge is largest. The probability that is left over is shared equally among the
    waiting neighbours. The two new items match each other only if neither finds a waiting partner.

    Args:
        model: A `Model`, a scenario's name, a model file or an environment.
        seed: The seed of the policy's random choices.

    Attributes:
        flow: F by edge: a strictly positive flow that carries every class's whole rate.

    Raises:
        ModelError: If `model` is a market.
        PolicyError: If no strictly positive flow is found, or the model allows fewer than two matches in a slot.

    Example:
        >>> from gym_matching.baselines import Flow
        >>> Flow("N").flow.round(2).tolist()
        [0.5, 0.05, 0.45]
    """

    name = "flow"

    def __init__(self, model: ModelLike, seed: Seed = 0) -> None:
        super().__init__(model)
        self.flow = _positive_flow(self.model)
        self._shares = self.flow[self.links.edges] / np.repeat(self.model.rates, np.diff(self.links.starts))
        self._rng = generator_for(seed)

    def reset(self, seed: Seed = None) -> None:
        super().reset()
        if seed is not None:
            self._rng = generator_for(seed)

    def serve(self, queue: Array, demand: Array, supply: Array, edges: Array, memory: None) -> None:
        _serve(queue, demand, supply, edges, self.links, self._shares, self._rng)
