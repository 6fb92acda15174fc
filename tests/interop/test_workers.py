"""Finding the whole wrapped environment inside a worker."""

import gymnasium as gym
import numpy as np

from gym_matching.interop.workers import _outermost_layer


def test_an_inner_wrapper_with_another_workers_hash_is_passed_over():
    inner = gym.make("BipartiteMatching-N-v0")
    outermost = gym.wrappers.TransformObservation(inner, np.log1p, None)
    assert _outermost_layer(inner.unwrapped, [hash(inner), hash(outermost)]) is outermost
