"""Opening a text file, a Parquet file, a workbook or a data frame as one kind of `Table`."""

import csv
import gzip
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import polars as pl

from gym_matching.logs.reading.delimited import TextTable

_MISSING = ["", "-", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>"]


class Table(Protocol):
    headers: list[str]
    above: list[list[str]]  # The rows that were taken for a title.
    doubts: list[str]
    unread: dict[str, int]  # Rows elsewhere in the file, by where they are.

    def columns(self, places: Sequence[int]) -> list[pl.Series]:
        """With every row that holds anything."""


def _series(column: Any) -> pl.Series:
    """A column of pandas, or any sequence. Polars' own conversion would need pyarrow."""
    if isinstance(column, pl.Series):
        return column
    if (zone := getattr(getattr(column, "dtype", None), "tz", None)) is not None:
        with suppress(pl.exceptions.PolarsError):  # A zone with no name goes as text, with its offset.
            in_utc = _series(column.dt.tz_convert("UTC").dt.tz_localize(None)).dt.replace_time_zone("UTC")
            return in_utc.dt.convert_time_zone(str(zone))
    values = np.asarray(column)
    if values.dtype.kind in "Mm":
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    if values.dtype.kind in "iuf":
        return pl.Series(values, nan_to_null=True)
    return pl.Series([None if each is None else str(each) for each in values.tolist()], dtype=pl.String)


class _FrameTable:
    def __init__(self, frame: Any) -> None:
        if not (hasattr(frame, "columns") or isinstance(frame, dict)):
            raise ValueError(f"Expected a file's path or a data frame, not {type(frame).__name__}.")
        self._frame = frame
        self._names = list(getattr(frame, "columns", frame))
        self.headers = list(map(str, self._names))
        self.above: list[list[str]] = []
        self.doubts: list[str] = []
        self.unread: dict[str, int] = {}

    def columns(self, places: Sequence[int]) -> list[pl.Series]:
        return [_series(self._frame[self._names[place]]) for place in places]


class _ParquetTable:
    def __init__(self, path: Path) -> None:
        self._scan = pl.scan_parquet(path, glob=False)
        self.headers = self._scan.collect_schema().names()
        self.above: list[list[str]] = []
        self.doubts: list[str] = []
        self.unread: dict[str, int] = {}

    def columns(self, places: Sequence[int]) -> list[pl.Series]:
        return self._scan.select(pl.nth(places)).collect().get_columns()


@contextmanager
def _readable() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, csv.Error, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise ValueError(f"It cannot be read: {reason}. Check the path, or export it again.") from None


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def open_table(source: Any, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None) -> Table:
    """`wanted` names help to find the header below a title."""
    with _readable():
        magic = b""
        if is_path(source):
            with Path(source).open("rb") as file:
                magic = file.read(4)
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            from gym_matching.logs.reading.workbook import SheetTable

            return SheetTable(Path(source), wanted, sheet)
        if not is_path(source):
            return _FrameTable(source)
        if magic == b"PAR1":
            return _ParquetTable(Path(source))
        raw = Path(source).read_bytes()
        return TextTable(gzip.decompress(raw) if magic[:2] == b"\x1f\x8b" else raw, wanted, encoding, str(source))


def _tidy(column: pl.Series) -> pl.Series:
    """Text without its padding, and null where it says that there is nothing."""
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column
    text = pl.first().cast(pl.String).str.strip_chars().str.strip_chars('"\u200b\ufeff').str.strip_chars()
    return column.to_frame().select(pl.when(text.str.to_lowercase().is_in(_MISSING).not_()).then(text)).to_series()


def tidy_columns(table: Table, places: Sequence[int]) -> dict[int, pl.Series]:
    """By place, each named by its header."""
    places = list(dict.fromkeys(places))
    with _readable():
        found = dict(zip(places, table.columns(places), strict=True))
        if len({len(column) for column in found.values()}) > 1:
            raise ValueError("Its columns differ in length. Give each one value for every row.")
        return {place: _tidy(found.pop(place)).alias(table.headers[place].strip()) for place in places}
