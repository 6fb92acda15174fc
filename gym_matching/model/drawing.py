"""Drawing arrival pairs in compiled code, by the rule of `Arrivals`."""

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.model.arrivals import Arrivals


@jit
def _to_pairs(uniforms: Array, cumulative: Array, guide: Array, pairs: Array) -> None:
    for slot in range(len(pairs)):
        draw = uniforms[slot]
        pair = np.uint32(guide[np.uint32(draw * len(guide))])
        while draw >= cumulative[pair]:
            pair = np.uint32(pair + 1)
        pairs[slot] = pair


def draw_pairs(law: Arrivals, generators: list[np.random.Generator], slots: int) -> Array:
    """The next pairs of each generator, as (generators, slots)."""
    pairs, uniforms = np.empty((len(generators), slots), np.uint8 if len(law) <= 256 else np.uint32), np.empty(slots)
    for generator, row in zip(generators, pairs, strict=True):
        _to_pairs(generator.random(out=uniforms), law.cumulative, law.guide, row)
    return pairs
