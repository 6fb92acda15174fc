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
from gym_matching.support import Array

from .agent import Setup
from .recipes import Recipe, make_recipe
from .reward import RewardScale

FORMAT_VERSIONS = {"agent": 1, "checkpoint": 1}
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
    header = {
        "format": f"gym-matching {kind}",
        "version": FORMAT_VERSIONS[kind],
        "model": to_document(setup.model),
        "recipe": asdict(setup.recipe),
        "feature_sets": setup.sets,
        "reward": asdict(setup.reward),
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
        if header["version"] != FORMAT_VERSIONS[kind]:
            raise PolicyError(
                f"{path} has {kind} format {header['version']!r}, and this release reads format "
                f"{FORMAT_VERSIONS[kind]}. Upgrade gym-matching."
            )
        model = from_document(header["model"])
        recipe: Recipe = make_recipe(model, **header["recipe"])
        setup = Setup(model, recipe, header["feature_sets"], RewardScale(**header["reward"]), header["versions"])
    return setup, header, arrays
