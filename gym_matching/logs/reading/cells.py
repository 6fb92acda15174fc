"""The cells of a column as they are written: their padding, the words for a missing value, and comparing with words."""

from collections.abc import Collection

import polars as pl

from gym_matching.logs.reading.options import MISSING_IN_R, MISSING_WORDS

_WRAPPERS = '"\u200b\ufeff\0'  # Quotes and invisible characters, which may stand round a value.
_SHORTER_FORMS = {
    r"\.0+$": "",  # 7.0 is 7,
    r"^([+-]?\d+),00?$": "$1",  # and so is 7,0.
    r"^([+-]?[1-9]\d{0,2}),(\d{3})(?:,(\d{3}))?$": "$1$2$3",  # 9,999 is 9999.
    r"(\d)[ t]0?0:00(?::00)?$": "$1",  # A date at midnight is that date.
    r"^(\d+:\d\d):00$": "$1",  # 8:30:00 is 8:30,
    r"^0(\d:)": "$1",  # and so is 08:30.
}


def stripped(column: pl.Series) -> pl.Series:
    """Without padding, and with null for an empty cell. Whatever is not a number or a time becomes text."""
    if column.dtype.is_float():
        return column.fill_nan(None)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column
    text = column.cast(pl.String).str.strip_chars()
    if text.str.contains(f"[{_WRAPPERS}]").any():
        text = text.str.strip_chars(_WRAPPERS).str.strip_chars()
    return emptied(text, text == "")


def emptied(column: pl.Series, is_missing: pl.Series) -> pl.Series:
    if not is_missing.any():
        return column
    return column.to_frame().select(pl.when(is_missing.not_()).then(pl.first()).alias(column.name)).to_series()


def without_missing_words(column: pl.Series, kept: Collection[str] = ()) -> pl.Series:
    """With null for each usual word for a missing value, except the words that are to be `kept`."""
    if column.dtype != pl.String:
        return column
    kept = {word.lower() for word in kept}
    is_missing = column.str.to_lowercase().is_in(sorted(MISSING_WORDS - kept))
    if MISSING_IN_R.lower() not in kept:
        is_missing |= column == MISSING_IN_R
    return emptied(column, is_missing)


def is_among(column: pl.Series, words: Collection[str]) -> pl.Series:
    """Which cells are one of the words, in any case and in any form of the same number or time."""
    text = _as_text(column).fill_null("")
    distinct = text.unique()
    wanted = _shortest_form(pl.Series(list(words), dtype=pl.String)).to_list()
    matching = distinct.filter(_shortest_form(distinct).is_in(wanted))
    return text.is_in(matching.to_list()) if len(matching) else pl.repeat(False, len(text), eager=True)


def _as_text(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        seconds = column.dt.total_seconds()
        minutes_and_seconds = (seconds % 3600 * 10**9).cast(pl.Time).dt.to_string(":%M:%S")
        return (seconds // 3600).cast(pl.String) + minutes_and_seconds
    if column.dtype == pl.Datetime:
        return column.dt.replace_time_zone(None).cast(pl.String)
    return column.cast(pl.String)


def _shortest_form(text: pl.Series) -> pl.Series:
    text = text.str.normalize("NFC").str.to_lowercase()
    for form, shorter in _SHORTER_FORMS.items():
        text = text.str.replace(form, shorter)
    return text
