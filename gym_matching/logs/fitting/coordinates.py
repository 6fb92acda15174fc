"""Edges between the classes that lie within a radius of each other, in the plane or on the Earth."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gym_matching.logs.fitting.edges import NAMES_SHOWN, Edges, Names, checked_edges, errors_naming, read_columns
from gym_matching.logs.fitting.settings import rounded
from gym_matching.logs.reading.headers import header_key
from gym_matching.logs.reading.values import bad_value_error, read_finite_numbers, read_names
from gym_matching.model.checks import check_size
from gym_matching.model.log import positions_of
from gym_matching.support import Array
from gym_matching.support.text import braces

_EARTH_RADIUS_KM = 6_371.0
_EARTH_DIAMETER_KM = 2 * _EARTH_RADIUS_KM
_RADIUS_SLACK = 1 + 1e-9  # Two classes at exactly the radius get an edge, in spite of rounding.
_AXIS_OF_HEADER = {
    "x": "x",
    "y": "y",
    "lat": "latitude",
    "latitude": "latitude",
    "lon": "longitude",
    "lng": "longitude",
    "long": "longitude",
    "longitude": "longitude",
}


class _Locations(NamedTuple):
    classes: Names
    points: Array  # On the Earth they have three dimensions, so that a k-d tree can find their neighbours.
    on_earth: bool

    def of(self, classes: Names) -> dict[str, int]:
        """The row of `points` for each of these classes that has one."""
        rows = positions_of(classes, self.classes)
        return {name: row for name, row in zip(classes, rows, strict=True) if row >= 0}

    def distance(self, row: int, other: int) -> float:
        """On the Earth, in kilometres along its surface."""
        straight = math.dist(self.points[row], self.points[other])
        if not self.on_earth:
            return straight
        return _EARTH_DIAMETER_KM * math.asin(min(straight / _EARTH_DIAMETER_KM, 1))

    def straight_length(self, distance: float) -> float:
        """The length of the straight line between two points at this `distance`."""
        if not self.on_earth:
            return distance
        return _EARTH_DIAMETER_KM * math.sin(min(distance / _EARTH_DIAMETER_KM, math.pi / 2))


def edges_within_radius(
    source: object, demand: Names, supply: Names, radius: float, reward: float, distance_cost: float
) -> Edges:
    """The edges of a `CoordinateSource`. Each has `reward`, less `distance_cost` for each unit of its length."""
    with errors_naming(source, "coordinates"):
        locations = _read_locations(source, demand + supply)
        reach = locations.straight_length(radius) * _RADIUS_SLACK
        located_supply = list(locations.of(supply).items())
        tree = KDTree(locations.points[[row for _, row in located_supply]])
        rewards: dict[Names, float] = {}
        for demand_class, demand_row in locations.of(demand).items():
            for neighbour in sorted(tree.query_ball_point(locations.points[demand_row], reach)):
                supply_class, supply_row = located_supply[neighbour]
                distance = locations.distance(demand_row, supply_row)
                rewards[demand_class, supply_class] = rounded(reward - distance_cost * distance)
            check_size(len(demand + supply), len(rewards))  # Stop early if the radius is far too large.
        doubts = []
        if missing := [name for name in dict.fromkeys(demand + supply) if name not in locations.classes]:
            doubts.append(f"No coordinates are given for {braces(missing, NAMES_SHOWN)}.")
        return checked_edges(rewards, demand, supply, doubts)


def _is_point(value: object) -> bool:
    array = np.asarray(value)
    return array.shape == (2,) and array.dtype.kind in "iuf"


def _read_locations(source: object, known: Names) -> _Locations:
    if isinstance(source, Mapping) and all(map(_is_point, source.values())):
        source = {"class": list(source), "x": [x for x, _ in source.values()], "y": [y for _, y in source.values()]}
    axes = {}
    others = []
    for column in read_columns(source, list(_AXIS_OF_HEADER), known):
        if axis := _AXIS_OF_HEADER.get(header_key(column.name)):
            axes[axis] = column
        else:
            others.append(column)
    on_earth = "latitude" in axes and "longitude" in axes
    needed = ("latitude", "longitude") if on_earth else ("x", "y")
    if not others or not all(axis in axes for axis in needed):
        raise ValueError("It needs a column of classes, and either x and y or latitude and longitude.")

    classes = read_names(next((column for column in others if header_key(column.name) == "class"), others[0]))
    if (repeated := classes.is_duplicated() & classes.is_not_null()).any():
        raise bad_value_error(classes, repeated.to_numpy(), "is repeated. Give each class one place.")
    points = np.column_stack([read_finite_numbers(axes[axis]) for axis in needed])
    complete = classes.is_not_null().to_numpy() & ~np.isnan(points).any(axis=1)
    if on_earth:
        if (beyond_poles := abs(points[:, 0]) > 90).any():
            raise bad_value_error(axes["latitude"], beyond_poles, "is no latitude. Give degrees, from -90 to 90.")
        latitude, longitude = np.radians(points.T)
        on_unit_sphere = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        points = _EARTH_RADIUS_KM * np.column_stack(on_unit_sphere)
    return _Locations(tuple(classes.filter(complete)), points[complete], on_earth)
