"""Model files on disk: their encodings and their two syntaxes, TOML and JSON."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

import tomli_w

from gym_matching.errors import ModelError
from gym_matching.files.document import from_document, to_document
from gym_matching.files.writing import PathLike, write_atomically
from gym_matching.model import AnyModel, Market, Model

MAX_FILE_BYTES = 32 * 2**20
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")  # TOML needs quotes around any other key.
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
    text = text.lstrip("\ufeff")  # A byte-order mark.
    text = text.rstrip("\x1a")  # The end-of-file mark of old Windows tools.
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\xa0", " ")  # Text pasted from a web page may have non-breaking spaces.


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    table: dict[str, object] = {}
    for key, value in pairs:
        if key in table:
            raise ModelError(f"The key {key!r} is repeated. Keep one.")
        table[key] = value
    return table


def _parse(text: str, syntax: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_unique_keys) if syntax == "json" else tomllib.loads(text)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        bare_share = re.search(r"[=:,]\s*[\d.]+\s*[/%]", text)
        hint = ' Put fractions and percentages in quotes, as in "1/6".' if bare_share else ""
        raise ModelError(f"Not valid {syntax.upper()}: {error}.{hint}") from None


def load_model(path: PathLike) -> Model | Market:
    """Read a model or a market from a file.

    Args:
        path: A file of at most 32 MiB, whose name ends in .toml or .json.

    Returns:
        A `Model` if the file's `version` is 1, and a `Market` if it is higher. If the file gives no `name`, the
        file's own name is used, without its suffix.

    Raises:
        ModelError: If the file cannot be read or is not valid. The message names the file and what is wrong in it.

    Example:
        >>> import gym_matching as gm
        >>> gm.save_model(gm.scenario("N"), "n.toml")
        >>> gm.load_model("n.toml")
        <Model N: 2 demand and 2 supply classes, 3 edges>
    """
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


def one_row_per_line(document: Mapping[str, object], syntax: str) -> str:
    """The document with each class, edge and arrival pair on a line of its own, to be easy to edit."""

    def text(value: object) -> str:
        if syntax == "json":
            return json.dumps(value, ensure_ascii=False)
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key_text(key)} = {text(item)}" for key, item in value.items()) + " }"
        if isinstance(value, list):
            return "[" + ", ".join(map(text, value)) + "]"
        return tomli_w.dumps({"_": value}).removeprefix("_ = ").rstrip()

    def key_text(key: str) -> str:
        return key if _BARE_KEY.fullmatch(key) else text(key)

    def top_level_text(value: object) -> str:
        if not isinstance(value, list):
            return text(value)
        rows = ",\n".join(f"  {text(row)}" for row in value)
        return f"[\n{rows}\n]"

    # Reading takes a non-breaking space for an ordinary one, unless it is escaped.
    values = {key: top_level_text(value).replace("\xa0", "\\u00a0") for key, value in document.items()}
    if syntax == "toml":
        return "".join(f"{key} = {value}\n" for key, value in values.items())
    body = ",\n".join(f'"{key}": {value}' for key, value in values.items())
    return "{\n  " + body.replace("\n", "\n  ") + "\n}\n"


def save_model(model: AnyModel, path: PathLike) -> None:
    """Write a model or a market to a file, from which `load_model` reads an equal one.

    An existing file is replaced atomically, and missing folders are created.

    Args:
        model: A `Model` or a `Market`.
        path: The file. Its suffix, .toml or .json, chooses the syntax.

    Raises:
        ModelError: If the suffix is neither of those, the file would exceed 32 MiB, or a class name would not read
            back unchanged, as one that ends in a space would not.
        OSError: If the file cannot be written.

    Example:
        >>> import gym_matching as gm
        >>> gm.save_model(gm.scenario("N"), "n.json")
        >>> gm.load_model("n.json") == gm.scenario("N")
        True
    """
    content = one_row_per_line(to_document(model), _syntax(Path(path))).encode()
    if len(content) > MAX_FILE_BYTES:
        raise ModelError(f"This model's file {_TOO_LARGE}")
    write_atomically(path, content)
