"""Links between polygons that touch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
import scipy.sparse as sp

from sarscore.errors import SarscoreError, check_choice, counted, import_extra, some
from sarscore.io.links.links import Links, check_size
from sarscore.io.tables.read import as_frame, unit_ids
from sarscore.weights.geography import check_number
from sarscore.weights.shapes import in_one_piece, shapes_of

_ROUNDING = 1e-10  # of the largest coordinate: a millimetre or two on the Earth
_NARROW_GAP = 1e-3  # of a typical polygon's width
_MANY_GAPS = 0.02  # of the linked pairs; any real map has a few corners that nearly meet


@dataclass(frozen=True)
class _Outlines:
    """The vertices of all rings of n polygons, in order, as x + iy. `owner` gives each one's polygon."""

    vertices: np.ndarray
    owner: np.ndarray
    continues: np.ndarray  # whether each vertex but the last is joined to the next
    n: int

    def sharing(self, rule: str, tolerance: float) -> tuple[sp.csr_array, sp.csr_array]:
        """Return (n, n) boolean matrices of the pairs that share a vertex, and of those that `rule` links."""
        codes, distinct = pd.factorize(self.vertices)
        places = _merged(distinct, tolerance)[codes]
        queen = self._holding_the_same(self.owner, places)
        if rule == "queen":
            return queen, queen
        start, end = places[:-1], places[1:]
        real = self.continues & (start != end)
        segments = np.minimum(start, end) * len(places) + np.maximum(start, end)
        return queen, self._holding_the_same(self.owner[:-1][real], pd.factorize(segments[real])[0])

    def _holding_the_same(self, owner: np.ndarray, pieces: np.ndarray) -> sp.csr_array:
        holds = sp.csr_array((np.ones(len(owner), bool), (owner, pieces)), shape=(self.n, len(self.vertices)))
        check_size(self.n, float(np.bincount(holds.indices).max(initial=0)) ** 2, "The map")
        shared = sp.csr_array(holds @ holds.T)
        shared.sort_indices()
        return shared


def touching(source: Any, rule: str, id: str | None, snap: float | None) -> Links:
    """Return links between polygons that share a vertex (queen) or the segment between two (rook).

    With `snap`, borders that come that near each other meet, whether or not they have a vertex there.
    """
    check_choice("rule", rule, ("queen", "rook"))
    if snap is not None:
        check_number("snap", snap)
    table = as_frame(source)
    (shapes, turn), ids = shapes_of(table), unit_ids(table, id)
    shapely = import_extra("shapely", "geo", "Contiguity")
    wrong = np.flatnonzero(~np.isin(shapely.get_type_id(shapes), (3, 6)) | shapely.is_empty(shapes))
    if len(wrong):
        raise SarscoreError(
            f"Contiguity needs polygons, but {counted(len(wrong), 'unit')} "
            f"({some(wrong if ids is None else ids[wrong])}) hold points, lines or nothing. Remove them, or "
            "use Weights.knn or Weights.distance_band."
        )
    queen, linked = _by_vertices(_outlines(shapely, shapes), rule, snap, turn)
    shapes = shapes if turn is None else in_one_piece(shapely, shapes, turn)
    if snap:
        linked = linked + _by_borders(shapely, shapes, linked, rule, snap)
    links = Links(sp.csr_array(linked, dtype=np.float64), ids, direction_is_known=True)
    links.matrix.setdiag(0)
    links.matrix.eliminate_zeros()
    links.matrix.sort_indices()
    if not snap:
        _note_near_misses(shapely, shapes, queen, links)
    return links


def _outlines(shapely: Any, shapes: np.ndarray) -> _Outlines:
    parts, part_owner = shapely.get_parts(shapes, return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if not np.isfinite(points).all():
        raise SarscoreError("Some of the map's coordinates are infinite or missing. Check its projection.")
    vertices = points[:, 0] + 1j * points[:, 1]
    return _Outlines(vertices, part_owner[ring_part[ring]], ring[:-1] == ring[1:], len(shapes))


def _by_vertices(
    outlines: _Outlines, rule: str, snap: float | None, turn: float | None
) -> tuple[sp.csr_array, sp.csr_array]:
    """Return the matrices of `_Outlines.sharing`, allowing for rounding and for the antimeridian."""
    vertices = outlines.vertices
    tolerance = _ROUNDING * float(np.abs(vertices.view(np.float64)).max())
    if snap is not None:
        # Merging vertices from farther apart could run along a border, and join its two ends.
        lengths = np.abs(np.diff(vertices))[outlines.continues]
        tolerance = min(snap, max(tolerance, lengths[lengths > 0].min(initial=np.inf) / 4))
    queen, linked = outlines.sharing(rule, tolerance)
    if turn is not None and np.ptp(vertices.real) >= turn - tolerance:  # the map's two edges are one meridian
        beyond = vertices.real >= vertices.real.min() + turn - tolerance
        wrapped = replace(outlines, vertices=vertices - turn * beyond).sharing(rule, tolerance)
        queen, linked = queen + wrapped[0], linked + wrapped[1]
    return queen, linked


def _merged(vertices: np.ndarray, tolerance: float) -> np.ndarray:
    """Return a number for each distinct vertex, which those within `tolerance` of each other share."""
    # Two such vertices nearly agree in x or in y. Few do on most maps, and only those need a search.
    doubtful = np.zeros(len(vertices), bool)
    for axis in (vertices.real, vertices.imag):
        values = np.sort(axis)
        steps = np.diff(values)
        close = (steps > 0) & (steps <= tolerance)
        if close.any():
            doubtful |= pd.Index(axis).isin(np.append(values[1:][close], values[:-1][close]))
    chosen = np.flatnonzero(doubtful)
    if not len(chosen):
        return np.arange(len(vertices))
    tree = scipy.spatial.KDTree(np.column_stack([vertices.real[chosen], vertices.imag[chosen]]))
    pairs = chosen[tree.query_pairs(tolerance, output_type="ndarray")]
    near = sp.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(vertices),) * 2)
    return sp.csgraph.connected_components(near, directed=False)[1].astype(np.int64)


