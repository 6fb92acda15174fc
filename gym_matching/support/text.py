"""Numbers and symbols as text that any console can print."""

import math
import sys
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import TextIO

WIDTH = 80
"""The columns of a line of output."""
_LARGEST_PLAIN = 1e6  # A number from this size on is written with an exponent.
_LEAST_PLAIN_POWER = -3  # So is a number below this power of ten.

_SPELLED = {
    "η̂": "eta_hat",
    "ĥ": "h_hat",
    "c̄₊": "c_plus",
    "c̄₋": "c_minus",
    "n̄ᵤ": "max_matches",
    "c·α": "c.alpha",
    "δ₊": "delta_plus",
    "α": "alpha",
    "β": "beta",
    "δ": "delta",
    "η": "eta",
    "θ": "theta",
    "κ": "kappa",
    "ξ": "xi",
    "σ": "sigma",
    "τ": "tau",
    "±": "+/-",
    "²": "^2",
    "·": ".",
    "×": "x",
    "−": "-",
    "–": "-",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
    "→": "->",
    "š": "s",
    "ć": "c",
    "◇": "",
    "∇": "grad ",
    "─": "-",
}
"""The ASCII spelling of each symbol. A compound symbol comes before its parts, so that it is replaced first."""


def _can_encode(text: str, encoding: str) -> bool:
    return text.encode(encoding, "ignore").decode(encoding) == text


def printable(text: str, stream: TextIO | None = None) -> str:
    """`text` with our symbols spelled out, and other characters escaped, where the stream cannot encode them."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    if _can_encode(text, encoding):
        return text
    for symbol, spelling in _SPELLED.items():
        if not _can_encode(symbol, encoding):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def spelled_out(error: UnicodeError) -> tuple[str, int]:
    """An error handler for `codecs`, which does for any stream what `printable` does."""
    assert isinstance(error, UnicodeEncodeError)
    rest = error.object[error.start :]
    for symbol, spelling in _SPELLED.items():
        if rest.startswith(symbol):
            return spelling, error.start + len(symbol)
    return rest[0].encode("ascii", "backslashreplace").decode(), error.start + 1


def _character_width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    visits_many_states = unicodedata.east_asian_width(character) in ("W", "F")
    return 2 if visits_many_states else 1


def columns(text: str) -> int:
    """How many columns of a terminal `text` takes."""
    return sum(map(_character_width, text))


def wrapped(text: str, indent: str = "  ", stream: TextIO | None = None) -> str:
    """Printable lines of at most `WIDTH` columns. A path or a flag is never cut."""
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    lines = printable(text, stream).split("\n")
    return "\n".join(line if columns(line) <= WIDTH else wrapper.fill(line) for line in lines)


def figure(value: float, like: float | None = None, places: int = 3) -> str:
    """A cost with `places` decimals, or with a similar precision if it is very small or very large.

    `like` sets the last digit, so that a half-width lines up with its mean.
    """
    size = abs(value if like is None else like)
    if not (math.isfinite(value) and 0 < size < math.inf) or 1 <= size < _LARGEST_PLAIN:
        return f"{value:.{places}f}"
    power = math.floor(math.log10(size))
    if _LEAST_PLAIN_POWER <= power < 0:
        return f"{value:.{places + 1 - power}f}"
    return f"{value / 10.0**power:.{places + 1}f}e{power:+03d}"


def signed_figure(gap: float, like: float) -> str:
    """A signed difference, to the same last digit as the cost `like`. One that rounds to zero gets a plus sign."""
    text = figure(abs(gap), like=like)
    sign = "-" if gap < 0 and float(text) != 0 else "+"
    return sign + text


def half_width_figure(half_width: float, mean: float) -> str:
    """A half-width to the same last digit as its mean. One that would round to zero is rounded up instead."""
    text = figure(half_width, like=mean)
    digits, e, power = text.partition("e")
    return text if float(text) else f"{digits[:-1]}1{e}{power}"


def braces(names: Iterable[str], most: int = 12) -> str:
    """A set of names for a message, cut short when it is long."""
    listed = list(names)
    rest = f", ... {len(listed) - most} more" if len(listed) > most else ""
    return "{" + ", ".join(listed[:most]) + rest + "}"


def joined(*notes: str) -> str:
    """Several notes as one, joined by semicolons, without repeats."""
    return "; ".join(dict.fromkeys(part for note in notes for part in note.split("; ") if part))


def sentence(note: str) -> str:
    """A note with a capital letter and a full stop. An empty note stays empty."""
    if not note:
        return note
    return f"{note[0].upper()}{note[1:]}."


def sentences(*notes: str) -> tuple[str, ...]:
    """Each part of these notes as a sentence, without repeats."""
    return tuple(sentence(part) for part in joined(*notes).split("; ") if part)
