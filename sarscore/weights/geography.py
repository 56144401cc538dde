"""Links from places: nearest neighbours and distance bands."""

import numbers
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from sarscore.errors import SarscoreError, counted, some
from sarscore.io.cells import is_number, tidy_text
from sarscore.io.ids import sort_order
from sarscore.io.links.links import Links, check_size, from_pairs
from sarscore.io.tables.read import as_frame, column_of, unit_ids
from sarscore.weights.shapes import centroids

EARTH_RADIUS_KM = 6371.0088
_LONGITUDE = re.compile(r"(^|[_ .])(lon|long|lng|longitude)($|[_ .])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[_ .])(lat|latitude)($|[_ .])", re.IGNORECASE)
_ROUNDING = 1e-12  # relative slack, so that a pair exactly at the threshold is inside it


@dataclass
class Places:
    """The units' points: in their own coordinates or, if `on_sphere`, on the Earth in three dimensions.

    On the Earth, straight-line distances are in the same order as great-circle ones.
    """

    points: np.ndarray
    ids: pd.Index | None
    on_sphere: bool

    def links(self, rows: np.ndarray, columns: np.ndarray, power: float, directed: bool) -> Links:
        """Return links from `rows` to `columns` with weights distance^(−power), in km on the Earth."""
        values = None
        if power:
            distances = np.linalg.norm(self.points[rows] - self.points[columns], axis=1)
            if self.on_sphere:
                distances = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(distances / (2 * EARTH_RADIUS_KM), 1))
            if not distances.all():
                pair = np.array([rows[distances.argmin()], columns[distances.argmin()]])
                raise SarscoreError(
                    f"The units {some(pair if self.ids is None else self.ids[pair])} are at the same place, "
                    "so their inverse distance is infinite. Use power=0, or merge them."
                )
            values = distances**-power
        links = from_pairs(rows, columns, values, len(self.points), self.ids, directed)
        links.values_are_known = links.direction_is_known = True
        return links


def nearest(
    source: Any, k: int, coordinates: Sequence[str] | None, id: str | None, lonlat: bool | None, power: float
) -> Links:
    """Return links from each unit to its k nearest neighbours; see `Weights.knn`."""
    check_number("power", power)
    places = places_of(source, coordinates, id, lonlat)
    n = len(places.points)
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 0 < k < n:
        raise SarscoreError(
            f"k must be a whole number from 1 to {n - 1:,}, one less than the units, not {k!r}."
        )
    check_size(n, n * int(k), f"k={k} for {n:,} units")
    # Building the tree in the order of the ids makes ties fall the same way whatever the rows' order.
    order = np.arange(n) if places.ids is None else sort_order(places.ids)
    points = places.points[order]
    tree = scipy.spatial.KDTree(points)
    nearby = tree.indices  # queries in the tree's own order stay in cache
    distances, found = tree.query(points[nearby], min(k + 2, n))
    # Among coincident points, a unit need not be its own first match.
    others = np.argsort(found == nearby[:, None], axis=1, kind="stable")[:, :-1]
    distances, found = np.take_along_axis(distances, others, 1), np.take_along_axis(found, others, 1)
    links = places.links(np.repeat(order[nearby], k), order[found[:, :k]].ravel(), power, directed=True)
    if k < n - 1:
        tied = np.sort(order[nearby[distances[:, k] <= distances[:, k - 1] * (1 + _ROUNDING)]])
        if len(tied):
            links.warnings.append(
                f"For {counted(len(tied), 'unit')} ({links.name(tied)}), a unit left out is as near as the "
                f"last of the {k} chosen. Ties were broken arbitrarily; a distance band treats them alike."
            )
    return links


