"""Writing files so that a crash leaves the old one or the new one, never a part."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from gym_matching.files.atomic import replace_file

PathLike: TypeAlias = str | os.PathLike[str]


def _resolved(path: PathLike) -> Path:
    """The file that `path` stands for, past any symbolic links."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise IsADirectoryError(f"{path} is a directory. Give the path of a file.")
    return target


def check_writable(path: PathLike) -> None:
    """Raise now, and not after the work, if this file clearly cannot be written."""
    target = _resolved(path)
    folder = next(each for each in target.parents if os.path.exists(each))
    if not folder.is_dir():
        raise NotADirectoryError(f"Cannot write {path}: {folder} is a file, not a folder. Choose another path.")
    if not os.access(folder, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it or its folder is read-only. Choose another path.")


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Write a whole file or nothing. A link stays a link, and a file that is replaced keeps its permissions."""
    target = _resolved(path)
    raw = content.encode() if isinstance(content, str) else content
    special = os.path.exists(path) and not os.path.isfile(path)  # A device or a pipe must not be replaced.
    if not special:
        check_writable(path)
    try:
        if special:
            Path(path).write_bytes(raw)
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        replace_file(target, raw)
    except OSError as error:
        reason = error.strerror or error
        raise type(error)(f"Cannot write {path}: {reason}. Check the path and the free space.") from None


def plain(value: object) -> Any:
    """`value` as strict JSON data: infinities and NaN become None, tuples become lists."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: object) -> str:
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def write_csv(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: object) -> object:
        formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if formula else plain(value)

    text = io.StringIO()
    csv.writer(text).writerows(map(cell, row) for row in [columns, *rows])
    write_atomically(path, text.getvalue())
