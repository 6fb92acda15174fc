"""The class of each row. A word such as None or NA may be a class, or may say that the class is missing."""

from collections.abc import Collection

import polars as pl

from gym_matching.logs.reading.layout import DEMAND, SUPPLY
from gym_matching.logs.reading.options import MISSING_IN_R, NOT_MISSING

_ONLY_CLASS = "all"  # The one class of a side that the log does not divide.
_CAPITAL_CODE = r"^[A-Z]{2,5}$"
_LIKELY_CLASSES = "none", "na"  # These are classes where they are the commonest value of a side,
_LEAST_ROWS = 10  # in at least this many rows.
_NEVER_CLASSES = ["nan", "NaN", "NaT", "<NA>"]  # How pandas writes a missing value.


def completed_classes(
    written: pl.Series, names: pl.Series, side: pl.Series, kept: Collection[str], doubts: list[str]
) -> pl.Series:
    """Fill in the `names` that are null: with a word that is a class after all, or with the single class of a side."""
    if not names.has_nulls():
        return names
    if names.null_count() > written.null_count():
        rows = pl.DataFrame({"side": side, "word": written, "is_name": names.is_not_null()})
        counts = rows.drop_nulls("word").group_by("side", "word", "is_name").len().sort("word")
        words = _words_that_are_classes(counts, kept, written.name, doubts)
        if words:
            names = written.zip_with(written.is_in(words).fill_null(False), names)
    for each in DEMAND, SUPPLY:
        on_side = (side == each).fill_null(False)
        if names.filter(on_side).count() == 0:
            names = names.set(on_side, _ONLY_CLASS)
    return names


def _words_that_are_classes(counts: pl.DataFrame, kept: Collection[str], header: str, doubts: list[str]) -> list[str]:
    """`counts` has the number of rows with each word on each side, and says whether the word is certainly a name."""
    names = counts.filter("is_name")
    others = counts.filter(~pl.col("is_name"))
    certain = {word.lower() for word in kept}
    if len(names) and names["word"].str.contains(_CAPITAL_CODE).all():  # As NA is beside EU.
        certain.add(MISSING_IN_R.lower())
    commonest_name = dict(names.group_by("side").agg(pl.col("len").max()).iter_rows())

    classes = []
    for (word,), by_side in others.group_by("word", maintain_order=True):
        word = str(word)
        # A side that has no other value has no classes, and loses no row.
        rows = {side: count for side, count in by_side.select("side", "len").iter_rows() if side in commonest_name}
        is_commonest = any(count >= max(commonest_name[side], _LEAST_ROWS) for side, count in rows.items())
        if word.lower() in certain:
            classes.append(word)
        elif is_commonest and word.lower() in _LIKELY_CLASSES:
            classes.append(word)
            doubts.append(
                f"{word!r} is the commonest value in the column {header!r}, and is taken for a class. "
                f"If it means that the class is missing, give --missing {word} (missing=)."
            )
        elif sum(rows.values()) > 1 and word not in _NEVER_CLASSES:
            doubts.append(
                f"{word!r} is taken for a missing class in {sum(rows.values()):,} rows of the column {header!r}. "
                f"If it is a class, give --missing '{NOT_MISSING}{word}' (missing=)."
            )
    return classes
