"""A table in text, with any usual separator and encoding."""

import codecs
import csv
import json
import re
from collections.abc import Sequence

import polars as pl

from gym_matching.logs.reading.headers import HEAD_ROWS, header_rank
from gym_matching.logs.reading.quotes import STAND_IN, without_stray_quotes
from gym_matching.support import warn

_HEAD_BYTES = 2**17
_SEPARATORS = ",;\t|"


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


def _cells(line: bytes, separator: str) -> list[str]:
    text = line.decode(errors="ignore").replace("\r", "").replace("\0", "")
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


class TextTable:
    def __init__(self, raw: bytes, wanted: Sequence[str], encoding: str | None, name: str) -> None:
        raw = _utf8(raw, encoding, name)
        if b"\n" not in raw[:_HEAD_BYTES] or b"\r\r\n" in raw[:_HEAD_BYTES]:
            raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r", b"\n")
        lines = raw[:_HEAD_BYTES].split(b"\n")[:HEAD_ROWS]
        splits = [(number, separator) for number in range(len(lines)) for separator in _SEPARATORS]
        number, self._separator = max(
            splits, key=lambda each: header_rank(each[0], _cells(lines[each[0]], each[1]), wanted)
        )
        self.headers = _cells(lines[number], self._separator)
        self.doubts: list[str] = []
        self.unread: dict[str, int] = {}
        self.above = [_cells(line, self._separator) for line in lines[:number]]
        # Our own header has one more column, which catches the fields that a row has too many.
        numbered = self._separator.join(map(str, range(len(self.headers) + 1))).encode()
        start = sum(map(len, lines[: number + 1])) + number
        body = b"".join([numbered, memoryview(raw.rstrip(b"\x1a\0"))[start:]])
        self._body = without_stray_quotes(body, self._separator.encode(), len(self.headers))

    def _split(self, body: bytes, places: Sequence[int]) -> pl.DataFrame:
        columns = sorted({*places, len(self.headers)})
        return pl.read_csv(
            body, columns=columns, separator=self._separator, infer_schema=False, truncate_ragged_lines=True
        )

    def columns(self, places: Sequence[int]) -> list[pl.Series]:
        frame = self._split(self._body, places)
        names = list(map(str, places))
        blank = pl.all_horizontal(pl.col(names).str.strip_chars().fill_null("") == "")
        if frame.select(blank.any()).item():
            nothing = rb'\n(?:[ \t\r%b]|"")*(?=\n|\Z)' % re.escape(self._separator.encode())
            frame = self._split(re.sub(nothing, b"", self._body), places)
        # Files that were joined repeat their header.
        heads = (
            pl.col(str(place)).str.strip_chars("\ufeff ").eq_missing(self.headers[place].strip()) for place in places
        )
        if frame.select((repeated := pl.all_horizontal(heads)).any()).item():
            frame = frame.filter(~repeated)
        if overfull := (frame[str(len(self.headers))].str.strip_chars() != "").sum():
            self.doubts.append(
                f"{overfull:,} rows have more fields than the header, so their columns may be out of place. "
                f"Put quotes round any value that holds a {self._separator!r}."
            )
        if STAND_IN.encode() in self._body:
            frame = frame.select(pl.col(names).str.replace_all(STAND_IN, '"', literal=True))
        return [frame[name] for name in names]
