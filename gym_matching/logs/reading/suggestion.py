"""The rest of the message about a missing column: the columns that there are, and a command if one is known to work."""

import itertools
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from gym_matching.logs.reading.guessing import ColumnSample, Guess, guess_for, sample_of
from gym_matching.logs.reading.opening import Table, all_tidy_columns
from gym_matching.logs.reading.options import ReadOptions
from gym_matching.logs.sources import is_path
from gym_matching.model.log import ArrivalLog

_MOST_COLUMNS_SHOWN = 40
_VALUES_SHOWN = 3
_MOST_CHARACTERS_SHOWN = 40  # Of one value. No further value is added to a line that has this many.
_HOW_TO_NAME = (
    "Name them with --column time=HEADER, side=HEADER and class=HEADER (columns=). For a row with both sides, "
    "or a file for each, give --demand TIME,CLASS and --supply TIME,CLASS (demand=, supply=)."
)


def suggest_options(
    tables: Sequence[Table], sources: Sequence[object], given: ReadOptions, read: Callable[[ReadOptions], ArrivalLog]
) -> str:
    """`given` are the user's own options, and `read` tries others on the same sources."""
    samples = [[sample_of(column) for column in all_tidy_columns(table) if column.count()] for table in tables]
    lines = [_column_line(column) for columns in samples for column in columns[:_MOST_COLUMNS_SHOWN]]
    if lines:
        lines.insert(0, "Its columns, with some values of each:")
    guess = guess_for(samples)
    options = None if guess is None else _with_guess(given, guess)
    if guess is None or options is None or not _can_be_fitted(options, read):
        return "\n".join([*lines, _HOW_TO_NAME])
    paths = [str(source) for source in sources if is_path(source)]
    if len(paths) == len(sources):
        command = shlex.join(["gym-matching", "fit", *paths, "--out", _unused_file_name(), *_flags(options)])
        lines.append(f"If {guess.meaning}, this reads it. read_log has the same arguments.\n  {command}")
    else:
        arguments = ", ".join(f"{name}={value!r}" for name, value in options._asdict().items() if value is not None)
        lines.append(f"If {guess.meaning}, these arguments of read_log read it.\n  {arguments}")
    return "\n".join(lines)


def _column_line(column: ColumnSample) -> str:
    shown: list[str] = []
    for value in column.values[:_VALUES_SHOWN]:
        if len(", ".join(shown)) < _MOST_CHARACTERS_SHOWN:
            shown.append(repr(value[:_MOST_CHARACTERS_SHOWN]))
    return f"  {column.name!r}: {', '.join(shown)}"


def _with_guess(given: ReadOptions, guess: Guess) -> ReadOptions | None:
    """The guess fills in what the user has not named. None if the user named the columns of another layout."""
    if (given.demand or given.supply) and not guess.demand:
        return None
    return given._replace(
        columns=(guess.columns or {}) | (given.columns or {}) or None,
        sides=given.sides or guess.sides,
        demand=given.demand or guess.demand,
        supply=given.supply or guess.supply,
    )


def _can_be_fitted(options: ReadOptions, read: Callable[[ReadOptions], ArrivalLog]) -> bool:
    try:
        log = read(options)
    except ValueError:
        return False
    return bool(log.demand and log.supply and log.times[-1] > 0)


def _unused_file_name() -> str:
    names = itertools.chain(["market.toml"], (f"market-{number}.toml" for number in itertools.count(2)))
    return next(name for name in names if not Path(name).exists())


def _flags(options: ReadOptions) -> list[str]:
    flags = []
    for name, value in options._asdict().items():
        flag = "--" + name.replace("_", "-")
        if value is None:
            continue
        if isinstance(value, bool):
            flags.append(flag if value else "--month-first")  # No other option is stored when it is false.
        elif isinstance(value, dict):
            flags += [word for role, header in value.items() for word in ("--column", f"{role}={header}")]
        elif name == "where":
            flags += [word for condition in value for word in (flag, condition)]
        elif isinstance(value, tuple):
            flags += [flag, ",".join(f'"{word}"' if "," in word else word for word in value)]
        else:
            flags += [flag, value]
    return flags
