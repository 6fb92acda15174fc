"""The container of agents and checkpoints: one .npz file of plain arrays and a JSON header, with no pickle.

Format 2 added the joint value function, markets, and the settings in `_SETTINGS_SINCE_FORMAT_2`. Format 3 added
thresholds, bid prices, the reward of cost differences, and markets whose model file has version 3. Format 4 added
markets whose model file has version 4. A file is written in the oldest format that can hold it, so that older
releases can read it.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from gym_matching.errors import PolicyError
from gym_matching.files.document import from_document, to_document
from gym_matching.files.writing import to_json, write_atomically
from gym_matching.shaping.reward_scale import RewardScale

from .algorithm import NEWEST_FORMAT, Arrays, Header, Setup, make_recipe
from .foreign_files import refuse_foreign_file
from .recipe import Recipe
from .registry import find_algorithm

FileKind = Literal["agent", "checkpoint"]

_SETTINGS_SINCE_FORMAT_2 = ("values", "population", "trial_steps")
_FORMAT_WITH_DIFFERENCES = 3
_MAX_UNPACKED_BYTES = 2**32  # A small file must not be able to fill the memory.
_SIGNS_OF_DAMAGE = (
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


class Archive(NamedTuple):
    """A file's content. `arrays` holds those that are not part of the setup."""

    setup: Setup[Recipe]
    header: Header
    arrays: Arrays


def write_archive(
    path: Path, kind: FileKind, setup: Setup[Recipe], entries: Mapping[str, object], arrays: Arrays
) -> None:
    """Write a setup, with further entries for the header and further arrays."""
    saved = find_algorithm(setup.recipe.algo).write_setup(setup)
    document = to_document(setup.model)
    version = max(document["version"], saved.version)
    if setup.reward.differences:
        version = max(version, _FORMAT_WITH_DIFFERENCES)

    recipe = asdict(setup.recipe)
    if version == 1:
        for name in _SETTINGS_SINCE_FORMAT_2:
            del recipe[name]
    reward = asdict(setup.reward)
    if version < _FORMAT_WITH_DIFFERENCES:
        del reward["differences"]
    header = {
        "format": f"gym-matching {kind}",
        "version": version,
        "model": document,
        "recipe": recipe,
        "feature_sets": setup.feature_sets,
        "reward": reward,
        "versions": setup.versions,
        **entries,
        **saved.header,
    }
    members = {"header": np.frombuffer(to_json(header).encode(), dtype=np.uint8), **arrays, **saved.arrays}
    content = io.BytesIO()
    np.savez(content, **members)  # type: ignore[arg-type]  # NumPy's types allow for a member named allow_pickle.
    write_atomically(path, content.getvalue())


@contextmanager
def reporting_damage(path: Path, kind: FileKind) -> Iterator[None]:
    """Report whatever goes wrong inside the block as damage to this file."""
    try:
        yield
    except PolicyError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise PolicyError(
            f"{path} is damaged, or is not a gym-matching {kind} ({type(error).__name__}: {error}). "
            "Restore it from a copy, or train again."
        ) from error


def _read_arrays(path: Path) -> Arrays:
    arrays = {}
    with zipfile.ZipFile(path) as packed:
        if sum(member.file_size for member in packed.infolist()) > _MAX_UNPACKED_BYTES:
            raise ValueError("it unpacks to more than 4 GiB")
        for name in packed.namelist():
            content = io.BytesIO(packed.read(name))
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(content, allow_pickle=False)
    return arrays


def _check_format(path: Path, kind: FileKind, header: Header) -> None:
    if header["format"] != f"gym-matching {kind}":
        if header["format"] == "gym-matching checkpoint":
            raise PolicyError(
                f"{path} is a training checkpoint, which --resume reads, and not an agent. "
                f"Give {path.with_name('agent.npz')}, or the run's directory."
            )
        raise ValueError(f"it holds a {header['format']}")
    if header["version"] not in range(1, NEWEST_FORMAT + 1):
        raise PolicyError(
            f"{path} has {kind} format {header['version']!r}, and this release reads formats "
            f"up to {NEWEST_FORMAT}. Upgrade gym-matching."
        )


def read_archive(path: Path, kind: FileKind) -> Archive:
    with reporting_damage(path, kind):
        refuse_foreign_file(path)
        arrays = _read_arrays(path)
        header = json.loads(arrays.pop("header").tobytes())
        _check_format(path, kind, header)
        model = from_document(header["model"])
        settings = dict(header["recipe"])
        algorithm = find_algorithm(settings.pop("algo"))
        common = Setup(
            model=model,
            recipe=make_recipe(algorithm, model, settings),
            versions=header["versions"],
            feature_sets=header["feature_sets"],
            reward=RewardScale(**header["reward"]),
        )
        setup = algorithm.read_setup(common, header, arrays)
    return Archive(setup, header, arrays)
