"""Who can be matched, and for what reward: from a table, from coordinates and a radius, or as a placeholder."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from gym_matching.errors import ModelError
from gym_matching.logs.reading.headers import key_of
from gym_matching.logs.reading.opening import is_path, open_table, tidy_columns
from gym_matching.logs.reading.values import finite_numbers, names, refusal
from gym_matching.model.checks import MAX_EDGES, check_size
from gym_matching.model.log import places_of
from gym_matching.support import Array
from gym_matching.support.text import braces

Names = tuple[str, ...]
_EARTH_KM = 6_371.0
_HUBS = 5
_AXES = {
    "x": "x",
    "y": "y",
    "lat": "latitude",
    "latitude": "latitude",
    "lon": "longitude",
    "lng": "longitude",
    "long": "longitude",
    "longitude": "longitude",
}


class Edges(NamedTuple):
    rewards: dict[tuple[str, ...], float]
    doubts: list[str]


class _Row(NamedTuple):
    demand: str
    supply: str
    reward: float  # NaN where none is given.


@contextmanager
def blaming(source: Any, what: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ModelError(f"{source if is_path(source) else what}: {error}") from None


def columns_of(source: Any, wanted: Sequence[str], classes: Names = ()) -> list[pl.Series]:
    table = open_table(source, wanted)
    for doubt in table.doubts:
        raise ValueError(doubt)
    if any(_known([cell.strip() for cell in row], classes) > 1 for row in table.above):
        raise ValueError("Its rows differ in length, and it has no header. Begin it with demand,supply,reward.")
    found = tidy_columns(table, range(len(table.headers))).values() if table.headers else ()
    if len(columns := [column for column in found if column.name or column.count()]) < 2:
        raise ValueError("It has fewer than two columns. Check the file and its separators.")
    return columns


def _known(written: Sequence[str | None], known: Names) -> int:
    return sum(place >= 0 for place in places_of(tuple(name or "" for name in written), known))


def of_matrix(columns: list[pl.Series], demand: Names, supply: Names) -> list[_Row]:
    """Rows are demand, unless the names or the corner show the opposite. An empty cell or a 0 is no edge."""
    heads = names(pl.Series([column.name for column in columns[1:]])).to_list()
    labels = names(columns[0]).to_list()
    as_usual = _known(labels, demand) + _known(heads, supply)
    turned = _known(labels, supply) + _known(heads, demand)
    turn = turned > as_usual or (turned == as_usual and key_of(columns[0].name) == "supply")
    cells = np.nan_to_num(np.column_stack([finite_numbers(column) for column in columns[1:]]))
    return [
        _Row(*((heads[k], labels[row]) if turn else (labels[row], heads[k])), cells[row, k])
        for row, k in zip(*np.nonzero(cells), strict=True)
    ]


def _of_list(columns: list[pl.Series], demand: Names, supply: Names) -> list[_Row]:
    keys = [key_of(column.name) for column in columns]
    if {"demand", "supply"} <= set(keys):
        if "reward" not in keys and len(keys) > 2:
            raise ValueError(f"It has the columns {', '.join(keys)}. Name one reward, or keep demand and supply alone.")
        columns = [columns[keys.index(key)] for key in ("demand", "supply", "reward") if key in keys]
    elif len(columns) > 3:
        raise ValueError(
            "It is neither a matrix of the log's classes nor a list. Name its columns demand, supply and reward."
        )
    elif _known([columns[0].name], demand) or _known([columns[1].name], supply):  # It has no header.
        columns = [
            pl.concat([pl.Series(each.name, [each.name or None], pl.String), each.cast(pl.String)]) for each in columns
        ]
    rewards = finite_numbers(columns[2]) if columns[2:] else np.full(len(columns[0]), np.nan)
    return list(map(_Row, names(columns[0]), names(columns[1]), rewards))


def is_matrix(columns: list[pl.Series], demand: Names, supply: Names) -> bool:
    heads = [column.name for column in columns[1:]]
    headerless = len(columns) <= 3 and _known([columns[0].name], demand) and _known(heads[:1], supply)
    return 2 * max(_known(heads, demand), _known(heads, supply)) >= min(len(heads), len(supply)) and not headerless


def _rows(source: Any, demand: Names, supply: Names) -> list[_Row]:
    if isinstance(source, Mapping) and all(isinstance(key, tuple) for key in source):
        source = [(*pair, reward) for pair, reward in source.items()]
    if isinstance(source, list | tuple):
        if not all(isinstance(row, list | tuple) and len(row) in (2, 3) for row in source):
            raise ValueError("Give each edge as (demand, supply) or (demand, supply, reward).")
        return [_Row(str(row[0]), str(row[1]), float(row[2]) if row[2:] else math.nan) for row in source]
    if hasattr(source, "reset_index") and _known(list(map(str, source.columns)), demand + supply) == len(
        source.columns
    ):
        source = source.reset_index()  # A matrix of pandas has its rows' names there.
    columns = columns_of(source, ["demand", "supply", "reward"], demand + supply)
    return (of_matrix if is_matrix(columns, demand, supply) else _of_list)(columns, demand, supply)


def _checked(rewards: dict[tuple[str, ...], float], demand: Names, supply: Names, doubts: list[str]) -> Edges:
    if not rewards:
        raise ValueError(
            f"It joins none of the demand {braces(demand, 4)} to the supply {braces(supply, 4)}. Check its names."
        )
    for side, (kind, known) in enumerate((("demand", demand), ("supply", supply))):
        joined = {pair[side] for pair in rewards}
        if alone := [name for name in known if name not in joined]:
            doubts.append(f"The {kind} {braces(alone, 4)} has no edge, so it is never matched.")
    return Edges(rewards, doubts)


def from_table(source: Any, demand: Names, supply: Names, reward: float) -> Edges:
    """A list of pairs or a matrix. `reward` serves a pair that has none."""
    with blaming(source, "edges"):
        rows = _rows(source, demand, supply)
        unknown = {}
        rewards: dict[tuple[str, ...], float] = {}
        firsts = places_of(tuple(row.demand or "" for row in rows), demand)
        seconds = places_of(tuple(row.supply or "" for row in rows), supply)
        for row, first, second in zip(rows, firsts, seconds, strict=True):
            own = reward if math.isnan(row.reward) else float(row.reward)
            if first < 0 or second < 0:
                unknown[row] = str(row.demand if first < 0 else row.supply)
            elif rewards.setdefault((demand[first], supply[second]), own) != own:
                raise ValueError(f"The edge {row.demand}-{row.supply} has two rewards. Keep one.")
        lacking = braces(dict.fromkeys(unknown.values()), 4)
        doubts = [f"Left out {len(unknown):,} edges of classes that have no arrivals, {lacking}."] * bool(unknown)
        if 0 < (bare := sum(math.isnan(row.reward) for row in rows)) < len(rows):
            doubts.append(
                f"{bare:,} edges have no reward where others have one, and get {reward:g}. --reward sets that."
            )
        return _checked(rewards, demand, supply, doubts)


def _points(source: Any) -> tuple[Names, Array, bool]:
    """The classes, where they are, and whether that is on the Earth."""
    if isinstance(source, Mapping) and all(
        np.shape(place) == (2,) and np.asarray(place).dtype.kind in "iuf" for place in source.values()
    ):
        source = {"class": list(source), "x": [x for x, _ in source.values()], "y": [y for _, y in source.values()]}
    columns = columns_of(source, list(_AXES))
    axes = {_AXES[key]: column for column in columns if (key := key_of(column.name)) in _AXES}
    others = [column for column in columns if key_of(column.name) not in _AXES]
    on_earth = {"latitude", "longitude"} <= axes.keys()
    if not others or not (on_earth or {"x", "y"} <= axes.keys()):
        raise ValueError("It needs a column of classes, and either x and y or latitude and longitude.")
    labels = names(next((column for column in others if key_of(column.name) == "class"), others[0]))
    if (repeated := labels.is_duplicated() & labels.is_not_null()).any():
        raise refusal(labels, repeated.to_numpy(), "is repeated. Give each class one place.")
    points = np.column_stack([finite_numbers(axes[axis]) for axis in (("latitude", "longitude") if on_earth else "xy")])
    placed = labels.is_not_null().to_numpy() & ~np.isnan(points).any(axis=1)
    if on_earth:
        if (beyond := abs(points[:, 0]) > 90).any():
            raise refusal(axes["latitude"], beyond, "is no latitude. Give degrees, from -90 to 90.")
        north, east = np.radians(points.T)
        points = _EARTH_KM * np.column_stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )
    return tuple(labels.filter(placed)), points[placed], on_earth


def within_radius(
    source: Any, demand: Names, supply: Names, radius: float, reward: float, distance_cost: float
) -> Edges:
    """Distances on the Earth are in kilometres, along its surface."""
    with blaming(source, "coordinates"):
        labels, points, on_earth = _points(source)
        reach = 2 * _EARTH_KM * math.sin(min(radius / (2 * _EARTH_KM), math.pi / 2)) if on_earth else radius
        riders, cars = (
            [(name, place) for name, place in zip(side, places_of(side, labels), strict=True) if place >= 0]
            for side in (demand, supply)
        )
        tree = KDTree(points[[place for _, place in cars]])
        rewards: dict[tuple[str, ...], float] = {}
        for rider, place in riders:
            for near in sorted(tree.query_ball_point(points[place], reach * (1 + 1e-9))):
                car, other = cars[near]
                distance = math.dist(points[place], points[other])
                distance = 2 * _EARTH_KM * math.asin(min(distance / (2 * _EARTH_KM), 1)) if on_earth else distance
                rewards[rider, car] = float(f"{reward - distance_cost * distance:.6g}")
            check_size(len(demand + supply), len(rewards))
        unplaced = [name for name in dict.fromkeys(demand + supply) if name not in labels]
        return _checked(
            rewards, demand, supply, [f"No coordinates are given for {braces(unplaced, 4)}."] * bool(unplaced)
        )


def placeholders(demand: Names, supply: Names, rates: Array, reward: float) -> Edges:
    """Between classes of one name, or else between all. Where those are too many, to each side's commonest."""
    pairs = [(name, name) for name in demand if name in supply]
    if 2 * len(pairs) < len(demand):
        pairs = list(itertools.product(demand, supply))
    if len(pairs) > MAX_EDGES:
        by_side = zip((demand, supply), np.split(rates, [len(demand)]), strict=True)
        riders, cars = ({side[i] for i in np.argsort(-own, kind="stable")[:_HUBS]} for side, own in by_side)
        pairs = [(rider, car) for rider, car in pairs if rider in riders or car in cars]
    return Edges(dict.fromkeys(pairs, reward), [])
