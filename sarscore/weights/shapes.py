"""A map's shapes and centroids, allowing for longitude's unit and its jump at the antimeridian."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, import_extra


def shapes_of(table: pd.DataFrame, otherwise: str = "") -> tuple[np.ndarray, float | None]:
    """Return a map's shapes, and a full turn in its unit (360 degrees or 400 grads), or None if projected.

    `otherwise` adds advice to the error for a table with no geometry.
    """
    if not any(dtype.name == "geometry" for dtype in table.dtypes):
        raise SarscoreError(
            f"The table has no geometry. Give a shapefile, GeoPackage, GeoJSON or GeoDataFrame{otherwise}."
        )
    geometry = table.geometry.array
    if geometry.crs is None or not geometry.crs.is_geographic:
        return np.asarray(geometry), None
    return np.asarray(geometry), round(2 * math.pi / geometry.crs.axis_info[0].unit_conversion_factor, 9)


def in_one_piece(shapely: Any, shapes: np.ndarray, turn: float) -> np.ndarray:
    """Return the shapes, with those that cross the antimeridian joined up on one side of it."""
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for at in np.flatnonzero(east - west > turn / 2):
        points = shapely.get_coordinates(shapes[at])
        points[:, 0] -= turn * np.rint((points[:, 0] - points[0, 0]) / turn)
        if 0 < np.ptp(points[:, 0]) <= turn / 2:  # what is still wider, like Antarctica, really is wide
            shapes[at] = shapely.set_coordinates(shapely.force_2d(shapes[at]), points)
    return shapes


def centroids(table: pd.DataFrame, lonlat: bool | None = None) -> tuple[np.ndarray, bool]:
    """Return the (n, 2) centroids, NaN for a shape with none, and whether they are in degrees.

    With lonlat=None, the map's coordinate system says whether they are.
    """
    shapes, turn = shapes_of(table, ', or name the columns, as in coordinates=["x", "y"]')
    shapely = import_extra("shapely", "geo", "Weights from a map")
    if lonlat is False or not (lonlat or turn):
        return shapely.bounds(shapely.centroid(shapes))[:, :2], False
    if turn is None and np.nanmax(np.abs(shapely.bounds(shapes)), initial=0) > 360:
        return shapely.bounds(shapely.centroid(shapes))[:, :2], True  # for the caller to refuse
    turn = turn or 360
    points = shapely.bounds(shapely.centroid(in_one_piece(shapely, shapes, turn)))[:, :2] * (360 / turn)
    points[:, 0] += 360 * ((points[:, 0] < -180).astype(int) - (points[:, 0] > 360))
    return points, True
