"""Maps of one value per unit, on polygons or at points. geopandas would draw them through pyplot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sarscore.errors import SarscoreError, import_extra
from sarscore.io.tables.read import as_frame, column_of
from sarscore.report.numbers import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection

_NO_VALUE, _SOURCE = "#a6a6a6", "#f0e442"  # the colours of places with no value, and of a spillover's source
_MIN_VALUES_TO_CLIP = 200
_MAX_VECTOR_SHAPES = 5_000


@dataclass(frozen=True)
class Layer:
    """The values to map, with one entry for each row of a `MapGeometry`."""

    title: str
    values: np.ndarray  # NaN for a place that the fit has no value for
    sources: np.ndarray | None  # True where a spillover starts; None in other maps
    hidden: np.ndarray  # True for the places not to draw at all


@dataclass(frozen=True)
class MapGeometry:
    """The places on a map: n shapes or an (n, 2) array of points, and the table that identifies them."""

    table: pd.DataFrame
    shapes: np.ndarray
    in_degrees: bool
    follows_the_table: bool  # given with no columns, so matched to the data by index or order
    is_array: bool = False

    @classmethod
    def of(cls, geometry: Any, coordinates: Sequence[str] | None) -> "MapGeometry":
        """Return the places in a map, a Series of shapes, an (n, 2) array, or a table's `coordinates`."""
        if geometry is None:
            raise SarscoreError(
                "A map needs geometry=: a GeoDataFrame or the path of a map, a table together with "
                'coordinates=["x", "y"], or an array with two columns.'
            )
        if isinstance(geometry, np.ndarray | list):
            points = pd.DataFrame(geometry)
            if points.shape[1] != 2:
                raise SarscoreError(f"An array of points needs two columns, not the shape {points.shape}.")
            return cls(points, _points(points), False, True, True)
        is_bare = isinstance(geometry, pd.Series)
        table = geometry.to_frame("geometry") if is_bare else as_frame(geometry)
        if coordinates is not None:
            if isinstance(coordinates, str) or len(coordinates) != 2:
                raise SarscoreError(
                    f'coordinates must name two columns, as in ["x", "y"], not {coordinates!r}.'
                )
            points = pd.concat([column_of(table, name, "coordinates") for name in coordinates], axis=1)
            return cls(table, _points(points), "lat" in coordinates[1].lower(), False)
        shapes = [column.array for _, column in table.items() if column.dtype.name == "geometry"]
        if not shapes:
            raise SarscoreError(
                'The table has no geometry. Name two of its columns, as in coordinates=["x", "y"].'
            )
        active = table.geometry.array if hasattr(table, "crs") else shapes[0]
        return cls(table, np.asarray(active), active.crs is not None and active.crs.is_geographic, is_bare)


