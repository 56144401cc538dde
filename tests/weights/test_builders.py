from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy.spatial.distance import cdist
from shapely import box

from sarscore import SarscoreError, SarscoreWarning, Weights

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")
EXAMPLES = Path(libpysal.__file__).parent / "examples"
POLYGONS = sorted(path for path in EXAMPLES.rglob("*.shp") if path.read_bytes()[32] in (5, 15))
XY = ["x", "y"]


def dense(weights):
    return weights.to_scipy().toarray()


def nearest(distances, k):
    apart = distances + np.diag(np.full(len(distances), np.inf))
    return apart <= np.sort(apart, axis=1)[:, [k - 1]]


@pytest.fixture
def places():
    """Simulated points on both sides of the date line, far enough north for the plane to mislead."""
    rng = np.random.default_rng(0)
    longitude = (rng.uniform(160, 200, 40) + 180) % 360 - 180
    return pd.DataFrame({"id": np.arange(40)[::-1], "x": longitude, "y": rng.uniform(60, 80, 40)})


def test_planar_neighbours_match_all_pairs(places, tmp_path):
    distances = cdist(places[XY], places[XY])
    places.to_csv(tmp_path / "places.csv", index=False)
    for weights in (
        Weights.knn(tmp_path / "places.csv", 3, coordinates=XY, id="id"),
        Weights.knn(places[XY].to_numpy(), 3),
    ):
        np.testing.assert_allclose(dense(weights), nearest(distances, 3) / 3)
    band = Weights.distance_band(places, 6, coordinates=XY, power=2, normalize="none")
    np.testing.assert_allclose(
        dense(band), (distances <= 6) * (1 - np.eye(40)) / (distances + np.eye(40)) ** 2
    )


def test_great_circle_neighbours_match_pyproj(places):
    first, second = np.repeat(places[XY].to_numpy(), 40, 0), np.tile(places[XY].to_numpy(), (40, 1))
    km = pyproj.Geod(a=6371008.8, f=0).inv(*first.T, *second.T)[2].reshape(40, 40) / 1000
    as_map = gpd.GeoDataFrame(geometry=gpd.points_from_xy(places["x"], places["y"]), crs=4326)
    named = places.rename(columns={"x": "lon", "y": "lat"})
    for weights in (
        Weights.knn(places, 4, coordinates=XY, lonlat=True),
        Weights.knn(named, 4, coordinates=["lat", "lon"]),
        Weights.knn(as_map, 4),
    ):
        np.testing.assert_allclose(dense(weights), nearest(km, 4) / 4)
    band = Weights.distance_band(as_map, 400, power=1, normalize="none")
    np.testing.assert_allclose(dense(band), (km <= 400) * (1 - np.eye(40)) / (km + np.eye(40)))


def test_ties_are_reported_and_do_not_depend_on_row_order():
    grid = pd.DataFrame([(x, y) for x in range(6) for y in range(6)] * 2, columns=XY).reset_index(names="id")
    with pytest.warns(SarscoreWarning, match="Ties were broken"):
        first = Weights.knn(grid, 2, coordinates=XY, id="id")
        second = Weights.knn(grid.sample(frac=1, random_state=0), 2, coordinates=XY, id="id")
    np.testing.assert_array_equal(dense(Weights(second, ids=first.ids)), dense(first))
    assert (np.count_nonzero(dense(first), axis=1) == 2).all()
    assert not np.diag(dense(first)).any()


def test_a_pair_at_the_threshold_is_inside_it():
    assert Weights.distance_band(0.1 * np.arange(10)[:, None], 0.1).nnz == 18


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("path", POLYGONS, ids=lambda path: path.name)
def test_contiguity_of_libpysal_examples_matches_libpysal(path):
    for rule, builder in (("queen", libpysal.weights.Queen), ("rook", libpysal.weights.Rook)):
        expected = builder.from_shapefile(str(path)).full()[0]
        np.testing.assert_array_equal(dense(Weights.contiguity(path, rule=rule, normalize="none")), expected)


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_contiguity_from_each_map_format(tmp_path, suffix):
    shapes = [box(0, 0, 1, 1), box(1, 0, 2, 1), box(1, 1, 2, 2), box(5, 5, 6, 6)]
    path = tmp_path / f"map.{suffix}"
    gpd.GeoDataFrame({"key": list("abcd")}, geometry=shapes, crs=4326).to_file(path)
    queen, rook = (
        Weights.contiguity(path, rule=rule, id="key", normalize="none") for rule in ("queen", "rook")
    )
    assert dense(queen)[0].tolist() == [0, 1, 1, 0]
    assert dense(rook)[0].tolist() == [0, 1, 0, 0]
    assert (list(queen.ids), queen.n_isolates) == (list("abcd"), 1)


def test_borders_without_a_common_vertex_are_reported():
    bricks = gpd.GeoDataFrame(geometry=[box(0, 0, 2, 1), box(1, 1, 3, 2)])
    with pytest.warns(SarscoreWarning, match=r"1 pair of polygons, such as \(0, 1\)"):
        assert Weights.contiguity(bricks).nnz == 0


