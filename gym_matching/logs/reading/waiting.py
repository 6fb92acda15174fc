"""What each row shows of its item's patience: the patience itself, or a wait and its outcome."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gym_matching.logs.reading.values import CORRECT_OR_NAME, bad_value_error, read_durations, read_names
from gym_matching.model.log import Incomplete
from gym_matching.support import Array

_LOST_WORDS = "lost", "abandoned", "cancelled", "canceled", "expired", "reneged"
_NOT_LOST_WORDS = "matched", "waiting", "served", "answered", "completed"
_LEAST_DISTINCT_WAITS = 10  # Fewer may be a few fixed deadlines.
_FAR_FACTOR = 3  # A wait is far beyond the others at this multiple of the next longest.
_LEAST_REPEATS = 3

WAITS_IGNORED = "Its waits are ignored."
"""How the doubt about unreadable waits begins."""


class Waiting(NamedTuple):
    """What each row shows of its item's patience. NaN stands where it shows nothing."""

    patience: Array
    outlasted: Array | None  # How long an item waited without abandoning. Its patience was longer.
    in_seconds: bool
    incomplete: Array | None = None  # As in `ArrivalLog`.
    headers: tuple[str, ...] = ()  # Of the columns of durations that were read.

    @property
    def has_values(self) -> bool:
        return any(times is not None and np.isfinite(times).any() for times in (self.patience, self.outlasted))


def read_waiting(
    by_role: dict[str, pl.Series], lost_words: Sequence[str], waits_required: bool, doubts: list[str]
) -> Waiting | None:
    """From the column of patience, and in the rows where that is empty, from the waits and their outcomes."""
    from_waits = None
    try:
        if "wait" in by_role and "outcome" in by_role:
            from_waits = _read_waits(by_role["wait"], by_role["outcome"], lost_words, doubts)
        elif "wait" in by_role or lost_words or (waits_required and "outcome" in by_role):
            raise ValueError("Waits need a column of waits and one of outcomes. Name them with --column (columns=).")
    except ValueError as error:
        if waits_required:
            raise
        # The user did not mention these columns, which may have another meaning. So the log is still read.
        doubts.append(f"{WAITS_IGNORED} {error}")
    if "patience" not in by_role:
        return from_waits

    patience, in_seconds = read_durations(by_role["patience"])
    doubts += _far_value_doubts(by_role["patience"], patience)
    headers = (by_role["patience"].name,)
    if from_waits is None:
        return Waiting(patience, None, in_seconds, headers=headers)
    if from_waits.in_seconds != in_seconds:
        raise ValueError(
            f"The columns {by_role['patience'].name!r} and {by_role['wait'].name!r} differ in form. Write them alike."
        )
    assert from_waits.outlasted is not None
    assert from_waits.incomplete is not None
    missing = np.isnan(patience)
    patience = np.where(missing, from_waits.patience, patience)
    outlasted = np.where(missing, from_waits.outlasted, np.nan)
    return Waiting(patience, outlasted, in_seconds, from_waits.incomplete * missing, headers + from_waits.headers)


def _read_waits(wait: pl.Series, outcome: pl.Series, lost_words: Sequence[str], doubts: list[str]) -> Waiting:
    """The wait of an item that abandoned is its patience. Any other wait is only a lower bound on the patience."""
    waits, in_seconds = read_durations(wait)
    lost = _read_lost(outcome, lost_words)
    if (infinite := np.isinf(waits)).any():
        raise bad_value_error(wait, infinite, f"is not a finite number. {CORRECT_OR_NAME}")
    doubts += _far_value_doubts(wait, waits)
    has_outcome = outcome.is_not_null().to_numpy()
    has_wait = ~np.isnan(waits)
    no_outcome = has_wait & ~has_outcome
    if lost.any() and no_outcome.any() and not (has_outcome & ~lost).any():
        doubts.append(
            f"The column {outcome.name!r} marks only losses, so {np.count_nonzero(no_outcome):,} waits with no outcome "
            "count as not lost. If that is wrong, fill it in."
        )
        has_outcome = has_outcome | has_wait
    incomplete = np.zeros(len(waits), np.int8)
    incomplete[has_outcome & ~has_wait] = Incomplete.NOT_LOST_WITHOUT_WAIT
    incomplete[lost & ~has_wait] = Incomplete.LOST_WITHOUT_WAIT
    incomplete[has_wait & ~has_outcome] = Incomplete.WAIT_WITHOUT_OUTCOME
    patience = np.where(lost, waits, np.nan)
    outlasted = np.where(has_outcome & ~lost, waits, np.nan)
    return Waiting(patience, outlasted, in_seconds, incomplete, (wait.name,))


def _far_value_doubts(column: pl.Series, durations: Array) -> list[str]:
    """About a longest wait that is far beyond the others, and is repeated or all nines, as a code for "unknown" is."""
    values, counts = np.unique(durations[np.isfinite(durations)], return_counts=True)
    if len(values) < _LEAST_DISTINCT_WAITS or values[-1] < _FAR_FACTOR * values[-2]:
        return []
    is_all_nines = set(f"{values[-1]:.15g}") <= set("9.")
    if counts[-1] < _LEAST_REPEATS and not is_all_nines:
        return []
    written = column[int(np.argmax(durations == values[-1]))]
    return [
        f"The value {written} in the column {column.name!r} is far above all others, and lengthens the patience. "
        f"It is in {counts[-1]:,} of the rows. If it stands for no value, name it with --missing (missing=)."
    ]


def _read_lost(outcome: pl.Series, lost_words: Sequence[str]) -> Array:
    """Whether each row's item abandoned."""
    written = read_names(outcome).str.to_lowercase()
    if not lost_words and (unknown := ~written.is_in(_LOST_WORDS + _NOT_LOST_WORDS)).any():
        problem = "is not matched, lost or waiting. Name the words that mean lost with --lost (lost=)."
        raise bad_value_error(outcome, unknown.fill_null(False).to_numpy(), problem)
    lost = written.is_in([word.lower() for word in lost_words] or _LOST_WORDS).fill_null(False)
    if lost_words and not lost.any():
        raise ValueError(f"No value in the column {outcome.name!r} is {' or '.join(lost_words)}. Check --lost (lost=).")
    return lost.to_numpy()
