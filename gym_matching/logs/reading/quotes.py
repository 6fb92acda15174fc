"""Telling the quotes that wrap a field from those that are only text, as in 5" box.

Polars takes every quote for the first kind, and two stray ones would make one field of all the rows between them.
"""

import re

import numpy as np

STAND_IN = "\uf8f0"
"""A private character, which holds the place of a stray quote while the file is split."""
_QUOTE, _NEWLINE = b'"\n'
_CHUNK = 2**24


def _places(text: np.ndarray, byte: int) -> np.ndarray:
    return np.concatenate(
        [start + np.flatnonzero(text[start : start + _CHUNK] == byte) for start in range(0, len(text), _CHUNK)]
    )


def _all_wrap_fields(raw: bytes, separator: bytes) -> bool:
    """Whether the quotes pair off, each pair at the two ends of a field within one line."""
    text = np.frombuffer(raw, np.uint8)
    quotes = _places(text, _QUOTE)
    if len(quotes) % 2:
        return False
    opening = quotes[::2]
    closing = quotes[1::2]
    borders = list(separator + b'"\r\n')  # A doubled quote closes and opens again.
    neighbours = text.take(opening - 1, mode="clip"), text.take(closing + 1, mode="clip")
    within_quotes = np.searchsorted(quotes, _places(text, _NEWLINE)) % 2
    return all(np.isin(each, borders).all() for each in neighbours) and not within_quotes.any()


def _swallows_rows(raw: bytes, start: int, end: int, separator: bytes, fields: int) -> bool:
    """Whether each line of a quoted text is a whole row by itself, with a figure outside the quoted column."""
    first = raw.rfind(b"\n", 0, start) + 1
    last = raw.find(b"\n", end)
    own = raw.count(separator, first, start)
    rows = [line.split(separator) for line in raw[first : last if last >= 0 else None].splitlines() if line.strip()]
    return all(len(row) == fields and re.search(rb"\d", b"".join(row[:own] + row[own + 1 :])) for row in rows)


def without_stray_quotes(raw: bytes, separator: bytes, fields: int) -> bytes:
    """The same text, with `STAND_IN` for each quote that wraps no field, and no padding outside those that do."""
    if b'"' not in raw or _all_wrap_fields(raw, separator):
        return raw
    border = re.escape(separator)
    field = re.compile(rb'(?<![^%b\n]) *("[^"]*(?:""[^"]*)*") *(?![^%b\r\n])|"' % (border, border))

    def replaced(found: re.Match[bytes]) -> bytes:
        wraps = found[1] and not (b"\n" in found[1] and _swallows_rows(raw, *found.span(), separator, fields))
        return found[1] if wraps else found[0].replace(b'"', STAND_IN.encode())

    return field.sub(replaced, raw)
