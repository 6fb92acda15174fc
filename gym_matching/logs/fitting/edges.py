"""The edges of a market with two sides, and their rewards: from a list or a matrix, or as placeholders."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from gym_matching.errors import ModelError
from gym_matching.logs.reading.headers import header_key
from gym_matching.logs.reading.opening import all_tidy_columns, open_table
from gym_matching.logs.reading.values import read_finite_numbers, read_names
from gym_matching.logs.sources import is_edge_rewards, is_path
from gym_matching.model.checks import MAX_EDGES
from gym_matching.model.log import positions_of
from gym_matching.support import Array, warn
from gym_matching.support.text import braces

Names: TypeAlias = tuple[str, ...]

NAMES_SHOWN = 4
"""A message lists at most this many classes."""
_LIST_HEADERS = "demand", "supply", "reward"
_HUBS = 5  # Where all pairs are too many, each class is joined to this many of the other side's commonest.


class Edges(NamedTuple):
    rewards: dict[Names, float]
    doubts: list[str]


class ListedEdge(NamedTuple):
    """An edge as the user wrote it."""

    demand: str
    supply: str
    reward: float  # NaN where none is given.


def read_edges(source: object, demand: Names, supply: Names, default_reward: float) -> Edges:
    """The edges of an `EdgeSource` that join classes of the log."""
    with errors_naming(source, "edges"):
        listed = _listed_edges(source, demand, supply)
        demand_indices = positions_of(tuple(edge.demand or "" for edge in listed), demand)
        supply_indices = positions_of(tuple(edge.supply or "" for edge in listed), supply)
        rewards: dict[Names, float] = {}
        unknown_class_of = {}
        for edge, demand_index, supply_index in zip(listed, demand_indices, supply_indices, strict=True):
            reward = default_reward if math.isnan(edge.reward) else float(edge.reward)
            if demand_index < 0:
                unknown_class_of[edge] = str(edge.demand)
            elif supply_index < 0:
                unknown_class_of[edge] = str(edge.supply)
            elif rewards.setdefault((demand[demand_index], supply[supply_index]), reward) != reward:
                raise ValueError(f"The edge {edge.demand}-{edge.supply} has two rewards. Keep one.")

        doubts = unknown_class_doubts(list(unknown_class_of.values()))
        without_reward = sum(math.isnan(edge.reward) for edge in listed)
        if 0 < without_reward < len(listed):
            doubts.append(
                f"{without_reward:,} edges have no reward where others have one, and get {default_reward:g}. "
                "--reward sets that."
            )
        return checked_edges(rewards, demand, supply, doubts)


def placeholder_edges(demand: Names, supply: Names, rates: Array, reward: float) -> Edges:
    """Join classes of the same name if at least half of the demand has such a partner, or else all pairs."""
    pairs = [(name, name) for name in demand if name in supply]
    if 2 * len(pairs) < len(demand):
        pairs = list(itertools.product(demand, supply))
    if len(pairs) > MAX_EDGES:
        demand_hubs = _commonest(demand, rates[: len(demand)])
        supply_hubs = _commonest(supply, rates[len(demand) :])
        pairs = [(first, second) for first, second in pairs if first in demand_hubs or second in supply_hubs]
    return Edges(dict.fromkeys(pairs, reward), doubts=[])


def _commonest(classes: Names, rates: Array) -> set[str]:
    return {classes[index] for index in np.argsort(-rates, kind="stable")[:_HUBS]}


def checked_edges(rewards: dict[Names, float], demand: Names, supply: Names, doubts: list[str]) -> Edges:
    """Raise if there is no edge, and add a doubt about the classes that have none."""
    if not rewards:
        raise ValueError(
            f"It joins none of the demand {braces(demand, NAMES_SHOWN)} to the supply {braces(supply, NAMES_SHOWN)}. "
            "Check its names."
        )
    joined_demand, joined_supply = map(set, zip(*rewards, strict=True))
    for side, classes, joined in ("demand", demand, joined_demand), ("supply", supply, joined_supply):
        if isolated := [name for name in classes if name not in joined]:
            doubts.append(
                f"The {side} {braces(isolated, NAMES_SHOWN)} has no edge, so it is never matched. "
                "Give it one, or name it with --missing (missing=) if it stands for no class."
            )
    return Edges(rewards, doubts)


def unknown_class_doubts(unknown_classes: list[str]) -> list[str]:
    """`unknown_classes` has one entry for each edge that was left out."""
    if not unknown_classes:
        return []
    names = braces(dict.fromkeys(unknown_classes), NAMES_SHOWN)
    return [f"Left out {len(unknown_classes):,} edges of classes that have no arrivals, {names}."]


@contextmanager
def errors_naming(source: object, argument: str) -> Iterator[None]:
    """Turn a `ValueError` into a `ModelError` that begins with the file's path, or else with the argument's name."""
    try:
        yield
    except ValueError as error:
        raise ModelError(f"{source if is_path(source) else argument}: {error}") from None


def read_columns(source: object, wanted: Sequence[str], classes: Names = ()) -> list[pl.Series]:
    """All columns of a table that are not empty. Unlike a log, such a table is refused if its rows are in doubt."""
    table = open_table(source, wanted)
    while table.doubts:  # About the encoding or the sheet.
        warn(f"{source}: {table.doubts.pop()}")
    for row in table.title_rows:
        if _count_known([cell.strip() for cell in row], classes) > 1:  # An edge was taken for a title.
            raise ValueError("Its rows differ in length, and it has no header. Begin it with demand,supply,reward.")
    columns = [column for column in all_tidy_columns(table, classes) if column.name or column.count()]
    if table.doubts:
        raise ValueError(table.doubts[0])
    if len(columns) < 2:
        raise ValueError("It has fewer than two columns. Check the file and its separators.")
    return columns


def _count_known(written: Sequence[str | None], classes: Names) -> int:
    return sum(index >= 0 for index in positions_of(tuple(name or "" for name in written), classes))


def _listed_edges(source: object, demand: Names, supply: Names) -> list[ListedEdge]:
    if is_edge_rewards(source):
        source = [(*pair, reward) for pair, reward in source.items()]
    if isinstance(source, list | tuple):
        if not all(isinstance(row, list | tuple) and len(row) in (2, 3) for row in source):
            raise ValueError("Give each edge as (demand, supply) or (demand, supply, reward).")
        return [
            ListedEdge(str(first), str(second), float(reward[0]) if reward else math.nan)
            for first, second, *reward in source
        ]
    if hasattr(source, "reset_index") and hasattr(source, "columns"):
        headers = [str(header) for header in source.columns]
        if _count_known(headers, demand + supply) == len(headers):  # A matrix of pandas names its rows in its index.
            source = source.reset_index()
    columns = read_columns(source, _LIST_HEADERS, demand + supply)
    if is_matrix(columns, demand, supply):
        return edges_of_matrix(columns, demand, supply)
    return _edges_of_list(columns, demand, supply)


def is_matrix(columns: list[pl.Series], demand: Names, supply: Names) -> bool:
    """Whether at least half of the headers after the first are classes, and the header is not itself an edge."""
    corner, *headers = (column.name for column in columns)
    if len(columns) <= len(_LIST_HEADERS) and _count_known([corner], demand) and _count_known(headers[:1], supply):
        return False
    known = max(_count_known(headers, demand), _count_known(headers, supply))
    return 2 * known >= min(len(headers), len(supply))


def edges_of_matrix(columns: list[pl.Series], demand: Names, supply: Names) -> list[ListedEdge]:
    """Rows are demand, unless the names or the corner show the opposite. An empty cell or a 0 is no edge."""
    labels, *reward_columns = columns
    column_names = read_names(pl.Series([column.name for column in reward_columns])).to_list()
    row_names = read_names(labels).to_list()
    known_as_is = _count_known(row_names, demand) + _count_known(column_names, supply)
    known_transposed = _count_known(row_names, supply) + _count_known(column_names, demand)
    if known_as_is == known_transposed:
        rows_are_supply = header_key(labels.name) == "supply"
    else:
        rows_are_supply = known_transposed > known_as_is

    rewards = np.nan_to_num(np.column_stack([read_finite_numbers(column) for column in reward_columns]))
    edges = []
    for row, column in zip(*np.nonzero(rewards), strict=True):
        if rows_are_supply:
            edges.append(ListedEdge(column_names[column], row_names[row], rewards[row, column]))
        else:
            edges.append(ListedEdge(row_names[row], column_names[column], rewards[row, column]))
    return edges


def _edges_of_list(columns: list[pl.Series], demand: Names, supply: Names) -> list[ListedEdge]:
    """The columns are found by their headers, or else taken in the order demand, supply, reward."""
    keys = [header_key(column.name) for column in columns]
    if "demand" in keys and "supply" in keys:
        if "reward" not in keys and len(keys) > 2:
            raise ValueError(f"It has the columns {', '.join(keys)}. Name one reward, or keep demand and supply alone.")
        columns = [columns[keys.index(key)] for key in _LIST_HEADERS if key in keys]
    elif len(columns) > len(_LIST_HEADERS):
        raise ValueError(
            "It is neither a matrix of the log's classes nor a list. Name its columns demand, supply and reward."
        )
    elif _count_known([columns[0].name], demand) or _count_known([columns[1].name], supply):
        columns = [_with_header_as_first_row(column) for column in columns]  # The file has no header.
    first, second, *third = columns
    rewards = read_finite_numbers(third[0]) if third else np.full(len(first), np.nan)
    return list(map(ListedEdge, read_names(first), read_names(second), rewards))


def _with_header_as_first_row(column: pl.Series) -> pl.Series:
    return pl.concat([pl.Series(column.name, [column.name or None], pl.String), column.cast(pl.String)])
