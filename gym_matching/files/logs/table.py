"""The wanted columns of a CSV, gzip or Parquet file or of a data frame, as a Polars frame."""

import codecs
import csv
import gzip
import json
import os
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from gym_matching.errors import suggest
from gym_matching.files.typed import clean
from gym_matching.support import warn

_HEAD_BYTES, _HEAD_LINES = 2**17, 100
_SEPARATORS = ",;\t|"


def _key(header: Any) -> str:
    return re.sub(r"[\s_-]+", "_", clean(str(header).replace("\ufeff", "")).strip("\"'").casefold())


def _places(headers: Sequence[Any], wanted: Iterable[str], optional: Iterable[str]) -> dict[str, int]:
    """Where each wanted column stands. Case, spaces and hyphens do not matter."""
    keys, places = list(map(_key, headers)), {}
    for name in (*wanted, *(each for each in optional if _key(each) in keys)):
        if keys.count(_key(name)) > 1:
            raise ValueError(f"It has two columns named {name!r}. Rename or remove one.")
        if _key(name) not in keys:
            raise ValueError(
                f"It has no column {name!r}. {suggest(name, [str(each).strip() for each in headers])} Name the time "
                "and class columns of each side with --demand and --supply (demand=, supply=)."
            )
        places[name] = keys.index(_key(name))
    return places


def _utf8(raw: bytes, encoding: str | None, name: str) -> bytes:
    marked = json.detect_encoding(raw)
    if encoding is not None and marked == "utf-8":
        try:
            return raw.decode(encoding).encode()
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"It cannot be read as {encoding}: {error}. Name another encoding.") from None
    try:
        if not marked.startswith("utf-8"):
            return raw.decode(marked).encode()
        decoder = codecs.getincrementaldecoder("utf-8")()
        for start in range(0, len(raw), 2**24):
            decoder.decode(raw[start : start + 2**24], final=start + 2**24 >= len(raw))
        return raw.removeprefix(codecs.BOM_UTF8)
    except UnicodeDecodeError:
        warn(f"{name} is not UTF-8, and was read as Windows-1252. If names look wrong, give --encoding (encoding=).")
        return raw.decode("cp1252", "replace").encode()


def _from_text(raw: bytes, wanted: Sequence[str], optional: Sequence[str]) -> pl.DataFrame:
    """The header is the first line that holds the wanted names, split by any usual separator."""
    if b"\n" not in raw[:_HEAD_BYTES] or b"\r\r\n" in raw[:_HEAD_BYTES]:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r", b"\n")
    lines, keys = raw[:_HEAD_BYTES].split(b"\n")[:_HEAD_LINES], set(map(_key, wanted))
    splits = [
        (
            number,
            separator,
            next(
                csv.reader(
                    [line.decode(errors="ignore").replace("\r", "").replace("\0", "")],
                    delimiter=separator,
                    skipinitialspace=True,
                ),
                [],
            ),
        )
        for number, line in enumerate(lines)
        for separator in _SEPARATORS
    ]
    number, separator, headers = max(splits, key=lambda each: (len(keys & set(map(_key, each[2]))), len(each[2])))
    places, body = _places(headers, wanted, optional), raw[sum(map(len, lines[:number])) + number :].rstrip(b"\x1a\0")
    options: dict[str, Any] = {"separator": separator, "infer_schema": False, "truncate_ragged_lines": True}
    frame = pl.read_csv(body, columns=sorted(set(places.values())), **options)
    names = dict(zip(sorted(set(places.values())), frame.columns, strict=True))
    frame = frame.select(pl.col(names[place]).alias(name) for name, place in places.items())
    repeated = pl.all_horizontal(pl.col(name).eq_missing(headers[places[name]]) for name in wanted)  # Of joined files.
    return frame.filter(~repeated)


def _series(column: Any) -> pl.Series:
    """A column of pandas, or any sequence. Polars' own conversion would need pyarrow."""
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        column = column.dt.tz_convert("UTC").dt.tz_localize(None)
    values = np.asarray(column)
    if values.dtype.kind in "Mm":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    if values.dtype.kind in "iuf":
        return pl.Series(values, nan_to_null=True)
    return pl.Series([None if each is None else str(each) for each in values.tolist()], dtype=pl.String)


def read_columns(source: Any, wanted: Sequence[str], optional: Sequence[str], encoding: str | None) -> pl.DataFrame:
    if not isinstance(source, str | os.PathLike):
        if not (hasattr(source, "columns") or isinstance(source, dict)):
            raise ValueError(f"Expected a file's path or a data frame, not {type(source).__name__}.")
        headers = list(getattr(source, "columns", source))
        columns = {name: source[headers[place]] for name, place in _places(headers, wanted, optional).items()}
        return pl.DataFrame(
            {name: each if isinstance(each, pl.Series) else _series(each) for name, each in columns.items()}
        )
    try:
        with Path(source).open("rb") as file:
            magic = file.read(4)
        if magic == b"PAR1":
            headers = list(pl.read_parquet_schema(Path(source)))
            places = _places(headers, wanted, optional)
            return (
                pl.scan_parquet(Path(source), glob=False)
                .select(pl.col(headers[k]).alias(name) for name, k in places.items())
                .collect()
            )
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise ValueError("It is a spreadsheet or a zip archive. Export it as CSV.")
        raw = Path(source).read_bytes()
        raw = _utf8(gzip.decompress(raw) if magic[:2] == b"\x1f\x8b" else raw, encoding, str(source))
        return _from_text(raw, wanted, optional)
    except (OSError, EOFError, zlib.error, csv.Error, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise ValueError(f"It cannot be read: {reason}. Check the path, or export it again.") from None
