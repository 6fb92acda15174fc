"""A table in a text file, with any usual separator and encoding."""

import codecs
import csv
import json
import re
from collections.abc import Sequence

import polars as pl

from gym_matching.logs.reading.headers import HEAD_ROWS, HeaderRank, header_rank
from gym_matching.logs.reading.quotes import QUOTE_PLACEHOLDER, without_stray_quotes

_HEAD_BYTES = 2**17  # The header and the kind of line ending are looked for within these.
_CHUNK_BYTES = 2**24  # A file is checked in pieces, so that it is never all decoded at once.
_SEPARATORS = ",;\t|"
_END_PADDING = b"\x1a\0"  # Some old programs end a file with these.


def _check_utf8(raw: bytes) -> None:
    decoder = codecs.getincrementaldecoder("utf-8")()
    for start in range(0, len(raw), _CHUNK_BYTES):
        end = start + _CHUNK_BYTES
        decoder.decode(raw[start:end], final=end >= len(raw))


def _as_utf8(raw: bytes, encoding: str | None, doubts: list[str]) -> bytes:
    """A byte-order mark, or the zero bytes of UTF-16 and UTF-32, overrule `encoding`."""
    detected = json.detect_encoding(raw)
    if encoding is not None and detected == "utf-8":
        try:
            return raw.decode(encoding).encode()
        except (LookupError, UnicodeDecodeError) as error:
            raise ValueError(f"It cannot be read as {encoding}: {error}. Name another encoding.") from None
    try:
        if not detected.startswith("utf-8"):
            return raw.decode(detected).encode()
        _check_utf8(raw)
        return raw.removeprefix(codecs.BOM_UTF8)
    except UnicodeDecodeError:
        doubts.append(
            "It is not UTF-8, and was read as Windows-1252. If names look wrong, give --encoding (encoding=)."
        )
        return raw.decode("cp1252", "replace").encode()


def _with_usual_line_endings(raw: bytes) -> bytes:
    head = raw[:_HEAD_BYTES]
    if b"\n" not in head or b"\r\r\n" in head:
        return raw.replace(b"\r\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _cells(line: bytes, separator: str) -> list[str]:
    text = line.decode(errors="ignore").replace("\r", "").replace("\0", "")
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _find_header(lines: list[bytes], wanted: Sequence[str]) -> tuple[int, str]:
    """The number of the header's line, and the separator that splits it best."""
    ranks: dict[tuple[int, str], HeaderRank] = {}
    for number, line in enumerate(lines):
        for separator in _SEPARATORS:
            ranks[number, separator] = header_rank(number, _cells(line, separator), wanted)
    return max(ranks, key=ranks.__getitem__)


class TextTable:
    """A `Table` in delimited text. Polars splits it under a header of ours, which names each column by its index."""

    def __init__(self, raw: bytes, wanted: Sequence[str], encoding: str | None) -> None:
        self.doubts: list[str] = []
        raw = _with_usual_line_endings(_as_utf8(raw, encoding, self.doubts))
        lines = raw[:_HEAD_BYTES].split(b"\n")[:HEAD_ROWS]
        header_line, self._separator = _find_header(lines, wanted)
        self.headers = _cells(lines[header_line], self._separator)
        self.title_rows = [_cells(line, self._separator) for line in lines[:header_line]]
        self.unread: dict[str, int] = {}

        self._overflow = len(self.headers)  # One more column, which catches the fields that a row has too many.
        our_header = self._separator.join(str(index) for index in range(self._overflow + 1)).encode()
        header_end = len(b"\n".join(lines[: header_line + 1]))
        text = b"".join([our_header, memoryview(raw.rstrip(_END_PADDING))[header_end:]])
        self._text = without_stray_quotes(text, self._separator.encode(), len(self.headers))

    def columns(self, indices: Sequence[int]) -> list[pl.Series]:
        names = [str(index) for index in indices]
        frame = self._without_repeated_headers(self._split_nonempty_rows(indices), indices)
        if overfull_rows := (frame[str(self._overflow)].str.strip_chars() != "").sum():
            self.doubts.append(
                f"{overfull_rows:,} rows have more fields than the header, so their columns may be out of place. "
                f"Put quotes round any value that holds a {self._separator!r}."
            )
        if QUOTE_PLACEHOLDER.encode() in self._text:
            frame = frame.select(pl.col(names).str.replace_all(QUOTE_PLACEHOLDER, '"', literal=True))
        return [frame[name] for name in names]

    def _split(self, text: bytes, indices: Sequence[int]) -> pl.DataFrame:
        columns = sorted({*indices, self._overflow})
        return pl.read_csv(
            text, columns=columns, separator=self._separator, infer_schema=False, truncate_ragged_lines=True
        )

    def _split_nonempty_rows(self, indices: Sequence[int]) -> pl.DataFrame:
        """A row that is empty only in these columns stays, to be counted as skipped. A wholly empty one goes."""
        frame = self._split(self._text, indices)
        is_blank = pl.all_horizontal(pl.col([str(index) for index in indices]).str.strip_chars().fill_null("") == "")
        if not frame.select(is_blank.any()).item():
            return frame
        empty_line = rb'\n(?:[ \t\r%b]|"")*(?=\n|\Z)' % re.escape(self._separator.encode())
        return self._split(re.sub(empty_line, b"", self._text), indices)

    def _without_repeated_headers(self, frame: pl.DataFrame, indices: Sequence[int]) -> pl.DataFrame:
        """Files that were joined end to end repeat their header."""
        is_header = pl.all_horizontal(
            pl.col(str(index)).str.strip_chars("\ufeff ").eq_missing(self.headers[index].strip()) for index in indices
        )
        return frame.filter(~is_header) if frame.select(is_header.any()).item() else frame
