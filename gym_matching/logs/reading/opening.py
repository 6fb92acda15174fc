"""Opening a text file, a Parquet file, a workbook or a data frame as one kind of `Table`."""

import csv
import gzip
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import polars as pl

from gym_matching.logs.reading.cells import stripped, without_missing_words
from gym_matching.logs.reading.delimited import TextTable
from gym_matching.logs.sources import is_path

# A file's kind is told from its first bytes, whatever its suffix says.
_ZIP_SIGNATURE = b"PK\x03\x04"  # Of .xlsx and .ods.
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_PARQUET_SIGNATURE = b"PAR1"
_GZIP_SIGNATURE = b"\x1f\x8b"


class Table(Protocol):
    headers: list[str]
    title_rows: list[list[str]]  # The rows above the header.
    doubts: list[str]
    unread: dict[str, int]  # Counts of the rows elsewhere in the file, by where they are.

    def columns(self, indices: Sequence[int]) -> list[pl.Series]:
        """These columns, with every row of the table that is not wholly empty."""


def open_table(source: object, wanted: Sequence[str], encoding: str | None = None, sheet: str | None = None) -> Table:
    """Open a path, a data frame or a mapping of columns. The `wanted` headers help to find the header row."""
    with _explaining_read_errors():
        if isinstance(source, pl.LazyFrame):
            return _LazyTable(source)
        if not is_path(source):
            return _FrameTable(source)
        path = Path(source)
        with path.open("rb") as file:
            signature = file.read(4)
        if signature in (_ZIP_SIGNATURE, _XLS_SIGNATURE):
            from gym_matching.logs.reading.workbook import SheetTable

            return SheetTable(path, wanted, sheet)
        if signature == _PARQUET_SIGNATURE:
            return _LazyTable(pl.scan_parquet(path, glob=False))
        raw = path.read_bytes()
        if signature.startswith(_GZIP_SIGNATURE):
            raw = gzip.decompress(raw)
        return TextTable(raw, wanted, encoding)


def written_columns(table: Table, indices: Sequence[int]) -> dict[int, pl.Series]:
    """Columns by their index, each named by its header, with no padding and with null for an empty cell."""
    indices = list(dict.fromkeys(indices))
    with _explaining_read_errors():
        raw = dict(zip(indices, table.columns(indices), strict=True))
        if len({len(column) for column in raw.values()}) > 1:
            raise ValueError("Its columns differ in length. Give each one value for every row.")
        # Popping frees each raw column as soon as it has been stripped.
        return {index: stripped(raw.pop(index)).alias(table.headers[index].strip()) for index in indices}


def all_tidy_columns(table: Table, classes: Collection[str] = ()) -> list[pl.Series]:
    """Every column, with null also for each usual word for a missing value that is not one of the `classes`."""
    if not table.headers:
        return []
    columns = written_columns(table, range(len(table.headers))).values()
    return [without_missing_words(column, classes) for column in columns]


@contextmanager
def _explaining_read_errors() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, csv.Error, pl.exceptions.PolarsError) as error:
        reason = getattr(error, "strerror", None) or str(error).splitlines()[0]
        raise ValueError(f"It cannot be read: {reason}. Check the path, or export it again.") from None


def _as_series(column: Any) -> pl.Series:
    """Convert a column of pandas, or any sequence. Polars' own conversion would need pyarrow."""
    if isinstance(column, pl.Series):
        return column
    zone = getattr(getattr(column, "dtype", None), "tz", None)
    if zone is not None:
        with suppress(pl.exceptions.PolarsError):  # A zone with no name is converted to text below, with its offset.
            in_utc = _as_series(column.dt.tz_convert("UTC").dt.tz_localize(None)).dt.replace_time_zone("UTC")
            return in_utc.dt.convert_time_zone(str(zone))
    values = np.asarray(column)
    if values.dtype.kind in "Mm":  # Dates or durations.
        return pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
    if values.dtype.kind in "iuf":
        return pl.Series(values, nan_to_null=True)
    return pl.Series([None if each is None else str(each) for each in values.tolist()], dtype=pl.String)


class _FrameTable:
    """A data frame, or a mapping from headers to columns."""

    def __init__(self, frame: Any) -> None:
        if not (hasattr(frame, "columns") or isinstance(frame, Mapping)):
            raise ValueError(f"Expected a file's path or a data frame, not {type(frame).__name__}.")
        self._frame = frame
        self._keys = list(getattr(frame, "columns", frame))
        self.headers = [str(key) for key in self._keys]
        self.title_rows: list[list[str]] = []
        self.doubts: list[str] = []
        self.unread: dict[str, int] = {}

    def columns(self, indices: Sequence[int]) -> list[pl.Series]:
        return [_as_series(self._frame[self._keys[index]]) for index in indices]


class _LazyTable:
    """A lazy frame of Polars, or a Parquet file. Only the columns that are asked for are computed."""

    def __init__(self, scan: pl.LazyFrame) -> None:
        self._scan = scan
        self.headers = self._scan.collect_schema().names()
        self.title_rows: list[list[str]] = []
        self.doubts: list[str] = []
        self.unread: dict[str, int] = {}

    def columns(self, indices: Sequence[int]) -> list[pl.Series]:
        return self._scan.select(pl.nth(indices)).collect().get_columns()
