from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pytest
import shapely
from shapely import MultiPolygon, Polygon, box

from sarscore import SarscoreError, SarscoreWarning, Weights

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


def pattern(weights):
    return weights.to_scipy().toarray() > 0


def lattice(rows, columns, rule):
    return libpysal.weights.lat2W(rows, columns, rook=rule == "rook").full()[0] > 0


def grid(rows, columns, step, west=0.0, south=0.0, dtype=np.float64, shrink=0.0, crs=None):
    """Cells drawn from their centres, as a raster's are, so that their corners differ by rounding."""
    y, x = np.divmod(np.arange(rows * columns), columns)
    x, y, half = (west + step * (x + 0.5)).astype(dtype), (south + step * (y + 0.5)).astype(dtype), step / 2
    x, y, half = x.astype(float), y.astype(float), half - shrink
    return gpd.GeoDataFrame(geometry=box(x - half, y - half, x + half, y + half), crs=crs)


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize(("step", "west", "south"), [(0.1, 100, 40), (2.51, 0, 0), (33.3, 5e5, 5e6)])
def test_rounding_does_not_part_neighbours(rule, step, west, south):
    cells = grid(20, 25, step, west, south)
    assert (pattern(Weights.contiguity(cells, rule=rule)) == lattice(20, 25, rule)).all()
    with pytest.warns(SarscoreWarning, match="pass snap="):
        assert Weights.contiguity(cells, rule=rule, snap=0).nnz < lattice(20, 25, rule).sum()


@pytest.mark.parametrize("rule", ["queen", "rook"])
@pytest.mark.parametrize("flaw", [{"dtype": np.float32}, {"shrink": 1e-5}, {"shrink": -1e-5}])
def test_wider_gaps_are_reported_with_a_snap_that_closes_them(rule, flaw):
    cells = grid(9, 8, 0.1, 100, 40, **flaw)
    with pytest.warns(SarscoreWarning, match=r"pass snap=0\.0001\."):
        Weights.contiguity(cells, rule=rule)
    assert (pattern(Weights.contiguity(cells, rule=rule, snap=1e-4)) == lattice(9, 8, rule)).all()


@pytest.mark.parametrize("gap", [0, 0.004, -0.004])
def test_snap_links_borders_that_have_no_common_vertex(gap):
    bricks = gpd.GeoDataFrame(geometry=[box(0, 0, 2, 1), box(1, 1 + gap, 3, 2), box(3 + gap, 2, 4, 3)])
    assert Weights.contiguity(bricks, snap=0.01).edge_index.T.tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]
    assert Weights.contiguity(bricks, rule="rook", snap=0.01).edge_index.T.tolist() == [[0, 1], [1, 0]]
    with pytest.raises(SarscoreError, match="snap must be a number"):
        Weights.contiguity(bricks, snap=-1)


@pytest.mark.parametrize("rule", ["queen", "rook"])
def test_snap_recovers_a_real_map_whose_polygons_were_each_moved(rule):
    columbus = gpd.read_file(Path(libpysal.__file__).parent / "examples/columbus/columbus.shp")
    shifts = np.random.default_rng(0).uniform(-1e-5, 1e-5, (49, 2))
    moved = [
        shapely.affinity.translate(shape, *by) for shape, by in zip(columbus.geometry, shifts, strict=True)
    ]
    moved = gpd.GeoDataFrame(geometry=shapely.segmentize(moved, 0.01 + 1e-4 * np.arange(49)))
    expected = pattern(Weights.contiguity(columbus, rule=rule))
    assert (pattern(Weights.contiguity(moved, rule=rule, snap=1e-4)) == expected).all()


@pytest.mark.parametrize("west", [-180, 0])
def test_a_global_grid_closes_on_itself(west):
    expected = lattice(2, 12, "rook")
    expected[[0, 11, 12, 23], [11, 0, 23, 12]] = True
    assert (pattern(Weights.contiguity(grid(2, 12, 30, west, crs=4326), rule="rook")) == expected).all()
    assert (pattern(Weights.contiguity(grid(2, 12, 30, west), rule="rook")) == lattice(2, 12, "rook")).all()


@pytest.mark.parametrize(
    "crossing",
    [
        MultiPolygon([box(178, -18, 180, -16), box(-180, -18, -179, -16)]),
        Polygon([(178, -18), (-179, -18), (-179, -16), (178, -16)]),
        Polygon([(-179, -18), (-179, -16), (178, -16), (178, -18)]),
    ],
)
def test_a_polygon_across_the_antimeridian_stays_there(crossing):
    others = [box(176, -18, 178, -16), box(-179, -18, -170, -16), box(20, -18, 30, -16)]
    pacific = gpd.GeoDataFrame(geometry=[crossing, *others], crs=4326)
    shifted = [box(-2, -18, 1, -16), box(-4, -18, -2, -16), box(1, -18, 10, -16), box(-160, -18, -150, -16)]
    options = {"power": 1, "normalize": "none"}
    expected = Weights.knn(gpd.GeoDataFrame(geometry=shifted, crs=4326), 2, **options).to_scipy().toarray()
    np.testing.assert_allclose(Weights.knn(pacific, 2, **options).to_scipy().toarray(), expected)
    bare = pacific.set_crs(None, allow_override=True)
    np.testing.assert_allclose(Weights.knn(bare, 2, lonlat=True, **options).to_scipy().toarray(), expected)
    assert Weights.contiguity(pacific).edge_index.T.tolist() == [[0, 1], [0, 2], [1, 0], [2, 0]]
    assert pacific.geometry[0].bounds[0] < -178


def test_a_map_in_grads_gives_the_distances_of_one_in_degrees():
    x, y = np.random.default_rng(0).uniform((-4, 43), (7, 50), (30, 2)).T
    degrees = gpd.GeoDataFrame(geometry=gpd.points_from_xy(x, y), crs=4275)
    found, expected = (
        Weights.distance_band(points, 250, power=1, normalize="none").to_scipy().toarray()
        for points in (degrees.to_crs(4807), degrees)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-8)
