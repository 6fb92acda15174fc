"""Telling the quotes that enclose a field from those that are only text, as in 5" box.

Polars takes every quote for the first kind, and two stray ones would make one field of all the rows between them.
"""

import re

import numpy as np

from gym_matching.support import Array

QUOTE_PLACEHOLDER = "\uf8f0"
"""A private-use character, which replaces each stray quote while the file is split."""
_CHUNK_BYTES = 2**24  # A file is searched in pieces, to bound the memory that the comparisons take.


def without_stray_quotes(raw: bytes, separator: bytes, fields: int) -> bytes:
    """The same text, with a placeholder for each quote that encloses no field, and no padding outside those that do."""
    if b'"' not in raw or _all_quotes_enclose_fields(raw, separator):
        return raw
    escaped = re.escape(separator)
    field_start = rb"(?<![^%b\n])" % escaped
    field_end = rb"(?![^%b\r\n])" % escaped
    quoted_field_or_quote = re.compile(field_start + rb' *(?P<field>"[^"]*(?:""[^"]*)*") *' + field_end + rb'|"')

    def replacement(match: re.Match[bytes]) -> bytes:
        field = match["field"]
        if field and not (b"\n" in field and _spans_whole_rows(raw, *match.span(), separator, fields)):
            return field
        return match.group().replace(b'"', QUOTE_PLACEHOLDER.encode())

    return quoted_field_or_quote.sub(replacement, raw)


def _positions(text: Array, character: str) -> Array:
    starts = range(0, len(text), _CHUNK_BYTES)
    byte = ord(character)
    return np.concatenate([start + np.flatnonzero(text[start : start + _CHUNK_BYTES] == byte) for start in starts])


def _all_quotes_enclose_fields(raw: bytes, separator: bytes) -> bool:
    """A quick test for the usual case: the quotes pair off, each pair at the two ends of a field within one line."""
    text = np.frombuffer(raw, np.uint8)
    quotes = _positions(text, '"')
    if len(quotes) % 2:
        return False
    before_opening = text.take(quotes[::2] - 1, mode="clip")
    after_closing = text.take(quotes[1::2] + 1, mode="clip")
    borders = list(separator + b'"\r\n')  # A doubled quote closes and opens again.
    if not (np.isin(before_opening, borders).all() and np.isin(after_closing, borders).all()):
        return False
    quotes_before_newline = np.searchsorted(quotes, _positions(text, "\n"))
    return not (quotes_before_newline % 2).any()


def _spans_whole_rows(raw: bytes, start: int, end: int, separator: bytes, fields: int) -> bool:
    """Whether each line of a quoted text is a whole row by itself, with a digit outside the quoted column."""
    first_line_start = raw.rfind(b"\n", 0, start) + 1
    last_line_end = raw.find(b"\n", end)
    if last_line_end < 0:
        last_line_end = len(raw)
    quoted_column = raw.count(separator, first_line_start, start)
    for line in raw[first_line_start:last_line_end].splitlines():
        if not line.strip():
            continue
        cells = line.split(separator)
        other_cells = cells[:quoted_column] + cells[quoted_column + 1 :]
        if len(cells) != fields or not re.search(rb"\d", b"".join(other_cells)):
            return False
    return True