def within(
    source: Any,
    threshold: float,
    coordinates: Sequence[str] | None,
    id: str | None,
    lonlat: bool | None,
    power: float,
) -> Links:
    """Return links between all units at most `threshold` apart; see `Weights.distance_band`."""
    check_number("threshold", threshold)
    check_number("power", power)
    places = places_of(source, coordinates, id, lonlat)
    n, radius = len(places.points), threshold * (1 + _ROUNDING)
    if places.on_sphere:
        radius = (
            2 * EARTH_RADIUS_KM * np.sin(min(threshold / (2 * EARTH_RADIUS_KM), np.pi / 2)) * (1 + _ROUNDING)
        )
    tree = scipy.spatial.KDTree(places.points)
    # Evenly spaced leaves of the tree estimate the number of links before any is stored.
    sample = scipy.spatial.KDTree(places.points[tree.indices[:: max(n // 1000, 1)]])
    check_size(n, sample.count_neighbors(tree, radius) / sample.n * n - n, f"A band of {threshold:g}")
    pairs = tree.query_pairs(radius, output_type="ndarray")
    if not len(pairs):
        least = tree.query(places.points, 2)[0][:, 1]
        raise SarscoreError(
            f"No two units are within {threshold:g}{' km' if places.on_sphere else ''} of each other. The "
            f"nearest pair is {least.min():.4g} apart, and about {least.max():.4g} gives every unit a "
            "neighbour."
        )
    return places.links(pairs[:, 0], pairs[:, 1], power, directed=False)


def check_number(option: str, value: Any) -> None:
    """Raise unless the option's value is a real number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise SarscoreError(f"{option} must be a number that is not negative, not {value!r}.")


def places_of(source: Any, coordinates: Sequence[str] | None, id: str | None, lonlat: bool | None) -> Places:
    """Return the points and ids of a table, a map or an array of coordinates, after checking them."""
    if lonlat not in (None, True, False):
        raise SarscoreError(f"lonlat must be True or False, not {lonlat!r}.")
    if not isinstance(source, str | os.PathLike | dict) and not hasattr(source, "columns"):
        array = np.asarray(source.detach().cpu() if hasattr(source, "detach") else source)
        if array.ndim != 2:
            raise SarscoreError(
                f"Coordinates need one row per unit and one column per axis, not shape {array.shape}."
            )
        coordinates = [str(axis) for axis in range(array.shape[1])]
        source = pd.DataFrame(array, columns=coordinates)
    table = as_frame(source)
    ids = unit_ids(table, id)
    if coordinates is None:
        points, lonlat = centroids(table, lonlat)
    else:
        points, lonlat = _coordinates(table, coordinates, lonlat)
    lost = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(lost):
        raise SarscoreError(
            f"The place of {counted(len(lost), 'unit')} ({some(lost if ids is None else ids[lost])}) is "
            "missing. Remove those rows before building the weights."
        )
    if len(points) < 2:
        raise SarscoreError("Weights need at least two units.")
    if lonlat and not _could_be_degrees(points):
        raise SarscoreError(
            "With lonlat=True, the coordinates must be longitude (−180 to 360) and then latitude (−90 to "
            f"90), but they reach {some(np.abs(points).max(axis=0))}. Swap them, or pass lonlat=False if "
            "they are projected."
        )
    return Places(_on_earth(points) if lonlat else points, ids, bool(lonlat))


def _could_be_degrees(points: np.ndarray) -> bool:
    return points.shape[1] == 2 and not (np.abs(points) > (360, 90)).any()


def _coordinates(table: pd.DataFrame, names: Sequence[str], lonlat: bool | None) -> tuple[np.ndarray, bool]:
    """Return the (n, axes) coordinates, and whether they are degrees, in which case longitude is first."""
    if isinstance(names, str) or not len(names):
        raise SarscoreError(f'coordinates must list columns, as in ["x", "y"], not {names!r}.')
    axes = []
    for name in names:
        column = column_of(table, name, "coordinates")
        column = tidy_text(column) if column.dtype.kind == "O" else column
        if column.dtype.kind not in "iuf":
            words = [text for text in column.dropna().astype(str).unique() if not is_number(text)]
            raise SarscoreError(f"The coordinate {name!r} must hold numbers, not {some(words or column)}.")
        axes.append(column.to_numpy(np.float64, na_value=np.nan))
    points = np.column_stack(axes)
    if len(names) == 2 and lonlat is not False:
        if lonlat and _LATITUDE.search(names[0]) and _LONGITUDE.search(names[1]):
            raise SarscoreError(f"Longitude comes first: pass coordinates={[names[1], names[0]]}.")
        named = any(map(_LATITUDE.search, names)) and any(map(_LONGITUDE.search, names))
        if lonlat is None and named and (_could_be_degrees(points) or _could_be_degrees(points[:, ::-1])):
            return (points[:, ::-1] if _LATITUDE.search(names[0]) else points), True
    return points, bool(lonlat)


def _on_earth(degrees: np.ndarray) -> np.ndarray:
    """Return (n, 3) points in km from the Earth's centre, from (n, 2) longitudes and latitudes."""
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return EARTH_RADIUS_KM * np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    )
