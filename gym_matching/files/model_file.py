"""Model files on disk: their encodings and their two syntaxes, TOML and JSON."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from gym_matching.errors import ModelError
from gym_matching.files.document import from_document, to_document
from gym_matching.files.writing import PathLike, write_atomically
from gym_matching.model import AnyModel

MAX_FILE_BYTES = 32 * 2**20
_TOO_LARGE = f"is over the limit of {MAX_FILE_BYTES >> 20} MiB. Build the model in Python with gm.Model."


def _syntax(path: Path) -> str:
    if path.suffix.lower() not in (".toml", ".json"):
        raise ModelError(f"{path}: a model file's name must end in .toml or .json.")
    return path.suffix.lower()[1:]


def _decode(raw: bytes) -> str:
    try:
        text = raw.decode(json.detect_encoding(raw))  # UTF-8, -16 or -32, with or without a mark.
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ModelError(f"Line {line} is neither UTF-8 nor UTF-16. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"The key {key!r} is repeated. Keep one.")
        table[key] = value
    return table


def _parse(text: str, syntax: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_unique_keys) if syntax == "json" else tomllib.loads(text)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        bare_share = re.search(r"[=:,]\s*[\d.]+\s*[/%]", text)
        hint = ' Put fractions and percentages in quotes, as in "1/6".' if bare_share else ""
        raise ModelError(f"Not valid {syntax.upper()}: {error}.{hint}") from None


def load_model(path: PathLike) -> Any:
    """Read a `Model` or a `Market` from a TOML or JSON file."""
    file = Path(path)
    syntax = _syntax(file)
    try:
        if file.stat().st_size > MAX_FILE_BYTES:
            raise ModelError(f"The file {_TOO_LARGE}")
        return from_document(_parse(_decode(file.read_bytes()), syntax), file.stem)
    except OSError as error:
        raise ModelError(f"Cannot read the model file {file}: {error.strerror}. Check the path.") from None
    except ModelError as error:
        raise ModelError(f"{file}: {error}") from None


def one_row_per_line(document: dict[str, Any], syntax: str) -> str:
    """The document with each class, edge and arrival pair on a line of its own, to be easy to edit."""

    def text(value: Any) -> str:
        if syntax == "json":
            return json.dumps(value, ensure_ascii=False)
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {text(item)}" for key, item in value.items()) + " }"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return tomli_w.dumps({"_": value}).removeprefix("_ = ").rstrip()

    values = {
        key: "[\n" + ",\n".join(f"  {text(row)}" for row in value) + "\n]" if isinstance(value, list) else text(value)
        for key, value in document.items()
    }
    if syntax == "toml":
        return "".join(f"{key} = {value}\n" for key, value in values.items())
    body = ",\n".join(f'"{key}": {value}' for key, value in values.items())
    return "{\n  " + body.replace("\n", "\n  ") + "\n}\n"


def save_model(model: AnyModel, path: PathLike) -> None:
    """Write a TOML or JSON file from which `load_model` reads an equal model."""
    content = one_row_per_line(to_document(model), _syntax(Path(path))).encode()
    if len(content) > MAX_FILE_BYTES:
        raise ModelError(f"This model's file {_TOO_LARGE}")
    write_atomically(path, content)