def test_groups():
    table = pd.DataFrame({"school": list("aaabba"), "year": [1, 1, 2, 1, 1, None]})
    school = table["school"].to_numpy()
    same = (school[:, None] == school) * (1 - np.eye(6))
    np.testing.assert_allclose(dense(Weights.from_groups(table, "school")), same / same.sum(1, keepdims=True))
    with pytest.warns(SarscoreWarning, match=r"1 unit with no group \(5\)"):
        classes = Weights.from_groups(table, ["school", "year"])
    assert classes.edge_index.T.tolist() == [[0, 1], [1, 0], [3, 4], [4, 3]]


def test_nominations():
    survey = pd.DataFrame({"id": [10, 20, 30], "first": [20, 30, None], "second": ["030", "", None]})
    weights = Weights.from_nominations(survey, ["first", "second"], id="id")
    assert dense(weights).tolist() == [[0, 0.5, 0.5], [0, 0, 1], [0, 0, 0]]
    ranked = Weights.from_nominations(survey, ["first", "second"], id="id", rank_weights=[3, 1])
    assert dense(ranked)[0].tolist() == [0, 0.75, 0.25]


def test_nominations_by_roster_number_stay_in_the_school():
    survey = pd.DataFrame(
        {
            "id": list("wxyz"),
            "school": list("aabb"),
            "number": [1, 2, 1, 2],
            "n1": [2, 1, 2, 999],
            "n2": [2, 2, None, 1],
        }
    )
    options = {"id": "id", "key": "number", "rank_weights": [2, 1], "normalize": "none"}
    with pytest.warns(SarscoreWarning) as caught:
        weights = Weights.from_nominations(survey, ["n1", "n2"], within="school", unknown="drop", **options)
    assert dense(weights).tolist() == [[0, 2, 0, 0], [2, 0, 0, 0], [0, 0, 0, 2], [0, 0, 1, 0]]
    for part, warning in zip(("1 repeated nomination", "(999)", "1 self-link"), caught, strict=True):
        assert part in str(warning.message)
    with pytest.raises(SarscoreError, match=r"not in the nominator's 'school' \(999\)"):
        Weights.from_nominations(survey, ["n1"], id="id", key="number", within="school")
    with pytest.raises(SarscoreError, match="pass within="):
        Weights.from_nominations(survey, ["n1", "n2"], **options)


def crowd():
    return np.random.default_rng(0).random((30_000, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda t: Weights.knn(t, 40, coordinates=XY), "from 1 to 39"),
        (lambda t: Weights.knn(t, 2), "no geometry.*coordinates="),
        (lambda t: Weights.knn(t, 2, coordinates="x"), "must list columns"),
        (lambda t: Weights.knn(t, 2, coordinates=["x", "Y"]), "no column 'Y'.*Did you mean 'y'"),
        (lambda t: Weights.knn(t, 2, coordinates=XY[::-1], lonlat=True), "longitude .* then latitude"),
        (
            lambda t: Weights.knn(t.assign(lat=1, lon=2), 2, coordinates=["lat", "lon"], lonlat=True),
            "comes first",
        ),
        (lambda t: Weights.knn(t, 2, coordinates=XY, lonlat="yes"), "True or False"),
        (lambda t: Weights.knn(t.assign(x="west"), 2, coordinates=XY), "must hold numbers, not 'west'"),
        (lambda t: Weights.knn(t.assign(x=t.x.mask(t.id == 3)), 2, coordinates=XY, id="id"), r"1 unit \(3\)"),
        (lambda t: Weights.knn(t.assign(x=0, y=0), 2, coordinates=XY, power=1), "at the same place"),
        (lambda t: Weights.knn(t.assign(id=1), 2, coordinates=XY, id="id"), "1 id repeated"),
        (lambda t: Weights.knn(t[:1], 1, coordinates=XY), "at least two"),
        (lambda t: Weights.knn([1, 2, 3], 1), "one column per axis"),
        (lambda t: Weights.distance_band(t, -1, coordinates=XY), "threshold must be a number"),
        (lambda t: Weights.distance_band(t, 1e-6, coordinates=XY), "gives every unit a neighbour"),
        (lambda t: Weights.contiguity(t), "no geometry"),
        (lambda t: Weights.contiguity(t, rule="king"), "not one of 'queen', 'rook'"),
        (lambda t: Weights.contiguity(EXAMPLES / "Point/Point.shp"), "needs polygons"),
        (lambda t: Weights.from_groups(t, []), "at least one column"),
        (lambda t: Weights.from_nominations(t, ["id"], id="id", rank_weights=[1, 2]), "one number for each"),
        (lambda t: Weights.knn(crowd(), 29_000), "must be sparse"),
        (lambda t: Weights.distance_band(crowd(), 2), "must be sparse"),
        (lambda t: Weights.from_groups(pd.DataFrame({"g": np.zeros(100_000)}), "g"), "must be sparse"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(places, build, message):
    with pytest.raises(SarscoreError, match=message):
        build(places)
