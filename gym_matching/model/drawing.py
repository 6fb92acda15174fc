"""Drawing arrival pairs in compiled code, by the rule of `Arrivals`."""

import numpy as np

from gym_matching._jit import jit
from gym_matching._support import Array
from gym_matching.model.dynamics import Arrivals


@jit
def _to_pairs(words: Array, limits: Array, guide: Array, shift: int, pairs: Array) -> None:
    for slot in range(len(pairs)):
        word = words[slot]
        pair = np.uint32(guide[word >> np.uint64(shift)])
        while word > limits[pair]:
            pair = np.uint32(pair + 1)
        pairs[slot] = pair


def draw_pairs(law: Arrivals, generators: list[np.random.Generator], slots: int) -> Array:
    """The next pairs of each generator, as (generators, slots).

    `Generator.random` is the top 53 bits of a raw word. Comparing words picks the same pairs, faster.
    """
    pairs = np.empty((len(generators), slots), law.number_type)
    shift = 65 - len(law.guide).bit_length()
    for generator, row in zip(generators, pairs, strict=True):
        _to_pairs(generator.bit_generator.random_raw(slots), law.last_words, law.guide, shift, row)
    return pairs
