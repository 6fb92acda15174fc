"""The edges of a market with no sides, in which the order of an edge's classes means nothing."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

from gym_matching.logs.fitting.edges import Edges, Names, blaming, columns_of, is_matrix, of_matrix
from gym_matching.logs.reading.headers import key_of
from gym_matching.logs.reading.values import finite_numbers, names
from gym_matching.model.checks import MAX_EDGES
from gym_matching.model.log import places_of
from gym_matching.support.text import braces

Listed = Iterable[tuple[tuple[str, ...], float]]


def _listed(source: Any, classes: Names) -> Listed:
    """In a table, every column but `reward` holds a class, or nothing."""
    if isinstance(source, Mapping) and all(isinstance(key, tuple) for key in source):
        return source.items()
    if isinstance(source, list | tuple):
        return [(tuple(edge), math.nan) for edge in source]
    columns = columns_of(source, ["reward"], classes)
    members = [column for column in columns if key_of(column.name) != "reward"]
    if len(members) == len(columns) and max(places_of((columns[0].name,), classes)) >= 0:
        raise ValueError("Its first row is an edge. Give it a header, such as first,second,third,reward.")
    if len(members) == len(columns) and is_matrix(columns, classes, classes):
        return [((row.demand, row.supply), row.reward) for row in of_matrix(columns, classes, classes)]
    paid = [finite_numbers(column) for column in columns if key_of(column.name) == "reward"]
    rows = (tuple(filter(None, row)) for row in zip(*map(names, members), strict=True))
    return zip(rows, paid[0].tolist() if paid else itertools.repeat(math.nan), strict=False)


def unordered(listed: Listed, classes: Names, reward: float, doubts: list[str]) -> Edges:
    rewards: dict[tuple[str, ...], float] = {}
    unknown = []
    for members, given in listed:
        places = places_of(members, classes)
        own = reward if math.isnan(given) else float(given)
        if -1 in places:
            unknown.append(members[places.index(-1)])
        elif rewards.setdefault(tuple(classes[place] for place in sorted(places)), own) != own:
            raise ValueError(f"The edge {members} has two rewards. Keep one.")
    if not rewards:
        raise ValueError(f"It joins none of the classes {braces(classes, 4)}. Check its names.")
    lacking = braces(dict.fromkeys(unknown), 4)
    doubts = doubts + [f"Left out {len(unknown):,} edges of classes that have no arrivals, {lacking}."] * bool(unknown)
    return Edges(rewards, doubts)


def from_table(source: Any, classes: Names, reward: float) -> Edges:
    with blaming(source, "edges"):
        return unordered(_listed(source, classes), classes, reward, [])


def placeholders(classes: Names, reward: float) -> Edges:
    """Every pair, or where those are too many, two of each class."""
    pairs = list(itertools.combinations_with_replacement(classes, 2))
    return Edges(dict.fromkeys(pairs if len(pairs) <= MAX_EDGES else zip(classes, classes, strict=True), reward), [])
