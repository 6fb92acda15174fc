"""Parameters in the form of layers, which is how the four built-in algorithms save theirs."""

from typing import NamedTuple

from gym_matching.support import Array

from .algorithm import Arrays


class Layer(NamedTuple):
    """An affine map. `weights` has the shape (inputs, outputs)."""

    weights: Array
    biases: Array


def pack_layers(layers: list[Layer]) -> Arrays:
    arrays = {}
    for number, layer in enumerate(layers):
        arrays[f"weights_{number}"] = layer.weights
        arrays[f"biases_{number}"] = layer.biases
    return arrays


def unpack_layers(arrays: Arrays) -> list[Layer]:
    count = sum(name.startswith("weights_") for name in arrays)
    return [Layer(arrays[f"weights_{number}"], arrays[f"biases_{number}"]) for number in range(count)]