def draw_map(axes: "Axes", places: MapGeometry, layer: Layer) -> float:
    """Draw the layer and its colour bar, and return the figure height in inches that suits the map."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    shown = ~layer.hidden
    given = layer.values[shown]
    sources = np.zeros(len(given), bool) if layer.sources is None else layer.sources[shown]
    values = np.where(sources, np.nan, given)  # a source's own change would swamp the scale
    norm, colours, extend = _scale(values[np.isfinite(values)], is_spillover=layer.sources is not None)
    shapes = _drawable(places.shapes[shown])
    marks = _marks(axes, shapes, len(shapes))
    marks.set(
        array=np.ma.masked_invalid(values), cmap=colormaps[colours].with_extremes(bad=_NO_VALUE), norm=norm
    )
    marks.set_rasterized(len(values) > _MAX_VECTOR_SHAPES)
    if sources.any():
        _marks(axes, shapes[sources], 1).set(facecolor=_SOURCE)
    keys = [Patch(color=_NO_VALUE, label="no value")] if np.isnan(given).any() else []
    if sources.any():
        keys.append(Patch(color=_SOURCE, label=f"source, where it is {number(given[sources].mean())}"))
    if keys:
        axes.legend(
            handles=keys, loc="upper left", bbox_to_anchor=(0, 0), ncols=2, frameon=False, borderpad=0
        )
    axes.autoscale_view()
    axes.margins(0.02)
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    aspect = 1 / math.cos(math.radians(min(abs(bottom + top) / 2, 80))) if places.in_degrees else 1.0
    axes.set_aspect(aspect)
    axes.set_axis_off()
    bar = axes.figure.colorbar(marks, ax=axes, shrink=0.75, extend=extend, format="{x:.3g}")
    bar.outline.set_visible(False)
    if layer.sources is not None:
        reach = max(abs(norm.vmin), abs(norm.vmax))
        ticks = [sign * 10.0 ** (math.floor(math.log10(reach)) - k) for sign in (-1, 1) for k in range(3)]
        bar.set_ticks([tick for tick in (*ticks, 0) if norm.vmin <= tick <= norm.vmax])
        bar.minorticks_off()
    return float(np.clip(6 * aspect * (top - bottom) / (right - left), 2.2, 6.5)) + 0.7


def _points(columns: pd.DataFrame) -> np.ndarray:
    try:
        return columns.to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise SarscoreError(f"The coordinates must be numbers ({error}).") from error


def _drawable(shapes: np.ndarray) -> np.ndarray:
    """Return polygons or an array of points unchanged, and other shapes as their (n, 2) centroids."""
    if shapes.ndim == 2:
        return shapes
    shapely = import_extra("shapely", "geo", "A map")
    if np.isin(shapely.get_type_id(shapes), (-1, 3, 6)).all():
        return shapes
    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def _marks(axes: "Axes", shapes: np.ndarray, count: int) -> "Collection":
    """Draw and return a marker or polygon for each shape, sized for a map with `count` of them."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    if shapes.ndim == 2:
        size = float(np.clip(25_000 / count, 1, 60))
        return axes.scatter(shapes[:, 0], shapes[:, 1], s=size, lw=0.3 * (size > 20), edgecolors="#777777")
    shapely = import_extra("shapely", "geo", "A map")
    # Holes show only if they wind against their shell.
    parts, part_owner = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(ring, prepend=-1) > 0, Path.MOVETO, Path.LINETO)
    cuts = np.searchsorted(part_owner[ring_part[ring]], np.arange(1, len(shapes)))
    paths = [Path(*each) for each in zip(np.split(corners, cuts), np.split(codes, cuts), strict=True)]
    polygons = PathCollection(paths, edgecolors="#777777", linewidths=min(0.4, 8 / math.sqrt(count)))
    axes.add_collection(polygons)
    return polygons


def _scale(values: np.ndarray, is_spillover: bool) -> tuple[Any, str, str]:
    """Return matplotlib's norm, the colour map's name, and the colour bar's `extend` for these values."""
    from matplotlib.colors import AsinhNorm, Normalize

    if not len(values):
        raise SarscoreError("None of the places has a value to draw. Check that they are the fitted units.")
    low, high = values.min(), values.max()
    if is_spillover:
        # Spillovers fall by a factor with each hop, so the scale is logarithmic away from zero.
        reach = max(-low, high)
        if reach == 0:
            raise SarscoreError("That change reaches no other unit, so there is no spillover to map.")
        below, above = low < -1e-6 * reach, high > 1e-6 * reach
        colours = "RdBu_r" if below and above else "Reds" if above else "Blues_r"
        return AsinhNorm(reach / 300, -reach * below, reach * above), colours, "neither"
    if len(values) >= _MIN_VALUES_TO_CLIP:  # so that a few outliers do not wash out the rest
        low, high = np.quantile(values, [0.01, 0.99])
    is_signed = low < 0 < high
    if is_signed:
        low, high = -max(-low, high), max(-low, high)
    if high - low <= 1e-8 * abs(high):  # all alike, but for rounding
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    extend = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * int(values.max() > high)]
    return Normalize(low, high), "RdBu_r" if is_signed else "viridis", extend
