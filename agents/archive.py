"""The container of agents and checkpoints: one .npz file of plain arrays and a JSON header. No pickle."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.files.document import from_document, to_document
from gym_matching.files.writing import to_json, write_atomically
from gym_matching.model import AnyModel, Model
from gym_matching.relaxations.afterstate_value import AfterstateValue
from gym_matching.relaxations.joint.box import Box
from gym_matching.relaxations.prices import Prices
from gym_matching.shaping.reward_scale import RewardScale
from gym_matching.support import Array

from .agent import Setup
from .recipes import LATER_SETTINGS, Recipe, make_recipe

FORMAT_VERSIONS = 1, 2, 3
"""Version 2 adds a guide, or holds a market. Version 3 adds thresholds, a reward of differences, prices, or a market of
its own version 3. A file gets the lowest version that can hold it."""
_GUIDE_ARRAYS = "weights", "shifts", "fixed", "forms", "frame", "joint"
_MAX_UNPACKED_BYTES = 2**32
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def write_archive(path: Path, kind: str, setup: Setup, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    guide = setup.guide
    document = to_document(setup.model)
    version = max(document["version"], 2 if guide else 1)
    if setup.recipe.algo == "thresholds" or setup.reward.differences or setup.prices:
        version = 3
    if setup.prices:
        arrays = {**arrays, "prices_table": setup.prices.table, "prices_starts": setup.prices.starts}
    if guide:
        header = header | {"guide": {"sets": guide.sets, "epsilon": guide.epsilon, "blend": guide.blend}}
        arrays = {**arrays, **{f"guide_{name}": getattr(guide, name) for name in _GUIDE_ARRAYS}}
    header = {
        "format": f"gym-matching {kind}",
        "version": version,
        "model": document,
        "recipe": {
            key: value for key, value in asdict(setup.recipe).items() if version > 1 or key not in LATER_SETTINGS
        },
        "feature_sets": setup.sets,
        "reward": {key: value for key, value in asdict(setup.reward).items() if version > 2 or key != "differences"},
        "versions": setup.versions,
        **header,
    }
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(to_json(header).encode(), dtype=np.uint8), **arrays)
    write_atomically(path, content.getvalue())


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to this file."""
    try:
        yield
    except PolicyError:
        raise
    except _DAMAGE as error:
        raise PolicyError(
            f"{path} is damaged, or is not a gym-matching {kind} ({type(error).__name__}: {error}). "
            "Restore it from a copy, or train again."
        ) from error


def _guide(model: Model, numbers: dict[str, Any], arrays: dict[str, Array]) -> AfterstateValue:
    """Compiled code trusts these shapes."""
    parts = {name: arrays.pop(f"guide_{name}") for name in _GUIDE_ARRAYS}
    sets = tuple(map(tuple, numbers["sets"]))
    guide = AfterstateValue(model, sets, epsilon=float(numbers["epsilon"]), blend=float(numbers["blend"]), **parts)
    box = Box(guide.frame[0], guide.frame[1])
    shapes = [part.shape for part in parts.values()]
    expected = [(len(sets),)] * 3 + [(len(box.shape), len(model.classes)), (3, len(box.shape)), (box.size,)]
    if shapes != expected or (guide.frame != [box.low, box.high, box.strides]).any():
        raise ValueError("its guide does not fit its model")
    return guide


def _prices(model: AnyModel, arrays: dict[str, Array]) -> Prices:
    table = arrays.pop("prices_table")
    starts = arrays.pop("prices_starts")
    shaped = table.ndim == 2 and len(table) and starts.shape == (len(model.classes) + 1,)
    if (
        not shaped
        or starts[0]
        or starts[-1] != table.shape[1]
        or (np.diff(starts) < 3).any()
        or not np.isfinite(table).all()
    ):
        raise ValueError("its prices do not fit its market")
    return Prices(table, starts)


def read_archive(path: Path, kind: str) -> tuple[Setup, dict[str, Any], dict[str, Array]]:
    with reading(path, kind):
        with zipfile.ZipFile(path) as packed:
            if sum(member.file_size for member in packed.infolist()) > _MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than 4 GiB")
            arrays = {
                name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(packed.read(name)), allow_pickle=False)
                for name in packed.namelist()
            }
        header = json.loads(arrays.pop("header").tobytes())
        if header["format"] != f"gym-matching {kind}":
            if header["format"] == "gym-matching checkpoint":
                raise PolicyError(
                    f"{path} is a training checkpoint, which --resume reads, and not an agent. "
                    f"Give {path.with_name('agent.npz')}, or the run's directory."
                )
            raise ValueError(f"it holds a {header['format']}")
        if header["version"] not in FORMAT_VERSIONS:
            raise PolicyError(
                f"{path} has {kind} format {header['version']!r}, and this release reads formats "
                f"up to {FORMAT_VERSIONS[-1]}. Upgrade gym-matching."
            )
        model = from_document(header["model"])
        recipe: Recipe = make_recipe(model, **header["recipe"])
        guide = _guide(model, header["guide"], arrays) if recipe.values == "joint" else None
        prices = _prices(model, arrays) if recipe.values == "prices" else None
        reward = RewardScale(**header["reward"])
        setup = Setup(model, recipe, header["feature_sets"], reward, header["versions"], guide, prices)
    return setup, header, arrays
