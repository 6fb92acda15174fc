"""The edges of a market without sides. Such an edge joins any number of classes, and their order means nothing."""

import itertools
import math
from collections.abc import Iterable
from typing import TypeAlias

from gym_matching.logs.fitting.edges import (
    NAMES_SHOWN,
    Edges,
    Names,
    edges_of_matrix,
    errors_naming,
    is_matrix,
    read_columns,
    unknown_class_doubts,
)
from gym_matching.logs.reading.headers import header_key
from gym_matching.logs.reading.values import read_finite_numbers, read_names
from gym_matching.logs.sources import is_edge_rewards
from gym_matching.model.checks import MAX_EDGES
from gym_matching.model.log import positions_of
from gym_matching.support.text import braces

ListedEdges: TypeAlias = Iterable[tuple[Names, float]]
"""Each edge's classes as the user wrote them, with its reward or NaN."""


def read_unsided_edges(source: object, classes: Names, default_reward: float) -> Edges:
    """The edges of an `EdgeSource` that join classes of the log."""
    with errors_naming(source, "edges"):
        return unsided_edges(_listed_edges(source, classes), classes, default_reward, doubts=[])


def unsided_edges(listed: ListedEdges, classes: Names, default_reward: float, doubts: list[str]) -> Edges:
    """Sort each edge's classes, merge repeated edges, and leave out those with an unknown class."""
    rewards: dict[Names, float] = {}
    unknown_classes = []
    for members, given_reward in listed:
        indices = positions_of(members, classes)
        if -1 in indices:
            unknown_classes.append(members[indices.index(-1)])
            continue
        edge = tuple(classes[index] for index in sorted(indices))
        reward = default_reward if math.isnan(given_reward) else float(given_reward)
        if rewards.setdefault(edge, reward) != reward:
            raise ValueError(f"The edge {members} has two rewards. Keep one.")
    if not rewards:
        raise ValueError(f"It joins none of the classes {braces(classes, NAMES_SHOWN)}. Check its names.")
    return Edges(rewards, doubts + unknown_class_doubts(unknown_classes))


def placeholder_unsided_edges(classes: Names, reward: float) -> Edges:
    """Join every pair of classes or, where those are too many, each class to itself."""
    pairs = list(itertools.combinations_with_replacement(classes, 2))
    if len(pairs) > MAX_EDGES:
        pairs = [(name, name) for name in classes]
    return Edges(dict.fromkeys(pairs, reward), doubts=[])


def _listed_edges(source: object, classes: Names) -> ListedEdges:
    """In a table that is not a matrix, each cell outside the column `reward` holds a class or is empty."""
    if is_edge_rewards(source):
        return source.items()
    if isinstance(source, list | tuple):
        return [(tuple(edge), math.nan) for edge in source]
    columns = read_columns(source, ["reward"], classes)
    reward_columns = [column for column in columns if header_key(column.name) == "reward"]
    class_columns = [column for column in columns if header_key(column.name) != "reward"]
    if reward_columns:
        rewards = read_finite_numbers(reward_columns[0]).tolist()
    else:
        (corner_index,) = positions_of((columns[0].name,), classes)
        if corner_index >= 0:
            raise ValueError("Its first row is an edge. Give it a header, such as first,second,third,reward.")
        if is_matrix(columns, classes, classes):
            return [((edge.demand, edge.supply), edge.reward) for edge in edges_of_matrix(columns, classes, classes)]
        rewards = [math.nan] * len(columns[0])
    rows = zip(*map(read_names, class_columns), strict=True)
    edges = [tuple(name for name in row if name) for row in rows]
    return zip(edges, rewards, strict=False)
