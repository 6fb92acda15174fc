"""Turning random words into events, in compiled code."""

import numpy as np

from gym_matching.support import Array
from gym_matching.support.jit import jit


@jit
def to_events(words: Array, last_words: Array, guide: Array, shift: int, events: Array) -> None:
    """Each word picks the first event whose last word is no smaller. Its top bits say where to start looking."""
    for step in range(len(events)):
        word = words[step]
        event = np.uint32(guide[word >> np.uint64(shift)])
        while word > last_words[event]:
            event = np.uint32(event + 1)
        events[step] = event
