"""Numbers and symbols as text that any console can print."""

import math
import sys
import textwrap
import unicodedata
from collections.abc import Iterable
from typing import TextIO

WIDTH = 80

_SPELLED = {
    "η̂": "eta_hat",
    "ĥ": "h_hat",
    "c̄₊": "c_plus",
    "c̄₋": "c_minus",
    "n̄ᵤ": "max_matches",
    "c·α": "c.alpha",
    "δ₊": "delta_plus",
    **dict(zip("αβδηθκξστ", "alpha beta delta eta theta kappa xi sigma tau".split(), strict=True)),  # noqa: SIM905
    **{"±": "+/-", "²": "^2", "·": ".", "×": "x", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "…": "...", "→": "->"},
    **{"š": "s", "ć": "c", "◇": "", "∇": "grad ", "─": "-"},
}


def _fits(text: str, encoding: str) -> bool:
    return text.encode(encoding, "ignore").decode(encoding) == text


def printable(text: str, stream: TextIO | None = None) -> str:
    """`text` with our symbols spelled out, and other characters escaped, where the stream cannot encode them."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    if _fits(text, encoding):
        return text
    for symbol, spelling in _SPELLED.items():
        if not _fits(symbol, encoding):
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


def columns(text: str) -> int:
    """How many columns of a terminal `text` takes."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def wrapped(text: str, indent: str = "  ", stream: TextIO | None = None) -> str:
    """Printable lines of at most `WIDTH` columns. A path or a flag is never cut."""
    options = {"subsequent_indent": indent, "break_long_words": False, "break_on_hyphens": False}
    lines = printable(text, stream).split("\n")
    return "\n".join(line if columns(line) <= WIDTH else textwrap.fill(line, WIDTH, **options) for line in lines)  # type: ignore[arg-type]


def figure(value: float, like: float | None = None, places: int = 3) -> str:
    """A cost with `places` decimals, or with as many digits in another form where its unit is small or large.

    `like` sets the last digit, so that a half-width lines up with its mean.
    """
    size = abs(value if like is None else like)
    if not (math.isfinite(value) and 0 < size < math.inf) or 1 <= size < 1e6:
        return f"{value:.{places}f}"
    power = math.floor(math.log10(size))
    if -3 <= power < 0:
        return f"{value:.{places + 1 - power}f}"
    return f"{value / 10.0**power:.{places + 1}f}e{power:+03d}"


def signed_figure(gap: float, like: float) -> str:
    """A difference to the last digit of the cost `like`. One that rounds to zero has a plus."""
    text = figure(abs(gap), like=like)
    return f"{'-' if gap < 0 and float(text) else '+'}{text}"


def half_width_figure(half_width: float, mean: float) -> str:
    """A half-width to the last digit of its mean, and never as zero."""
    text = figure(half_width, like=mean)
    digits, e, power = text.partition("e")
    return text if float(text) else f"{digits[:-1]}1{e}{power}"


def braces(names: Iterable[str], most: int = 12) -> str:
    """A set of names for a message, cut short when it is long."""
    listed = list(names)
    rest = f", ... {len(listed) - most} more" if len(listed) > most else ""
    return "{" + ", ".join(listed[:most]) + rest + "}"


def joined(*notes: str) -> str:
    """The notes as one, with each part said once."""
    return "; ".join(dict.fromkeys(part for note in notes for part in note.split("; ") if part))


def sentence(note: str) -> str:
    return note and f"{note[0].upper()}{note[1:]}."