def _unlinked_within(shapely: Any, shapes: np.ndarray, linked: sp.csr_array, gap: float) -> np.ndarray:
    """Return, as a (2, m) array, the pairs of polygons that are at most `gap` apart and are not linked."""
    corners, tree = shapely.bounds(shapes) + [-gap, -gap, gap, gap], shapely.STRtree(shapes)
    boxes = shapely.linestrings(corners.reshape(-1, 2, 2))  # a diagonal has a box's bounds, and is cheaper
    sample = boxes[:: max(len(boxes) // 100, 1)]
    check_size(0, tree.query(sample).shape[1] * len(boxes) / len(sample), f"The map, with gaps of {gap:g},")
    pairs = tree.query(boxes)
    pairs = pairs[:, pairs[0] < pairs[1]]
    pairs = pairs[:, linked[pairs[0], pairs[1]] == 0] if pairs.size else pairs
    # Most such pairs only have boxes that overlap, and a polygon is quickly seen to miss the overlap.
    for side in (0, 1):
        low, high = np.maximum(*corners[pairs, :2]), np.minimum(*corners[pairs, 2:])
        pairs = pairs[:, shapely.intersects(shapely.box(*low.T, *high.T), shapes[pairs[side]])]
    left, right = shapes[pairs]
    fresh = left[~shapely.is_prepared(left)]
    shapely.prepare(fresh)
    near = shapely.dwithin(left, right, gap)
    shapely.destroy_prepared(fresh)  # they are the user's own objects
    return pairs[:, near]


def _by_borders(
    shapely: Any, shapes: np.ndarray, linked: sp.csr_array, rule: str, snap: float
) -> sp.csr_array:
    """Return a symmetric boolean matrix of the unlinked pairs whose borders meet to within `snap`."""
    pairs = _unlinked_within(shapely, shapes, linked, snap)
    if rule == "rook":
        left, right = shapely.boundary(shapes[pairs])
        left = shapely.snap(left, right, snap * (1 + 1e-9))
        right = shapely.snap(right, left, snap * (1 + 1e-9))
        # Two sides of a corner can be drawn together for up to twice the distance.
        shared = shapely.length(shapely.intersection(left, right)) > 2 * snap
        pairs = pairs[:, shared | _overlap(shapely, shapes[pairs], snap)]
    found = sp.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=linked.shape)
    return found + found.T


def _overlap(shapely: Any, pairs: np.ndarray, snap: float) -> np.ndarray:
    """Return a mask of the pairs of polygons that overlap by more than a corner `snap` deep."""
    common = shapely.intersection(*shapely.make_valid(pairs))
    return shapely.minimum_bounding_radius(common) > 2 * snap


def _note_near_misses(shapely: Any, shapes: np.ndarray, queen: sp.csr_array, links: Links) -> None:
    """Add a warning about polygons that touch, or nearly do, without a common vertex.

    Hand-drawn, simplified and single-precision maps have such borders.
    """
    west, south, east, north = shapely.bounds(shapes).T
    gap = float(f"{_NARROW_GAP * np.median(np.minimum(east - west, north - south)):.1g}")
    pairs = _unlinked_within(shapely, shapes, queen, gap)
    how = f"are less than {gap:g} apart"
    met = pairs[:, shapely.intersects(*shapes[pairs])]
    if pairs.shape[1] - met.shape[1] <= _MANY_GAPS * links.matrix.nnz / 2:
        pairs, how = met, "touch or overlap"
    if pairs.size:
        links.warnings.append(
            f"{counted(pairs.shape[1], 'pair')} of polygons, such as ({links.name(pairs[:, 0])}), {how} "
            f"without sharing a vertex, and were not linked. To link them, pass snap={gap:g}."
        )
